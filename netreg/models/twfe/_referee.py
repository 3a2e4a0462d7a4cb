"""The checks of `TWFEResults.check`. A finding is flagged if it is both significant and large."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from netreg._caching import cached_property
from netreg._errors import InputError, collecting
from netreg._progress import track
from netreg._quantities import Quantity
from netreg._streams import Stream
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._jobs import Jobs
from netreg.design.rows._support import PackedSample
from netreg.inference.effects import _assumptions, _lack_of_fit
from netreg.inference.effects._assumptions import Evidence, JobPeriods
from netreg.inference.leave_out._controls import net_of_controls
from netreg.inference.leave_out._design import LeaveOutDesign
from netreg.inference.leave_out._estimates import Estimates, estimate
from netreg.inference.leave_out._moments import FormTable, decomposition
from netreg.inference.leave_out._sample import ErrorModel, Refits
from netreg.inference.leave_out_se._inference import FormInference
from netreg.inference.regression._exact_fit import fits_exactly
from netreg.linalg._algorithm import Algorithm
from netreg.linalg.matrices._grouping import combine
from netreg.models.twfe import _cautions
from netreg.models.twfe._cautions import SIGNIFICANT, TOP_CODED, top_coding_text
from netreg.report._counts import ALL_FIGURES, Counts
from netreg.results._analyses import SIGNIFICANCE, Checks
from netreg.results._backing import RowBacking

# What is large enough to matter: a variance, as a share of the component that it is mistaken for;
# a serial covariance, as a share of the errors' variance; and a share of the moves.
_OF_COMPONENT, _SERIAL, _MASS_MOVES = 0.02, 0.05, 0.05
# Links are weak if allowing for them moves an end of the interval by this share of its width, or
# if pruning leaves less than this share of the rows.
_MOVED, _KEPT = 0.15, 0.5


@dataclass(frozen=True)
class Finding:
    """A row of the table."""

    statistic: float
    pvalue: float
    flagged: bool
    advice: str


class _Referee:
    """Each check raises an `InputError` that says why, if the data cannot support it."""

    def __init__(self, refits: Refits, algorithm: Algorithm) -> None:
        self._refits, self._data, self._algorithm = refits, refits.data, algorithm
        self._errors = ErrorModel.of(refits.data, "match", "auto", algorithm)
        self._worker, self._firm = refits.data.sides[0].name, refits.data.focal.name

    @cached_property
    def _net(self) -> CodedRows:
        data, fit = self._data, self._refits.fit
        if len(data.main_terms) != 2 or not all(term.is_intercept for term in data.main_terms):
            raise InputError("It needs two fe() terms without slopes.")
        if fits_exactly(fit.rss, data.endog, data.weights):
            raise InputError("The model fits exactly.")
        return net_of_controls(data, fit)

    @cached_property
    def _periods(self) -> JobPeriods:
        if self._net.time is None:
            raise InputError("It needs the periods. Pass time= when you build the model.")
        return JobPeriods.of(self._net)

    @cached_property
    def _design(self) -> LeaveOutDesign:
        return self._refits.design(self._errors)

    @cached_property
    def _forms(self) -> FormTable:
        return decomposition(self._design)

    @cached_property
    def _estimates(self) -> Estimates:
        return estimate(self._design, self._forms, self._algorithm)

    def _variance(self, term: str, estimates: Estimates | None = None) -> float:
        table = (estimates or self._estimates).table
        return float(table.values[table.rows.index(Quantity.var(term)), -1])

    def top_coding(self) -> Finding:
        if (found := _assumptions.top_coding(self._data)) is None:
            raise InputError("The outcome has too few values to show a ceiling.")
        flagged = found.size >= TOP_CODED
        advice = top_coding_text(self._data.endog_name, found.size)
        fine = "Few rows, if any, are at the largest value of their period."
        return Finding(found.size, found.pvalue, flagged, advice if flagged else fine)

    def _bias_of_shocks(self) -> float:
        """What independent shocks of variance one add to the firms' variance, from one draw."""
        rows = (refit := self._refits.behind(self._design)).data
        cell = combine(rows.focal.codes, np.unique(rows.periods(), return_inverse=True)[1])[0]
        signs = self._algorithm.rng(Stream.SHARED_SHOCKS, 0).choice([-1.0, 1.0], cell.max() + 1)
        design = refit.with_outcome(signs[cell]).design_like(self._design, self._errors)
        return self._variance(self._firm, estimate(design, decomposition(design), self._algorithm))

    def firm_period_shocks(self) -> Finding:
        if (found := self._periods.shared_shocks()) is None:
            raise InputError(f"No two jobs at one level of {self._firm} overlap for two periods.")
        flagged = found.statistic > SIGNIFICANT
        flagged = flagged and found.size > _OF_COMPONENT * self._variance(self._firm)
        advice = "Coworkers share no shock from period to period that is large enough to matter."
        if flagged:
            firm, time = self._firm, self._data.source.time or "time"
            advice = (
                f"Coworkers share a shock in each period, with a variance of {found.size:.2g}. "
                f"var({firm}) is still right for mean premiums in these periods. For permanent "
                f"ones it is too large, by about {max(found.size * self._bias_of_shocks(), 0):.1g} "
                f"if the shocks do not persist. Fit fe({firm}:{time}), and call autocovariance()."
            )
        return Finding(found.statistic, found.pvalue, flagged, advice)

    def serial_correlation(self) -> Finding:
        if (found := self._periods.serial_correlation()) is None:
            raise InputError("Too few jobs last for four consecutive periods.")
        pvalue = 2 * Evidence(0.0, abs(found.statistic)).pvalue
        flagged = pvalue < SIGNIFICANCE and abs(found.size) > _SERIAL * np.mean(
            self._periods.resid**2
        )
        advice = "The errors within a job show no serial correlation that matters."
        if flagged:
            advice = (
                f"The errors within a job are serially correlated. leave_out='match' protects "
                f"var({self._firm}), but a stayer's effect absorbs such errors, which biases "
                f"var({self._worker}). Fit the movers alone for that, and do not use "
                "leave_out='observation'."
            )
        return Finding(found.statistic, pvalue, bool(flagged), advice)

    def match_effects(self) -> Finding:
        if (found := _cautions.match_effects(self._net, self._algorithm)) is None:
            raise InputError(
                "Too few movers have several rows in each job, so match effects cannot be told "
                "from noise."
            )
        flagged = found.statistic > SIGNIFICANT
        flagged = flagged and found.size > _OF_COMPONENT / 2 * self._variance(self._worker)
        advice = "Movers' jobs show no match effects that are large enough to matter."
        if flagged:
            stays = ~Jobs.of(self._net).is_mover[self._net.sides[0].codes]
            advice = (
                f"Movers' jobs have match effects, with a variance of {found.size:.2g}. "
                f"leave_out='match' protects var({self._firm}). If stayers have them too, "
                f"var({self._worker}) is too large by about {found.size * stays.mean():.2g}. Fit "
                "the movers alone for that."
            )
        return Finding(found.statistic, found.pvalue, flagged, advice)

    def mass_moves(self) -> Finding:
        if (share := self._periods.mass_moves()) is None:
            raise InputError("Nobody moves.")
        advice = "Few moves, if any, are made by many coworkers at once."
        if flagged := share >= _MASS_MOVES:
            advice = (
                f"{share:.0%} of the moves are in groups of five or more that take at least 30% of "
                "their origin's staff. Such a group is often one firm under a new id, whose ids "
                "you should merge. Otherwise its members may share a shock: fit NetworkRobust, or "
                "pass leave_out='cluster' with groups= for those who move together."
            )
        return Finding(share, np.nan, flagged, advice)

    def weak_links(self) -> Finding:
        inference = FormInference.of(self._design, self._forms, self._estimates, self._algorithm)
        figure = next(f for f in inference.forms if f.quantity == Quantity.var(self._firm))
        weak, kept, advice = figure.spectrum.weak, self._design.sample.nobs / self._data.nobs, []
        if len(weak.values):
            normal, robust = (
                np.array(figure.limit(q).interval(figure.estimate, 0.05, q == "auto"))
                for q in (0, "auto")
            )
            if np.abs(robust - normal).max() > _MOVED * np.ptp(normal):
                advice.append(
                    f"A few links carry much of the noise in var({self._firm}), so its estimate is "
                    "far from normal. Report conf_int() in place of standard errors, and see "
                    "network.summary()."
                )
        if kept < _KEPT:
            advice.append(
                f"Only {kept:.0%} of the rows are linked well enough to be in the leave-out "
                "sample. sample_table() shows how they differ from the rest."
            )
        fine = f"No few links dominate, and the leave-out sample has {kept:.0%} of the rows."
        return Finding(len(weak.values), np.nan, bool(advice), " ".join(advice) or fine)

    def _interaction(self) -> Evidence | None:
        """Its size is the variance of the interaction, over that of the firms' effects."""
        data = self._data
        effects = data.layout.to_effects(self._refits.fit.coefs)[data.layout.columns[self._firm]]
        if (found := _assumptions.interaction(self._net, effects)) is None:
            return None
        return Evidence(found.size**2 * self._variance(self._worker), abs(found.statistic))

    def _edges(self) -> Evidence | None:
        if (misfit := _lack_of_fit.of_edges(self._net, self._algorithm)) is None:
            return None
        missed, spread = (figures[1] for figures in list(misfit.rows.values())[:2])
        return Evidence(missed / spread if spread > 0 else np.inf, misfit.statistic)

    def additivity(self) -> Finding:
        """Two tests, with Bonferroni's bound on their smaller p-value."""
        tests = [
            (
                self._interaction(),
                2,
                f"The gain from a better level of {self._firm} depends on the effect of "
                f"{self._worker}. Fit Tukey to measure that.",
            ),
            (
                self._edges(),
                1,
                f"Mean changes between pairs of levels of {self._firm} are not differences of "
                "their effects. goodness_of_fit() shows how much they miss.",
            ),
        ]
        ran = [(found, sides * found.pvalue, text) for found, sides, text in tests if found]
        if not (ran := [own for own in ran if np.isfinite(own[1])]):
            raise InputError("The movers form too few cycles.")
        failed = [
            text for f, p, text in ran if p * len(ran) < SIGNIFICANCE and f.size > _OF_COMPONENT
        ]
        found, pvalue, _ = min(ran, key=lambda own: own[1])
        advice = " ".join(failed) or "The effects add up, as far as the movers can show."
        return Finding(found.statistic, min(pvalue * len(ran), 1.0), bool(failed), advice)


def _finding(check: Callable[[], Finding]) -> Finding:
    try:
        with collecting():
            return check()
    except InputError as error:
        return Finding(np.nan, np.nan, False, f"This was not checked. {error}")


def check(refits: Refits, algorithm: Algorithm) -> Checks:
    own, data = _Referee(refits, algorithm), refits.data
    checks = own.top_coding, own.firm_period_shocks, own.serial_correlation, own.match_effects
    every = (*checks, own.mass_moves, own.weak_links, own.additivity)
    table = pd.DataFrame(
        [_finding(one) for one in track(every, "Checks")], [one.__name__ for one in every]
    )
    return Checks(
        "Checks of the assumptions",
        {"table": table.astype({"statistic": float, "flagged": bool})},
        {},
        (),
        {"cite": ["kline2020", "kline2024"]},
        counts=Counts(rows=data.nobs),
        backing=RowBacking(data, [(ALL_FIGURES, PackedSample.of(data.sample))]),
    )
