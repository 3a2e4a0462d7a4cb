"""Do two groups face the same effects?"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from netreg._boundary import public
from netreg._errors import InputError, check_integer, count, warn
from netreg._lookups import fresh
from netreg._options import AlgorithmName, Controls, Ids, LeaveOut
from netreg._progress import showing
from netreg._quantities import Quantity
from netreg.design.rows._terms import listed_ids
from netreg.design.selection._shared_rows import check_disjoint
from netreg.inference.effects._comparison import Comparison, comparable_samples, compare
from netreg.inference.leave_out._sample import ErrorModel
from netreg.inference.regression._hypothesis import HypothesisTest
from netreg.linalg._algorithm import Algorithm
from netreg.models.twfe._gelbach import split_table
from netreg.models.twfe._results import TWFEResults, refits_of
from netreg.report import _plots
from netreg.report._content import Block, Content
from netreg.report._counts import Counts
from netreg.report._disclosure import Disclosure
from netreg.report._late import summarize
from netreg.report._papers import papers_for
from netreg.results._analyses import GapSplit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from netreg.report._summary import Summary


@public
class EffectComparison:
    """The result of `compare_effects`.

    Attributes
    ----------
    slope, correlation : float
        The corrected slope of b's effects on a's, and the corrected correlation.
    test : HypothesisTest
        That the two sets of effects differ by a constant at most.
    """

    def __init__(
        self, found: Comparison, levels: pd.Index, term: str, names: Sequence[str] = "ab"
    ) -> None:
        self.term, self._found, self._names = term, found, list(names)
        a, b = names
        self._effects = pd.DataFrame(
            {a: found.effects[0], b: found.effects[1], "weight": found.weights}, levels
        )
        columns = {}
        for name, ((x, cov), (_, y)) in (("plugin", found.plugin), ("leave_out", found.corrected)):
            positive = np.where([x > 0, y > 0], [x, y], np.nan)
            columns[name] = [x, y, cov, *(cov / positive), cov / np.sqrt(positive.prod())]
        first, second = map(str, names)
        self._quantities = [
            *(Quantity.var(first), Quantity.var(second), Quantity.cov(first, second)),
            *(Quantity.other(f"slope of {b} on {a}"), Quantity.other(f"slope of {a} on {b}")),
            Quantity.corr(first, second),
        ]
        self._table = pd.DataFrame(columns, [quantity.label for quantity in self._quantities])
        self.slope, self.correlation = map(float, self.table["leave_out"].iloc[[3, 5]])
        pvalue = float(special.ndtr(-found.statistic))
        self.test = HypothesisTest(
            f"the effects of {term} are the same",
            found.statistic,
            pvalue,
            "normal",
            len(levels) - 1,
        )
        self._notes = ["Levels are weighted by their rows in both samples. The test is one-sided."]
        if found.joint:
            self._notes.append("Controls stay in the design (controls='joint').")
        if np.isnan(self.correlation):
            warn("The corrected correlation is NaN, because a leave-out variance is not positive.")

    @fresh
    def table(self) -> pd.DataFrame:
        """The two variances, the covariance, the slope of each on the other and the correlation, in
        columns `plugin` and `leave_out`."""
        return self._table.copy()

    @fresh
    def effects(self) -> pd.DataFrame:
        """A column for each group, centred, and the `weight` of each common level."""
        return self._effects.copy()

    def gap(self, reference: Ids, alpha: float = 0.05) -> GapSplit:
        """Split the gap in mean effects into sorting and pay setting, both ways round (Card,
        Cardoso and Kline, 2016), over the rows at the common levels.

        Parameters
        ----------
        reference : id or list of ids
            Levels at which neither group has a premium, such as firms with no surplus. Each
            group's effects get mean zero over its rows there. Sorting does not depend on them.
        alpha : float
            One minus the coverage of the intervals.

        Returns
        -------
        GapSplit
            The first group's mean effect less the second's, and its two splits.
        """
        levels, (a, b) = self._effects.index, self._names
        wanted = pd.Index(listed_ids(levels, self.term, reference)).unique()
        if not (chosen := levels.isin(wanted)).any():
            raise InputError(
                f"No reference is among the {len(levels):,} levels of {self.term!r} in both "
                f"leave-out samples, which look like {levels[:3].tolist()}."
            )
        labels = ["gap", f"sorting, at the effects of {a}", f"pay setting, over the jobs of {b}"]
        labels += [f"sorting, at the effects of {b}", f"pay setting, over the jobs of {a}"]
        parts = dict(zip(labels, zip(*self._found.gap(chosen))))
        facts = {"Common levels": len(levels), "Reference levels": int(chosen.sum())}
        notes = ["Each pair of parts adds up to the gap. The errors hold the jobs fixed."]
        if absent := len(wanted) - int(chosen.sum()):
            notes.append(f"{count(absent, 'reference level')} lie outside the common ones.")
        title = f"Gap in the effects of {self.term}: {a} less {b}"
        return GapSplit(
            title,
            {"table": split_table(parts, "gap", alpha)},
            facts,
            notes,
            {"cite": ["card2016"]},
            fewest=self._counts(int(chosen.sum())),
            quantities=[Quantity.phrase(label) for label in labels[1:]],
        )

    def _counts(self, common: int) -> Counts:
        """The workers of the smaller group, and so many levels."""
        first = self._found.sampling.design.data.sides[0]
        return Counts(levels={first.name: self._found.workers} | {self.term: common})

    def cite(self) -> list[str]:
        """The papers to cite for these results.

        Returns
        -------
        list of str
        """
        return papers_for(["kline2020"])

    def summary(
        self,
        *,
        labels: Mapping[str, str] | None = None,
        digits: int | None = None,
        disclosure: bool | Disclosure = False,
    ) -> "Summary":
        """The table, with the test.

        Parameters
        ----------
        labels : mapping, optional
            Text for any row, column or name. That for a term reaches every row that names it.
        digits : int, optional
            Decimals. By default four, and more in a column that needs them.
        disclosure : bool or Disclosure
            Round, mask what rests on few workers or firms, and list the counts behind each figure.

        Returns
        -------
        Summary
        """
        facts = {
            "Common levels": len(self.effects),
            "Test of equality": self.test.statistic,
            "p-value": f"{self.test.pvalue:.3f}",
        }
        words = {f"var({g})": f"Variance of effects, {g}" for g in self._names}
        words |= dict(zip(self.table.index[[2, 5]], ("Covariance", "Correlation")))
        content = Content(
            f"Effects of {self.term} in two groups",
            [Block.of_facts(facts), Block.of(self.table)],
            self._notes,
            counts=self._counts(len(self.effects)).table(),
            quantities=self._quantities,
        )
        return summarize(content, words | dict(labels or {}), digits, disclosure)

    def plot(self, bins: int = 20, *, ax: "Axes | None" = None) -> "Axes":
        """Plot b's effects against a's, in bins of equal weight, with both slopes (Figure 1).

        Parameters
        ----------
        bins : int
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        check_integer("bins", bins, 2)
        slopes = self.table.iloc[3]
        return _plots.binned_comparison(ax, self.effects, slopes, bins, self.term)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


@public
def compare_effects(
    res_a: TWFEResults,
    res_b: TWFEResults,
    term: str | None = None,
    *,
    names: Sequence[str] = ("a", "b"),
    leave_out: LeaveOut = "match",
    controls: Controls = "auto",
    algorithm: AlgorithmName = "auto",
    draws: int = 200,
    seed: int = 0,
    progress: bool | None = None,
) -> EffectComparison:
    """Compare the effects of a term in two fits on disjoint groups, such as younger and older
    workers.

    Each fit is pruned to its leave-out sample, and the levels that remain in both are compared, as
    in Figure 1 of Kline, Saggio and Sølvsten (2020).

    Parameters
    ----------
    res_a, res_b : TWFEResults
    term : str, optional
        The focal term by default.
    names : pair of str
        Of the two groups, for tables and plots.
    leave_out, controls, algorithm, draws, seed, progress
        As in `TWFEResults.variance_components`.

    Returns
    -------
    EffectComparison

    Examples
    --------
    >>> import netreg as nr
    >>> df = nr.datasets.simulate_panel(4000, 30)
    >>> groups = [rows for _, rows in df.groupby(df["worker"] % 2)]
    >>> fits = [nr.twfe("wage ~ fe(worker) + fe(firm)", rows).fit() for rows in groups]
    >>> abs(nr.compare_effects(*fits).slope - 1) < 0.2
    True
    """
    if not (isinstance(res_a, TWFEResults) and isinstance(res_b, TWFEResults)):
        raise InputError("compare_effects takes two results of TWFE.fit(), on tables in memory.")
    if len(set(groups := [str(name) for name in names]) - {"weight"}) != 2 or len(groups) != 2:
        raise InputError(f"names must be two different names for the groups; got {names!r}.")
    both = refits_of(res_a), refits_of(res_b)
    first, second = (refits.data for refits in both)
    shapes = [[(t.name, t.is_intercept) for t in data.main_terms] for data in (first, second)]
    name, terms = first.term(term).name, [name for name, _ in shapes[0]]
    if (
        shapes[0] != shapes[1]
        or name not in terms
        or any(t.slope is not None for t in first.main_terms)
    ):
        raise InputError(
            f"Both fits need the same first two terms, without slopes, and {name!r} must be one of "
            "them."
        )
    errors = ErrorModel.of(first, leave_out, controls, Algorithm(algorithm, draws, seed))
    errors.check_term(first, name)
    check_disjoint(first, second, errors.level)
    with showing(progress):
        samples = comparable_samples(both, name, errors)
        own, other = (data.term(name).levels for data in samples)
        common = own[own.isin(other)]
        if len(common) < 3:
            raise InputError(
                f"Only {count(len(common), 'level')} of {name!r} lie in both leave-out samples; 3 "
                "are needed."
            )
        positions = [levels.get_indexer(common) for levels in (own, other)]
        found = compare(samples[0], samples[1], terms.index(name), positions, errors)
    return EffectComparison(found, common, name, groups)
