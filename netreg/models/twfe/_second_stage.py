"""The results of a regression of estimated effects on observables, and of one on such effects."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from netreg._boundary import public
from netreg._errors import Absent, Doubt, warn
from netreg._lookups import absent, fresh
from netreg._types import Floats
from netreg.base._memory_rows import MemoryRows
from netreg.base._model import Compiled, Model
from netreg.base._results import Results
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._sample import Sample
from netreg.inference.effects._effect_regression import EffectRegression
from netreg.inference.effects._second_stage import SecondStage
from netreg.inference.regression._coefficient_tests import Restriction
from netreg.inference.regression._cov_types import Covariance
from netreg.inference.regression._hypothesis import critical_value, two_sided
from netreg.models.twfe._request import outcome_sets
from netreg.report._columns import Profile
from netreg.report._content import Content
from netreg.report._counts import Backing
from netreg.results._backing import FindSets, RowBacking

# A ratio is far from normal if its denominator is within so many standard errors of zero.
_WEAK = 4.0


class SecondStageResults(Results):
    """A regression on some rows of a fit. `_first_stage` has all the rows of that fit."""

    _first_stage: CodedRows

    def _backing(self, sample: Sample, *more: FindSets, movers: int | None = None) -> Backing:
        found = super()._backing(sample, *more, movers=movers)
        assert isinstance(found, RowBacking)
        return replace(found, whole=self._first_stage)

    def _papers(self) -> list[str]:
        return ["kline2020"]


class ProjectionResults(SecondStageResults):
    """The results of `TWFEResults.project`. `bse` allows for the noise in the effects."""

    predict = absent("A regression of effects has no predictions for new rows.")
    _saved_attributes = ("naive_bse",)

    def __init__(self, found: SecondStage, first_stage: CodedRows, formula: str) -> None:
        rows, self._first_stage = found.rows, first_stage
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

    def _content(self, alpha: float) -> Content:
        return replace(super()._content(alpha), title="Projection of estimated effects")

    def _coefficient_table(self, alpha: float) -> pd.DataFrame:
        table = super()._coefficient_table(alpha)
        table.insert(2, "naive err", self.naive_bse)
        return table


def _written(pieces: list[tuple[float, float]]) -> str:
    return " and ".join(f"from {low:.3g} to {high:.3g}" for low, high in pieces)


@public
class EffectRegressionResults(SecondStageResults):
    """The results of `TWFEResults.regress`.

    `params` is corrected for the noise in the effects, and `bse` allows for that noise and for
    clusters. Where an effect's corrected variance is near zero, `conf_int` gives the ends of its
    `confidence_sets`, which may be infinite.

    Parameters
    ----------
    rows, first_stage, found, clusters, facts
        Internal: `regress` makes these.
    """

    predict = absent("A regression on effects has no predictions for new rows.")
    _saved_attributes = (
        "naive_params",
        "reliability",
        "confidence_sets",
        "mc_error",
        "bse_mc_error",
    )
    _saved_calls = (("conf_int", {}),)

    def __init__(
        self,
        rows: CodedRows,
        first_stage: CodedRows,
        found: EffectRegression,
        clusters: Mapping[str, int],
        facts: dict[str, Any],
    ) -> None:
        names, df, self._first_stage = list(rows.exog_names), found.df, first_stage
        self._naive, self._reliability = found.naive_params, found.reliability
        self._random = found.mc_error, found.bse_mc_error
        weak = np.flatnonzero(~(found.strength > _WEAK))
        self._sets = {names[at]: found.slope_set(int(at)) for at in weak}
        for name, own in self._sets.items():
            text = (
                f"The corrected variance of {name} is too near zero: it is within {_WEAK:.0f} "
                "standard errors of zero. The slope is then far from normal, and its standard "
                "error says little. The slopes that a 5% test does not reject run "
                f"{_written(own.pieces(critical_value(0.05, df)))}. conf_int() reports those, and "
                "the p-value agrees with that interval."
            )
            if found.reliability[names.index(name)] <= 0:
                text += " That variance is negative here, so even the slope's sign means nothing."
            warn(Doubt(text, [name]))
        notes = [
            "The naive coefficients take the estimated effects as exact. The reliability is the "
            "share of an estimated effect's variance, net of the covariates, that is not noise."
        ]
        notes.append(
            "The effective number of clusters is lower than their count if a few large ones "
            "dominate. Tests take that number, less one, as their degrees of freedom."
        )
        self._clusters = list(clusters)
        sizes = " and ".join(f"{name} ({n:,})" for name, n in clusters.items())
        described = df, True, f"clustered by {sizes}"
        super().__init__(
            Model(rows.endog, rows.exog, effects=Compiled(MemoryRows(rows))),
            found.params,
            Covariance(found.covariance, "cluster", rows.nobs - len(names), *described),
            info=facts
            | {"Effective clusters": round(df + 1)}
            | {f"Reliability of {k}": v for k, v in zip(names, found.reliability)},
            notes=notes,
        )

    @fresh
    def naive_params(self) -> pd.Series:
        """The coefficients of least squares on the estimated effects, which noise attenuates."""
        return pd.Series(self._naive, self.params.index, copy=True)

    @fresh
    def reliability(self) -> pd.Series:
        """For each effect, its corrected variance over its plug-in one, net of the covariates."""
        return pd.Series(self._reliability, self.params.index[: len(self._reliability)], copy=True)

    @fresh
    def mc_error(self) -> pd.Series:
        """The standard deviation that random projection adds to each of `params`. It is part of
        `bse`, and is zero if the algorithm was exact."""
        return pd.Series(self._random[0], self.params.index, name="mc_error", copy=True)

    @fresh
    def bse_mc_error(self) -> pd.Series:
        """The standard deviation that draws of the effects' noise add to each of `bse`."""
        return pd.Series(self._random[1], self.params.index, name="bse_mc_error", copy=True)

    @fresh
    def confidence_sets(self) -> pd.DataFrame:
        """For each slope whose effect has a variance near zero, the one or two intervals that a 5%
        test does not reject. It is empty if there is no such slope."""
        critical = critical_value(0.05, self.df_resid_inference)
        rows = [(k, *own) for k, found in self._sets.items() for own in found.pieces(critical)]
        return pd.DataFrame(rows, columns=["slope", "lower", "upper"]).set_index("slope")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided. For a slope in `confidence_sets`, it is the alpha at which zero enters the
        interval of `conf_int`."""
        statistics = self.tvalues
        for name, found in self._sets.items():
            statistics[name] = found.statistic
        return two_sided(statistics, self.df_resid_inference)

    def _restriction(self, hypothesis: Any) -> Restriction:
        if self._sets:
            warn(
                f"This test takes the slope of {' and '.join(self._sets)} to be normal, which it "
                "is not, since the corrected variance of that effect is near zero. Use conf_int()."
            )
        return super()._restriction(hypothesis)

    def _param_bounds(self, alpha: float) -> pd.DataFrame:
        bounds = super()._param_bounds(alpha)
        for name, found in self._sets.items():
            pieces = found.pieces(critical_value(alpha, self.df_resid_inference))
            bounds.loc[name] = pieces[0][0], pieces[-1][1]
        return bounds

    def _profile(self) -> Profile:
        described: dict[str, Any] = {"estimator": "corrected", "formula": self._info["Formula"]}
        profile = super()._profile()
        said = "Effects on", "Left out", "Target", "Related", "Reliability"
        described["facts"] = {**profile.facts} | {
            key: value for key, value in self._info.items() if key.startswith(said)
        }
        covariance = f"by {', '.join(self._clusters)}"
        effects = [name.removeprefix("effect(")[:-1] for name in self.reliability.index]
        return replace(profile, levels={}, regressors=effects, covariance=covariance, **described)

    def _coefficient_sets(self) -> list[FindSets]:
        return [*super()._coefficient_sets(), outcome_sets]

    def _residuals(self) -> Floats:
        raise Absent(
            "A regression on effects has no residuals, fitted values or R², since all would hold "
            "the noise of the effects."
        )

    def _content(self, alpha: float) -> Content:
        return replace(super()._content(alpha), title="Regression on estimated effects")

    def _coefficient_table(self, alpha: float) -> pd.DataFrame:
        table = super()._coefficient_table(alpha)
        table["naive"] = self.naive_params
        return table
