"""Sorting on expected outcomes. It uses the public members of its bases alone."""

from functools import partial

import pandas as pd

from netreg._boundary import public
from netreg._errors import InputError
from netreg._options import ColumnOrValues
from netreg.base._match_model import MatchModel
from netreg.base._results import Results
from netreg.inference.grouped._careers import jackknife, with_correlation
from netreg.inference.grouped._types import type_moments, with_two_matches
from netreg.results._variance_components import VarianceComponents

_NOTE = (
    "A type is an expected outcome, with the partners that one tends to have. Types are not AKM "
    "effects, and their variances do not add up to that of the outcome."
)


@public
class BorovickovaShimer(MatchModel):
    """The correlation between the expected outcomes of workers and of their firms.

    It uses the workers and firms that have two matches, and needs neither additive effects nor a
    connected set. A worker's returns to a firm count as one match.

    Parameters
    ----------
    endog, exog, effects, weights, time, sample, missing, main_job, columns
        As in `Model`.

    References
    ----------
    Borovičková and Shimer (2020).

    Examples
    --------
    >>> import netreg as nr
    >>> df = nr.datasets.simulate_panel(2000, 60, 3, move_rate=0.3)
    >>> res = nr.BorovickovaShimer.from_formula("wage ~ fe(worker) + fe(firm)", df).fit()
    >>> list(res.variance_components().table.index[:2])
    ['var(worker)', 'var(firm)']
    """

    def fit(self, *, seed: int = 0) -> "BorovickovaShimerResults":
        """Estimate the variances of the two types, and their covariance.

        Parameters
        ----------
        seed : int
            Of the groups of the jackknife.

        Returns
        -------
        BorovickovaShimerResults

        Examples
        --------
        >>> import netreg as nr
        >>> ids = {"worker": [0, 0, 1, 1], "firm": list("abab")}
        >>> res = nr.BorovickovaShimer([1, 2, 5, 6], effects=ids).fit()
        >>> res.variance_components()["var(worker)"]
        3.75
        """
        matches, (worker, firm) = self.matches(), self.design.terms[:2]
        matches = matches[
            with_two_matches(matches["worker"].to_numpy(), matches["firm"].to_numpy())
        ]
        if matches.empty:
            raise InputError(
                f"No set of matches gives each {worker} and each {firm} two. Use more periods or "
                "coarser groups."
            )
        workers, firms = (
            pd.Index(self.design.codes[term]).isin(matches[name])
            for term, name in ((worker, "worker"), (firm, "firm"))
        )
        model = self.subset(workers & firms, "fewer than two matches")
        return BorovickovaShimerResults(model, matches, seed)


@public
class BorovickovaShimerResults(Results):
    """The results of `BorovickovaShimer.fit`. `effects` has each level's mean outcome, which is a
    noisy estimate of its type.

    Attributes
    ----------
    n_matches : int
    """

    def __init__(self, model: BorovickovaShimer, matches: pd.DataFrame, seed: int) -> None:
        self._matches, self._seed, self.n_matches = matches, seed, len(matches)
        self._names, totals = model.design.terms[:2], matches.eval("outcome * weight")
        means = {
            term: (totals.groupby(matches[n]).sum() / matches.groupby(n)["weight"].sum()).to_numpy()
            for term, n in zip(self._names, ("worker", "firm"))
        }
        super().__init__(model, effects=means, info={"Matches": len(matches)}, notes=[_NOTE])
        self.variance_components()  # so that summary_col and save have it

    def _figures(self, matches: pd.DataFrame) -> dict[str, float]:
        return with_correlation(self._names, *type_moments(matches))

    def variance_components(
        self, *, target_weights: ColumnOrValues | None = None
    ) -> VarianceComponents:
        """The variances of the two types over matches, their covariance and their correlation.

        Parameters
        ----------
        target_weights : str or array_like, optional
            How much each row counts in these figures. The types do not change.

        Returns
        -------
        VarianceComponents
            Its errors are by a jackknife over groups of workers.
        """
        matches, given = self._matches, {}
        if target_weights is not None:
            given, codes = {"target_weights": target_weights}, self.model.design.codes
            by_row = pd.Series(self.model.target_weights(target_weights))
            by_match = by_row.groupby([codes[name] for name in self._names]).sum()
            matches = matches.assign(target=by_match.to_numpy())
        table, info = {"types": self._figures(matches)}, {"Matches": self.n_matches}
        errors = partial(jackknife, matches, self._figures, self._seed)
        found = VarianceComponents.from_table(
            table, self.sample, bse=errors, info=info, notes=[_NOTE]
        )
        return self.add_decomposition(found, **given)
