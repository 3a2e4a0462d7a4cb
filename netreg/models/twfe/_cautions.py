"""Warnings about ordinary features of the data that mislead a decomposition."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from netreg._errors import Doubt, collecting, warn
from netreg._quantities import Kind, Quantity
from netreg._types import Floats, Ints
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._terms import Term
from netreg.inference.effects import _assumptions, _lack_of_fit
from netreg.inference.effects._assumptions import Evidence, JobPeriods
from netreg.inference.leave_out._controls import net_of_controls
from netreg.inference.leave_out._design import LeaveOutDesign
from netreg.inference.leave_out._sample import Refits
from netreg.inference.leave_out_se._figures import Sampling
from netreg.inference.regression._cov_types import cluster_codes
from netreg.inference.regression._rank import is_constant_within, is_nested
from netreg.linalg._algorithm import Algorithm
from netreg.linalg.matrices._grouping import as_codes, combine, group_mean

# With this share of the rows at a ceiling, the components are about 4% too small.
TOP_CODED = 0.02
# A statistic above this has a one-sided p-value under 0.005.
SIGNIFICANT = 2.58
# More groups than percentiles make are taken to be levels, and not intervals of the outcome.
_MAX_GROUPS = 100
# A prior is taken to be made of the mean outcome, or of the effects, at these rank correlations.
_OF_OUTCOME, _OF_EFFECTS = 0.98, 0.995


def top_coding_text(name: str, share: float) -> str:
    return (
        f"{share:.0%} of the rows are at the largest value of {name} in their period, so it looks "
        "top-coded. That makes every component too small: by about a fifth when an eighth of the "
        "rows are at the ceiling. Impute the values above the ceiling before the fit."
    )


def match_effects(net: CodedRows, algorithm: Algorithm) -> Evidence | None:
    """The leave-out variance of match effects, and its test. None if the rows allow no test."""
    if (found := _lack_of_fit.of_matches(net, algorithm)) is None:
        return None
    return Evidence(next(iter(found.rows.values()))[1], found.statistic)


def warn_of_outcome(data: CodedRows) -> None:
    """Of a ceiling, and of frequency weights on an outcome whose values hardly repeat."""
    if data.source.table.frequencies is not None and _assumptions.is_continuous(data.endog):
        warn(
            "freq_weights counts each row as several independent rows with exactly the same "
            f"outcome. That is unlikely, since {data.endog_name} is continuous. The repeats look "
            "free of noise, so the correction is too small. For means of groups, or sampling "
            "weights, pass weights= instead."
        )
    else:
        warn_of_ceiling(data)


def is_by_level(data: CodedRows, values: Floats) -> bool:
    """Whether the values are constant within each worker, or within each firm."""
    return any(is_constant_within(term, values) for term in data.sides)


def warn_of_ceiling(data: CodedRows) -> None:
    if (found := _assumptions.top_coding(data)) is not None and found.size >= TOP_CODED:
        warn(top_coding_text(data.endog_name, found.size))


def warn_of_clusters(data: CodedRows, ways: Sequence[object]) -> None:
    """Warn if the fit is clustered by something that could be left out, and that several workers
    share. Clusters that hold whole firms cannot be left out."""
    for way in ways:
        if isinstance(way, str) and way in [term.group for term in data.sides]:
            continue
        name, codes, _ = cluster_codes(data, way)
        if codes.max() + 1 == data.nobs or (data.edge is None and is_nested(data.focal, codes)):
            continue
        if len(data.sides) == 2 and len(combine(codes, data.sides[0].codes)[1]) == codes.max() + 1:
            continue
        # Far fewer clusters than nodes are taken to hold whole nodes.
        if data.edge is not None and len(data.focal.levels) > 1.5 * (codes.max() + 1):
            continue
        unit = "match" if len(data.sides) == 2 else "observation"
        warn(
            f"The fit is clustered by {name}, but this leaves out one {unit} at a time, and so "
            "takes an error that a cluster shares for part of the effects. Pass "
            f"leave_out='cluster', groups={name!r} to leave out whole clusters, or "
            f"leave_out={unit!r} to keep these figures."
        )
        return


def warn_of_contained(design: LeaveOutDesign) -> None:
    """Of stayers whose rows all lie in one of the user's clusters, if they are not a few."""
    if design.left_out is not None:
        share, worker = (
            np.average(design.left_out.absorbs, weights=design.target),
            design.data.sides[0],
        )
        if share > 0.05:
            text = (
                f"{share:.0%} of the rows are of levels of {worker.name} that lie within one "
                "cluster. Their effects take in the error that the cluster shares, so "
                f"var({worker.name}) and the correlation are biased. var({design.data.focal.name}) "
                "is not."
            )
            warn(Doubt(text, [Quantity.var(worker.name).label]))


@dataclass(frozen=True, eq=False)
class StayerEvidence:
    """Whether errors are related within a job. A stayer's job cannot be left out, so its effect
    absorbs what they share.

    `refits` is None if the rows are not at hand. With `by_level`, each worker counts once.
    """

    refits: Refits | None
    by_level: bool = False

    def _net(self) -> CodedRows | None:
        """The rows, net of their controls, if they are at hand and have no slopes."""
        if self.refits is None or not all(t.is_intercept for t in self.refits.data.main_terms):
            return None
        return net_of_controls(self.refits.data, self.refits.fit)

    def _serial(self) -> Evidence | None:
        if self.refits is None or self.refits.data.time is None or (net := self._net()) is None:
            return None
        step = -(-net.nobs // _assumptions.TESTED_ROWS)
        some_workers = net.narrowed({"": net.sides[0].codes % step == 0})
        return JobPeriods.of(some_workers).serial_correlation()

    def _match_effects(self, sampling: Sampling) -> Evidence | None:
        return None if (net := self._net()) is None else match_effects(net, sampling.algorithm)

    def _cause(self, sampling: Sampling, share: Floats, error: float) -> str | None:
        """What biases the figure by half its `error`. `share` is each unit's weight in it."""
        variances = sampling.variances
        of_stayers = float(share @ variances.facts.absorbed)

        def matters(found: Evidence | None) -> bool:
            is_large = found is not None and of_stayers * abs(found.size) > error / 2
            return is_large and found is not None and abs(found.statistic) > SIGNIFICANT

        if matters(self._serial()):
            return "The errors within a job are serially correlated"
        if not variances.has_stayer_effects or share @ variances.absorbed <= error / 2:
            return None
        if (found := self._match_effects(sampling)) is None:
            return (
                "Movers' jobs vary more than the noise of stayers explains. These data cannot tell "
                "whether movers are noisier, which does no harm, or jobs have match effects"
            )
        if found.size > 0 and matters(found):
            return f"Movers' jobs show match effects, with a variance of {found.size:.2g}"
        return None

    def warn_of(
        self,
        sampling: Sampling,
        error: float,
        what: str,
        rows: Sequence[str],
        share: Floats | None = None,
    ) -> None:
        """Warn of `what`, in these `rows`, if the workers' variance is off by half this `error`.
        `share` is each unit's weight in it, if that is not the design's."""
        design, worker = sampling.design, sampling.design.data.sides[0]
        if design.level != "match":
            return
        share = design.target / design.target.sum() if share is None else share
        if self.by_level:
            share = design.weights / worker.totals(design.data.weights)[worker.codes] / worker.size
        with collecting():
            cause = self._cause(sampling, share, error)
        if cause is not None:
            text = (
                f"{cause}. A stayer's effect absorbs whatever the errors of its job share, so "
                f"{what} may be biased by more than their intervals allow. Fit the movers alone "
                "for figures without that bias."
            )
            warn(Doubt(text, rows))

    def __call__(self, sampling: Sampling, row: Quantity, error: float) -> None:
        worker = sampling.design.data.sides[0].name
        if row.kind is Kind.VARIANCE and worker in row.terms and not row.is_of_means:
            self.warn_of(sampling, error, f"{row.label} and the correlation", [row.label])


def warn_of_made_groups(refits: Refits, rows: CodedRows, group: Ints, name: object) -> None:
    """Warn if groups are intervals of the outcome, of its means, or of the fitted effects."""
    if group.max() < _MAX_GROUPS and (
        what := _assumptions.made_of(refits.data, refits.fit, rows, group)
    ):
        warn(
            f"The groups {name!r} look like intervals of {what}. Groups that are made of the "
            "outcome are chosen on its noise, which biases their figures, and no correction "
            "removes that. Make the groups from other variables, or from other years."
        )


def warn_of_made_prior(design: LeaveOutDesign, term: Term, basis: Floats, raw: Floats) -> None:
    """Warn if the prior's regressors give back the levels' mean outcomes, or their effects."""
    if basis.shape[1] == 1 or term.size < 5 * basis.shape[1] + 10:
        return
    rows = design.observations
    means = group_mean(as_codes(rows.of_units(term.codes)), rows.outcome, rows.weights, term.size)
    for values, limit in ((means, _OF_OUTCOME), (raw, _OF_EFFECTS)):
        if (
            np.corrcoef(pd.DataFrame(np.c_[basis @ (basis.T @ values), values]).rank().T)[0, 1]
            > limit
        ):
            warn(
                f"The prior looks as if it were made of the outcome, or of the fitted effects of "
                f"{term.name}. It then shares their noise, so the effects are shrunk toward their "
                "own errors and the intervals are too narrow. Use other variables for the prior."
            )
            return
