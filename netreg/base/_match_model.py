"""The base class of models in which the outcome of a match depends on both sides in any way."""

from functools import cached_property

import numpy as np
import pandas as pd

from netreg._boundary import public
from netreg._lookups import read_only
from netreg._options import TableLike
from netreg._types import Floats, Ints
from netreg.base._model import Model
from netreg.base._rows import MatchRows, Rows
from netreg.design.arguments._new_rows import code_new_rows
from netreg.design.rows._moves import spells_of
from netreg.inference.complementarity._match_means import (
    MatchMeans,
    check_two_way,
    net_outcome,
    new_row_controls,
)
from netreg.inference.regression._least_squares import LeastSquares
from netreg.inference.regression._linear_fit import fit_rows, warn_of_collinear
from netreg.linalg.matrices._grouping import group_count, group_mean, group_sum


@public
class MatchModel(Model):
    """A `Model` of two sets of intercepts that works on the mean outcome of each match.

    Covariates and further effects are taken off first, by the additive fit, in a way that keeps
    the outcome's mean.

    Parameters
    ----------
    endog, exog, effects, weights, time, sample, missing, main_job, columns
        As in `Model`.

    Examples
    --------
    >>> import netreg as nr
    >>> df = {"y": [1, 3, 7], "worker": [0, 0, 0], "firm": ["a", "a", "b"]}
    >>> nr.MatchModel.from_formula("y ~ fe(worker) + fe(firm)", df).matches()["outcome"].tolist()
    [2.0, 7.0]
    """

    def _select(self, rows: Rows, sample: str) -> Rows:
        rows = super()._select(rows, sample)
        check_two_way(rows.data, type(self).__name__)
        return rows

    def _param_names(self) -> list[str]:
        return []

    @cached_property
    def _additive(self) -> LeastSquares | None:
        data = self._rows.data
        if not data.exog_names and len(data.terms) == 2:
            return None
        fit = fit_rows(data)
        warn_of_collinear(data, fit)
        return fit

    @cached_property
    def net_endog(self) -> Floats:
        """The outcome, net of the controls."""
        return read_only(net_outcome(self._rows.held("net_endog"), self._additive))

    @property
    def control_params(self) -> pd.Series:
        """The coefficients by which the covariates were taken off."""
        if (fit := self._additive) is None:
            return pd.Series({}, dtype=float)
        names = self.exog_names
        return pd.Series({names[j]: value for j, value in zip(fit.kept, fit.params)}, dtype=float)

    @cached_property
    def _match_rows(self) -> MatchRows:
        return self._rows.matches()

    @cached_property
    def _match_means(self) -> MatchMeans:
        return self._match_rows.means(self._additive)

    def matches(self) -> pd.DataFrame:
        """The data by match.

        Returns
        -------
        DataFrame
            One row for each match, sorted: the codes of its `worker` and `firm` (whatever the
            terms are called), its mean net `outcome`, and its `nobs` and total `weight`.
        """
        self._rows.held("matches()")
        means = self._match_means
        columns = {"worker": means.worker, "firm": means.firm, "outcome": means.outcome}
        return pd.DataFrame(columns | {"nobs": means.rows.astype(np.int64), "weight": means.weight})

    def spells(self) -> pd.DataFrame:
        """The data by spell, which is a worker's consecutive rows at one firm. It needs `time`.

        Returns
        -------
        DataFrame
            As `matches`, sorted by worker and time, with the weighted sum of squares of the net
            outcome within each spell as its `spread`.
        """
        data, outcome = self._rows.held("spells()"), self.net_endog
        spell, worker, firm = spells_of(data)
        n = len(worker)
        means = group_mean(spell, outcome, data.weights, n)
        columns = {"worker": worker, "firm": firm, "outcome": means, "nobs": group_count(spell, n)}
        spread = group_sum(spell, self.weights * (outcome - means[spell]) ** 2, n)
        return pd.DataFrame(
            columns | {"weight": group_sum(spell, data.weights, n), "spread": spread}
        )

    @property
    def spell_codes(self) -> Ints:
        """For each row of the sample, its place in `spells`."""
        return spells_of(self._rows.held("spell_codes"))[0].copy()

    def match_rows(self, newdata: TableLike) -> pd.DataFrame:
        """Code new rows for a prediction.

        Parameters
        ----------
        newdata : DataFrame
            With the columns of the formula.

        Returns
        -------
        DataFrame
            The codes `worker` and `firm`, and the fitted `controls`. `known` is False, with a
            warning, for an unseen id or a pair from different components.
        """
        data = self._rows.held("Predicting new rows", "Merge them with the effects instead.")
        rows = code_new_rows(data, newdata)
        controls = new_row_controls(data, self._additive, rows)
        worker, firm = (term.codes for term in rows.terms[:2])
        return pd.DataFrame(
            {"worker": worker, "firm": firm, "controls": controls, "known": ~np.isnan(controls)},
            rows.index,
        )
