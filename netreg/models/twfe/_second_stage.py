"""The results of a regression of estimated effects on observables."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from netreg._lookups import absent, fresh
from netreg.base._memory_rows import MemoryRows
from netreg.base._model import Compiled, Model
from netreg.base._results import Results
from netreg.inference.effects._second_stage import SecondStage
from netreg.report._columns import Profile
from netreg.report._content import Content


class ProjectionResults(Results):
    """The results of `TWFEResults.project`. `bse` allows for the noise in the effects."""

    predict = absent("A regression of effects has no predictions for new rows.")
    _saved_attributes = ("naive_bse",)

    def __init__(self, found: SecondStage, formula: str) -> None:
        rows = found.rows
        super().__init__(
            Model(rows.endog, rows.exog, effects=Compiled(MemoryRows(rows))),
            found.params,
            found.covariance,
            fittedvalues=rows.exog @ found.params,
            cov_type="leave_out",
            info={"Formula": formula},
            notes=found.notes,
        )
        self._naive = np.sqrt(found.naive_covariance.diagonal())

    @fresh
    def naive_bse(self) -> pd.Series:
        """HC1 errors that treat each row's effect as an independent observation."""
        return pd.Series(self._naive, self.params.index, copy=True)

    def _profile(self) -> Profile:
        outcome = f"{self.model.endog_names} effects"
        described: dict[str, Any] = {
            "estimator": "projection",
            "formula": self._info["Formula"],
            "levels": {},
            "dummies": [],
        }
        return replace(super()._profile(), outcome=outcome, **described)

    def _papers(self) -> list[str]:
        return ["kline2020"]

    def _content(self, alpha: float) -> Content:
        return replace(super()._content(alpha), title="Projection of estimated effects")

    def _coefficient_table(self, alpha: float) -> pd.DataFrame:
        table = super()._coefficient_table(alpha)
        table.insert(2, "naive err", self.naive_bse)
        return table
