"""Do two groups face the same effects?"""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from netreg._boundary import public
from netreg._errors import Doubt, InputError, count, warn
from netreg._options import AlgorithmName, Controls, Ids, LeaveOut
from netreg._progress import showing
from netreg._quantities import Quantity
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._support import PackedSample, RowSets
from netreg.design.rows._terms import listed_ids
from netreg.design.selection._shared_rows import check_disjoint
from netreg.inference.effects._comparison import Comparison, comparable_samples, compare
from netreg.inference.leave_out._clusters import UserClusters
from netreg.inference.leave_out._sample import ErrorModel
from netreg.inference.regression._hypothesis import HypothesisTest
from netreg.linalg._algorithm import Algorithm
from netreg.models.twfe._gelbach import split_table
from netreg.models.twfe._results import TWFEResults, clusters_of, refits_of
from netreg.report._counts import ALL_FIGURES, Backing
from netreg.report._format import Numbers
from netreg.results._analyses import GapSplit
from netreg.results._backing import JointBacking, RowBacking
from netreg.results._compared import ComparedEffects


def _backing(samples: Sequence[CodedRows], term: str, *chosen: pd.Index) -> Backing:
    """In each group, the rows at each of these sets of levels."""
    more = [partial(_at_levels, term, own) for own in chosen]
    return JointBacking(
        [RowBacking(data, [(ALL_FIGURES, PackedSample.of(data.sample))], more) for data in samples]
    )


def _at_levels(name: str, chosen: pd.Index, data: CodedRows) -> Iterator[RowSets]:
    term = data.term(name)
    yield RowSets.of(ALL_FIGURES, data, term.levels.isin(chosen)[term.codes])


@public
class EffectComparison(ComparedEffects):
    """The result of `compare_effects`.

    `table` has the two variances, the covariance, the slope of each group's effects on the other's,
    and the correlation, in the columns `plugin` and `leave_out`.

    Parameters
    ----------
    found, levels, term, names, samples
        Internal: `compare_effects` makes these.
    """

    def __init__(
        self,
        found: Comparison,
        levels: pd.Index,
        term: str,
        names: Sequence[str],
        samples: Sequence[CodedRows],
    ) -> None:
        self._found, self._groups, self._samples, (a, b) = found, list(names), samples, names
        effects = pd.DataFrame(
            {a: found.effects[0], b: found.effects[1], "weight": found.weights}, levels
        )
        columns = {}
        for name, ((x, cov), (_, y)) in (("plugin", found.plugin), ("leave_out", found.corrected)):
            positive = np.where([x > 0, y > 0], [x, y], np.nan)
            columns[name] = [x, y, cov, *(cov / positive), cov / np.sqrt(positive.prod())]
        quantities = [
            *(replace(Quantity.var(own), words=f"Variance of effects, {own}") for own in names),
            replace(Quantity.cov(a, b), words="Covariance"),
            *(Quantity.phrase(f"slope of {b} on {a}"), Quantity.phrase(f"slope of {a} on {b}")),
            replace(Quantity.corr(a, b), words="Correlation"),
        ]
        table = pd.DataFrame(columns, [quantity.label for quantity in quantities])
        pvalue = float(special.ndtr(-found.statistic))
        null = f"the effects of {term} are the same"
        test = HypothesisTest(null, found.statistic, pvalue, "normal", len(levels) - 1)
        notes = ["Levels are weighted by their rows in both samples. The test is one-sided."]
        if found.joint:
            notes.append("Controls stay in the design (controls='joint').")
        if np.isnan(table["leave_out"].iloc[-1]):
            text = "The corrected correlation is NaN, because a leave-out variance is not positive."
            warn(Doubt(text, table.index[-1:]))
        facts = {"Common levels": len(levels), "Test of equality": test.statistic}
        super().__init__(
            f"Effects of {term} in two groups",
            {"table": table, "effects": effects},
            facts | {"p-value": Numbers.p_value(pvalue)},
            notes,
            {"term": term, "test": asdict(test), "cite": ["kline2020"]},
            backing=_backing(samples, term, levels),
            quantities=quantities,
        )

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
        levels, (a, b) = self.effects.index, self._groups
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
            backing=_backing(self._samples, self.term, levels, levels[chosen]),
            quantities=[Quantity.phrase(label) for label in labels[1:]],
        )


def _check_clusters(first: UserClusters | None, second: UserClusters | None) -> None:
    if first and second and len(shared := first.levels.intersection(second.levels)):
        raise InputError(
            f"The two fits share {count(len(shared), 'cluster')} of {first.name!r}, such as "
            f"{shared.tolist()[0]!r}, so their errors are not independent. Compare groups that "
            "share no cluster."
        )


@public
def compare_effects(
    res_a: TWFEResults,
    res_b: TWFEResults,
    term: str | None = None,
    *,
    names: Sequence[str] = ("a", "b"),
    leave_out: LeaveOut = "match",
    groups: str | None = None,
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
    leave_out, groups, controls, algorithm, draws, seed, progress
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
    if len(set(labels := [str(name) for name in names]) - {"weight"}) != 2 or len(labels) != 2:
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
    chosen = Algorithm(algorithm, draws, seed)
    models = [
        ErrorModel.of(data, leave_out, controls, chosen, groups, clusters_of(res))
        for data, res in ((first, res_a), (second, res_b))
    ]
    if models[0].level != models[1].level:  # One fit's clusters happen to be its matches.
        models = [replace(model, level="cluster") for model in models]
    models[0].check_term(first, name)
    models[1].check_term(second, name)
    check_disjoint(first, second, models[0].level)
    _check_clusters(*(model.clusters for model in models))
    with showing(progress):
        samples = comparable_samples(both, name, models)
        own, other = (data.term(name).levels for data in samples)
        common = own[own.isin(other)]
        if len(common) < 3:
            raise InputError(
                f"Only {count(len(common), 'level')} of {name!r} lie in both leave-out samples; 3 "
                "are needed."
            )
        positions = [levels.get_indexer(common) for levels in (own, other)]
        found = compare(samples[0], samples[1], terms.index(name), positions, models)
    return EffectComparison(found, common, name, labels, samples)
