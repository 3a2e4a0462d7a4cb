"""The BLM model, aⱼ + bⱼαᵢ, with no grouping."""

from collections.abc import Mapping
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from netreg._boundary import public
from netreg._errors import Doubt, InputError, check_choice, check_integer, warn
from netreg._lookups import ByTerm
from netreg._options import TableLike
from netreg._types import Floats
from netreg.base._match_model import MatchModel
from netreg.base._results import Results
from netreg.design.rows._support import level_sets
from netreg.inference.complementarity._blm import (
    FEW_MOVERS,
    BLMLoss,
    Lines,
    default_evaluations,
    fit_lines,
    noisy_share,
    spread_from,
    thin_share,
)
from netreg.inference.grouped._careers import SpellTable
from netreg.inference.grouped._liml import MAX_CLASSES, instrumented_lines
from netreg.results._backing import FindSets

# The share of firms with few movers beyond which the search seldom ends.
_THIN = 0.1
# The F statistic below which the intervals of LIML stop covering.
_WEAK = 4.0


def _stopped(lines: Lines) -> str:
    return (
        f"The search was cut short after {lines.evaluations:,} evaluations; raise max_evaluations "
        "to go on."
    )


@public
class BLM(MatchModel):
    """Outcomes aⱼ + bⱼαᵢ: each firm has its own intercept and its own return to ability.

    It is fitted on the largest snowball, where Crippa (2025, Theorem 3) shows that it is
    identified. The estimator, least squares on match means, is netreg's own. It is consistent
    only as workers and firms each gain many matches, and has no standard errors.

    Parameters
    ----------
    endog, exog, effects, weights, time, sample, missing, main_job, columns
        As in `Model`.

    Examples
    --------
    >>> import netreg as nr
    >>> df = {"y": [0, 1, 1, 4, 2, 7], "worker": [0, 0, 1, 1, 2, 2], "firm": ["a", "b"] * 3}
    >>> res = nr.BLM.from_formula("y ~ fe(worker) + fe(firm)", df).fit()
    >>> res.effects["firm[worker]"].round(6).tolist()
    [0.5, 1.5]
    """

    def fit(
        self,
        method: Literal["least_squares", "liml"] = "least_squares",
        *,
        max_evaluations: int | None = None,
    ) -> "BLMResults":
        """Fit each firm's line, and each worker's ability.

        Parameters
        ----------
        method : {"least_squares", "liml"}
            ``"liml"`` is for a few classes of firms, and needs `time`. It takes the pairs of
            classes as instruments, is consistent in short panels, and gives the slopes as `params`
            with standard errors (Bonhomme, Lamadon and Manresa, 2019).
        max_evaluations : int, optional
            How often least squares may evaluate its loss. The default is 200. Where the fit warns
            that the graph is too thin or too noisy it is 20, and falls to 3 as the matches of
            movers grow from 10,000 to 50,000.

        Returns
        -------
        BLMResults

        Examples
        --------
        >>> import netreg as nr
        >>> df = {"y": [0, 1, 1, 4, 2, 7], "worker": [0, 0, 1, 1, 2, 2], "firm": ["a", "b"] * 3}
        >>> nr.BLM.from_formula("y ~ fe(worker) + fe(firm)", df).fit().converged
        True
        """
        check_choice("method", method, ("least_squares", "liml"))
        if max_evaluations is not None:
            check_integer("max_evaluations", max_evaluations, 1)
            if method == "liml":
                raise InputError("method='liml' has no search, and takes no max_evaluations.")
        if method == "liml":
            return self._instrumented()
        worker, firm = self.design.terms[:2]
        snowball = self.network.snowball()
        if len(snowball) < 2:
            raise InputError(
                f"No two {firm} levels share two {worker} levels, so no snowball grows beyond its "
                "seed. The graph supports TWFE, and Seriation as a partial order; see "
                "network.identification()."
            )
        model = self.subset(
            self.design.levels[firm].isin(snowball.index)[self.design.codes[firm]],
            "outside the snowball",
        )
        seed = snowball.idxmin()
        reached = spread_from(model.matches(), model.design.levels[firm].get_loc(seed)).b
        if np.isnan(reached).any():
            model = model.subset(
                ~np.isnan(reached)[model.design.codes[firm]], "reached only by equal workers"
            )
        matches = model.matches()
        if not matches.duplicated("worker").any():
            raise InputError(
                f"The {worker} levels that link firms have equal outcomes, so no slope is "
                "identified."
            )
        additive = [values.to_numpy() for values in model.solver.effects(model.net_endog).values()]
        spread, doubt = spread_from(matches, model.design.levels[firm].get_loc(seed)), None
        if (share := thin_share(matches, spread)) > _THIN:
            doubt = (
                f"The graph is too thin for BLM: {share:.0%} of the levels of {firm} in the "
                f"snowball have under {FEW_MOVERS} movers, so their slopes are mostly noise. "
                "Keep the larger ones, group them, or use Tukey."
            )
        elif (share := noisy_share(matches, additive[0])) > _THIN:
            doubt = (
                f"The outcome is too noisy for BLM: {share:.0%} of the levels of {firm} have a "
                "slope within three standard errors of zero, so least squares seldom has a finite "
                "solution. Group them, or use Tukey."
            )
        limit = max_evaluations or default_evaluations(matches, doubt is not None)
        lines = fit_lines(matches, spread, additive[0], additive[1], limit)
        if doubt is not None:
            doubt += "" if lines.converged else f" {_stopped(lines)}"
            warn(doubt)
        return BLMResults(model, lines, doubt)

    def _instrumented(self) -> "BLMResults":
        firm, doubt = self.design.focal, None
        if not 1 < (k := len(self.design.levels[firm])) <= MAX_CLASSES:
            raise InputError(
                f"method='liml' is for 2 to {MAX_CLASSES} classes, and {firm!r} has {k:,} levels. "
                "Group them with classify()."
            )
        found = instrumented_lines(SpellTable.of(self.spells()))
        if found.strength < _WEAK:
            doubt = (
                f"The slopes are weakly identified (F = {found.strength:.1f}), so neither they nor "
                "their errors can be trusted. They need those who move one way between two classes "
                "to differ in ability from those who move the other way."
            )
            warn(doubt)
        alpha = BLMLoss(self.matches()).fit_workers(found.a, found.b)
        return BLMResults(self, Lines(alpha, found.a, found.b), doubt, found.covariance)


@public
class BLMResults(Results):
    """The results of `BLM.fit`.

    `effects` has α under the first term, a under the second, and b under ``"firm[worker]"``.
    Over observations, a has mean zero and b has mean one. The intercepts a depend on the level of
    the outcome: see `effects_at_mean`.

    Attributes
    ----------
    converged : bool
    evaluations : int
        How often least squares evaluated its loss.
    """

    model: BLM

    def __init__(
        self, model: BLM, lines: Lines, doubt: str | None = None, covariance: Floats | None = None
    ) -> None:
        self._lines, self.converged, self.evaluations = lines, lines.converged, lines.evaluations
        alpha, a, b, converged = lines.alpha, lines.a, lines.b, lines.converged
        design = model.design
        worker, firm = design.terms[:2]
        notes = [
            "Least squares on match means. The effects include estimation noise, and have no "
            "standard errors."
        ]
        if covariance is not None:
            notes = ["Slopes by LIML, with a mean of one. Additive effects would make each one."]
        if not converged and doubt is None:
            notes.append(
                "The BLM fit did not converge: with few movers a firm, noise can drive slopes to "
                f"zero or infinity. {_stopped(lines)}"
            )
        if np.isnan(alpha).any():
            notes.append(
                f"{np.isnan(alpha).sum():,} effects of {worker} are NaN: their firms have a slope "
                "of zero."
            )
        for note in notes[1:]:
            warn(note)
        notes += [doubt] if doubt else []
        slopes = pd.Series(b, design.levels[firm], name=f"{firm}[{worker}]")
        fitted = (
            lines.value(design.codes[worker], design.codes[firm]) + model.endog - model.net_endog
        )
        effects = {worker: alpha, firm: a, slopes.name: slopes}
        if doubt or not converged:  # Either the slopes or the effects are then no estimates.
            rows = [*effects, *map("slope[{}]".format, slopes.index)]
            notes = [
                Doubt(note, rows, True) if note == (doubt or notes[1]) else note for note in notes
            ]
        super().__init__(
            model,
            None if covariance is None else slopes.rename("slope[{}]".format),
            covariance,
            effects=effects,
            fittedvalues=fitted,
            cov_type="nonrobust" if covariance is None else "cluster",
            info={"Converged": converged},
            notes=notes,
        )

    def _coefficient_sets(self) -> list[FindSets]:
        names = list(self.params.index)
        return [partial(level_sets, names, self.model.design.focal)] if names else []

    @property
    def effects_at_mean(self) -> Mapping[str, pd.Series]:
        """Each level's outcome with the mean partner, less the mean. No shift moves it."""
        design, lines = self.model.design, self._lines
        (worker, firm), matches = design.terms[:2], self.model.matches()
        mean = np.ma.average(
            np.ma.masked_invalid(lines.alpha[matches["worker"]]), weights=matches["weight"]
        )
        values = {worker: lines.alpha - mean, firm: lines.a + (lines.b - 1) * mean}
        return {name: pd.Series(v, design.levels[name], name=name) for name, v in values.items()}

    @property
    def effects(self) -> Mapping[str, pd.Series]:
        """α, a and b, by term."""
        plain, firm = super().effects, self.model.design.terms[1]

        def make(name: str) -> pd.Series:
            if name == firm:
                at_mean = self.effects_at_mean[firm]
                if (plain[firm] - at_mean).var() > at_mean.var() > 1e-20:
                    warn(
                        f"At this level of the outcome the intercepts of {firm} mostly mirror "
                        "their slopes, and may run backwards. Use effects_at_mean."
                    )
            return plain[name]

        return ByTerm(list(plain), make)

    def predict(self, newdata: TableLike | None = None) -> pd.Series:
        """Predict the outcome.

        Parameters
        ----------
        newdata : DataFrame, optional
            With the columns of the formula. By default, the sample itself.

        Returns
        -------
        Series
            NaN, with a warning, for ids outside the snowball.
        """
        if newdata is None:
            return self.fittedvalues
        rows = self.model.match_rows(newdata)
        return (
            rows["controls"] + self._lines.value(rows["worker"].to_numpy(), rows["firm"].to_numpy())
        ).rename("predicted")
