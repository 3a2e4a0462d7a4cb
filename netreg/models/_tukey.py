"""The Tukey model: α + ψ + βαψ (Crippa, 2025)."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from netreg._errors import InputError, check_choice, check_integer, count, warn
from netreg._progress import showing
from netreg._types import Floats, Ints
from netreg.design._instruments import read_instrument, sides_named
from netreg.design._selection import select
from netreg.graph._cycles import find_cycle, pack_four_cycles
from netreg.inference._decomposition import Table
from netreg.inference._interaction import CycleStatistics, label, leftover_means, node_means
from netreg.inference._least_squares import variance
from netreg.inference._match_means import MatchMeans
from netreg.inference._parts import CONTROLS, Part
from netreg.inference._productivities import MAX_ROUNDS, TukeyProblem
from netreg.models._estimates import critical_value, two_sided
from netreg.models._hypothesis import HypothesisTest
from netreg.models._match_model import MatchModel
from netreg.models._reported import recorded
from netreg.models._results import Results
from netreg.models._variance_components import VarianceComponents, check_term_names
from netreg.report import _plots
from netreg.report._columns import Profile
from netreg.report._content import Block
from netreg.report._format import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

INTERACTION = "interaction"
WEAK_BELOW = 10.0


class Tukey(MatchModel):
    """Outcomes α + ψ + βαψ, with β estimated from four-cycles and no need for α or ψ.

    Repeated matches are averaged. Covariates and further effects are first taken off by the
    additive fit, keeping the outcome's mean. β depends on the level of the outcome: adding c
    turns it into β/(1 − βc).

    Parameters
    ----------
    instruments : mapping, optional
        For each side, a column (or array) that tends to be larger where the effect is, and has
        nothing to do with the errors: ``{"worker": "schooling", "firm": "size"}``. It is averaged
        within nodes. A side with none is ranked by its mean outcome over matches in no cycle.
    seed : int
        Chooses among equally good sets of cycles, and breaks ties between labels.

    See `Model` for the others.

    References
    ----------
    Crippa (2025), sections 4.2 and 4.3.
    """

    _results: "type[TukeyResults] | None" = None

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        instruments: Mapping[str, Any] | None = None,
        seed: int = 0,
        **kwargs: Any,
    ) -> None:
        super().__init__(endog, exog, **kwargs)
        self._take(instruments, seed)

    def _take(self, instruments: Mapping[str, Any] | None, seed: int) -> None:
        check_integer("seed", seed, 0)
        self.seed = seed
        self._instruments = sides_named(instruments, [term.name for term in self._data.sides])
        self._scores  # noqa: B018 - so that a bad instrument is refused at once

    @cached_property
    def _scores(self) -> dict[int, tuple[Floats, int, int]]:
        return {side: self._score(side, given) for side, given in self._instruments.items()}

    def _score(self, side: int, instrument: Any) -> tuple[Floats, int, int]:
        """An instrument's mean at each node, and the numbers of rows and of nodes that lack it."""
        data, term = self._data, self._data.sides[side]
        values = read_instrument(data, term, instrument)
        means = node_means(term.codes, values, data.weights, term.size)
        return means, int(np.isnan(values).sum()), int(np.isnan(means).sum())

    @property
    def _labels(self) -> list[pd.Index]:
        return [term.levels for term in self._data.sides]

    def fit(self, *, seed: int | None = None, progress: bool | None = None) -> "TukeyResults":
        """Pack edge-disjoint four-cycles, label them, and estimate β. `seed` overrides the
        model's."""
        seed = self.seed if seed is None else seed
        check_integer("seed", seed, 0)
        with showing(progress):
            matches = self._match_means
            cycles = pack_four_cycles(matches.worker, matches.firm, seed)
        if len(cycles) == 0:
            raise no_four_cycle(matches, [term.name for term in self._data.sides])
        scores, notes = [], []
        for side, term in enumerate(self._data.sides):
            given = self._scores.get(side)
            score, absent, wholly = given or (leftover_means(matches, cycles, side), 0, 0)
            scores.append(score)
            if absent:
                nodes = count(wholly, "level")
                notes.append(
                    f"The instrument of {term.name} is missing in {count(absent, 'row')}, and "
                    f"wholly for {nodes}."
                )
                warn(notes[-1] + " Their cycles are labelled at random.")
        cycles, tosses = label(matches, cycles, scores, seed)
        info: dict[str, Any] = {"Matches": len(matches), "Cycles": len(cycles)}
        for side, term in enumerate(self._data.sides):
            source = self._instruments.get(side, "outcomes outside the cycles")
            by = source if isinstance(source, str) else "instrument"
            info[f"Labels of {term.name}"] = f"{by} ({tosses[side]:,} at random)"
        return (self._results or TukeyResults)(self, matches, cycles, info, notes)


def no_four_cycle(matches: MatchMeans, names: list[str]) -> InputError:
    longer = find_cycle(matches.worker, matches.firm) is not None
    return InputError(
        f"The graph has no four-cycle: no two {names[0]} levels share two {names[1]} levels, so "
        "the interaction cannot be estimated. It supports the additive model, TWFE, within each "
        "component, and Seriation as a partial order; see network.identification()."
        + " It has longer cycles, from which network.identified_set() gives the possible values."
        * longer
    )


class TukeyResults(Results):
    """The results of `Tukey.fit`. The productivities are estimated when first asked for.

    Attributes
    ----------
    n_cycles : int
    label_strength : float
        (ΣΔ₂)²/ΣΔ₂², like a first-stage F statistic. Below 10, the Wald interval is unreliable.
    """

    model: Tukey

    def __init__(
        self,
        model: Tukey,
        matches: MatchMeans,
        cycles: Ints,
        info: dict[str, Any],
        notes: list[str],
    ) -> None:
        self._matches, self._cycles = matches, cycles
        self._statistics = statistics = CycleStatistics.of(matches.outcome[cycles])
        self.n_cycles, self.label_strength = len(cycles), statistics.strength
        doubt = None
        if np.isnan(statistics.estimate):
            doubt = (
                "The interaction is NaN: the cycles' contrasts cancel, or their nodes are equal."
            )
        elif self.n_cycles == 1:
            doubt = "With one cycle the interaction has no standard error."
        elif self.label_strength < WEAK_BELOW:
            doubt = (
                f"The labels are weak: their strength is {self.label_strength:.2f}, below "
                f"{WEAK_BELOW:g}. The estimate and its Wald interval are unreliable. Use "
                "conf_int(method='inversion'), and find instruments that rank both sides better."
            )
        if doubt:
            warn(doubt)
        super().__init__(
            model,
            {INTERACTION: statistics.estimate},
            [[statistics.error**2]],
            cov_type="independent matches",
            info=info | {"Label strength": self.label_strength},
            notes=notes + ([doubt] if doubt else []),
        )

    @property
    def cycles(self) -> pd.DataFrame:
        """Each cycle's two workers and two firms, the higher label first, with `delta1` and
        `delta2`."""
        columns = {}
        for term, labels, codes in zip(
            self.model._data.sides, self.model._labels, self._matches.sides
        ):
            for suffix, corner in (("high", 0), ("low", 3)):
                columns[f"{term.name}_{suffix}"] = labels[
                    codes[self._cycles[:, corner]]
                ].to_flat_index()
        return pd.DataFrame(
            columns | {"delta1": self._statistics.delta1, "delta2": self._statistics.delta2}
        )

    def conf_int(
        self,
        alpha: float = 0.05,
        *,
        method: str | None = None,
        term: str | None = None,
        levels: Any = None,
        **options: Any,
    ) -> pd.DataFrame:
        """A confidence set for the interaction, in columns `lower` and `upper`.

        ``"wald"``, the default, needs strong labels. ``"inversion"`` is valid with any labels. It
        may be the whole line, or two rays, which take a row each.
        """
        if term is not None or levels is not None or options:
            raise InputError(
                "Tukey has intervals for the interaction only, by 'wald' or 'inversion'."
            )
        check_choice("method", method or "wald", ("wald", "inversion"))
        if method != "inversion":
            return super().conf_int(alpha)
        pieces = self._statistics.inverted(critical_value(alpha))
        return pd.DataFrame(pieces, [INTERACTION] * len(pieces), ["lower", "upper"])

    def test_modularity(self, method: str = "inversion") -> HypothesisTest:
        """Test that β = 0, so that effects add up.

        ``"inversion"`` is ΣΔ₁/√ΣΔ₁², which keeps its size with any labels. ``"wald"`` is the
        statistic of section 4.2.5, which agrees with it under the null when labels are strong.
        """
        check_choice("method", method, ("inversion", "wald"))
        statistic = self._statistics.score(0.0) if method == "inversion" else self.tvalues.iloc[0]
        return HypothesisTest(
            "there is no interaction", float(statistic), float(two_sided(statistic)), "normal", 1
        )

    def random_labelings(self, draws: int = 10_000, seed: int = 0) -> pd.DataFrame:
        """The `interaction` and the mean gap `mu` = −mean(Δ₂) under random labels (Figure 7)."""
        check_integer("draws", draws, 1)
        return pd.DataFrame(
            dict(zip((INTERACTION, "mu"), self._statistics.relabelled(draws, seed)))
        )

    def plot_labelings(
        self,
        what: str = INTERACTION,
        *,
        draws: int = 10_000,
        seed: int = 0,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot a column of `random_labelings`, with its value under this fit's labels."""
        check_choice("what", what, (INTERACTION, "mu"))
        own = self._statistics.estimate if what == INTERACTION else -self._statistics.delta2.mean()
        values = self.random_labelings(draws, seed)[what].to_numpy()
        trim = 0.025 if what == INTERACTION else 0.0  # a ratio has tails like a Cauchy's
        mark = (own, "with the fitted labels")
        return _plots.distribution(ax, values, what, "random labelings", mark, trim)

    def _profile(self) -> Profile:
        profile = super()._profile()
        facts = {"Cycles": self.n_cycles, "Label strength": self.label_strength}
        if len(controls := self.model.control_params):
            facts["Covariates partialled out"] = len(controls)
        return replace(profile, facts={**profile.facts, **facts})

    @property
    def _problem(self) -> TukeyProblem:
        if np.isnan(beta := self._statistics.estimate):
            raise InputError("The interaction is NaN, so the productivities cannot be estimated.")
        return TukeyProblem(self._matches, beta)

    @cached_property
    def _productivities(self) -> tuple[list[Floats], bool]:
        with showing():
            effects, converged = self._problem.solve()
        if not converged:
            warn(
                f"The productivities had not converged after {MAX_ROUNDS} rounds, and should not "
                "be used. This happens when 1 + βy is near zero, as it often is under weak labels."
            )
        return effects, converged

    @property
    def converged(self) -> bool:
        """Whether the productivities settled. The optimum may still be a local one."""
        return self._productivities[1]

    def _labelled(self, effects: list[Floats]) -> dict[str, pd.Series]:
        return {
            t.name: pd.Series(v, t.levels, name=t.name, copy=True)
            for t, v in zip(self.model._data.sides, effects)
        }

    @property
    def effects(self) -> Mapping[str, pd.Series]:
        """α and ψ. Within each component, ψ has observation-weighted mean zero."""
        return self._labelled(self._productivities[0])

    def additive_bias(self) -> Mapping[str, pd.Series]:
        """What an additive fit of the matches adds to each effect, if this fit is the truth
        (Proposition 7)."""
        return self._labelled(self._problem.additive_bias(self._productivities[0]))

    def _combine(self, alpha: Any, psi: Any) -> Any:
        return alpha + psi + self.params.iloc[0] * alpha * psi

    def _residuals(self) -> Floats:
        rows = (
            effects[term.codes]
            for effects, term in zip(self._productivities[0], self.model._data.sides)
        )
        return self.model.net_endog - self._combine(*rows)

    def predict(self, newdata: Any = None) -> pd.Series:
        """Predict for new rows. NaN, with a warning, for unseen ids and across components."""
        if newdata is None:
            return self.fittedvalues
        rows = self.model.match_rows(newdata)
        known = rows["known"].to_numpy()
        alpha, psi = (
            values[rows[side]] for values, side in zip(self._productivities[0], ("worker", "firm"))
        )
        return pd.Series(
            np.where(known, self._combine(alpha, psi) + rows["controls"], np.nan),
            rows.index,
            name="predicted",
        )

    @recorded
    def variance_components(self) -> VarianceComponents:
        """The plug-in decomposition on the largest connected set, with the interaction βαψ as a
        part of its own. It is not corrected for bias."""
        data = self.model._data
        check_term_names([term.name for term in data.sides], also=INTERACTION)
        sample = select(data, "connected").sample
        keep = sample.mask[data.sample.mask]
        names = [term.name for term in data.sides]
        parts = {
            t.name: effects[t.codes] for effects, t in zip(self._productivities[0], data.sides)
        }
        parts[INTERACTION] = self.params.iloc[0] * parts[names[0]] * parts[names[1]]
        if (controls := data.endog - self.model.net_endog).any():
            parts[CONTROLS] = controls
        weights = None if data.weights is None else data.weights[keep]
        covariance = np.cov([values[keep] for values in parts.values()], aweights=weights, ddof=0)
        rows = {}
        for j, second in enumerate(parts):
            rows[Part(second, second).label] = covariance[j, j]
            rows |= {
                Part(first, second).label: covariance[i, j]
                for i, first in enumerate(list(parts)[:j])
            }
            if j == 1:
                spread = np.sqrt(covariance[0, 0] * covariance[1, 1])
                rows[f"corr({names[0]}, {names[1]})"] = (
                    covariance[0, 1] / spread if spread > 0 else np.nan
                )
        resid, total = (
            variance(self._residuals()[keep], weights),
            variance(data.endog[keep], weights),
        )
        rows |= {
            "var(resid)": resid,
            "remainder": total - covariance.sum() - resid,
            "var(y)": total,
        }
        notes = [
            "These are plug-in figures, not corrected for bias: estimation noise inflates the "
            "variances.",
            f"The parts depend on the normalization, which gives {names[1]} mean zero. The "
            "remainder is twice the covariance of the fit with its residuals.",
        ] + ["The productivities did not converge."] * (not self.converged)
        facts = {"Share of var(interaction)": rows[f"var({INTERACTION})"] / total}
        return VarianceComponents(Table.of_batches([[rows]], ["plugin"], 0), sample, facts, notes)

    def _effect_blocks(self, alpha: float) -> list[Block]:
        def text(method: str) -> str:
            pieces = self.conf_int(alpha, method=method).to_numpy()
            return " and ".join(f"[{number(low)}, {number(high)}]" for low, high in pieces)

        facts = {
            f"{1 - alpha:.0%} {name}": text(method)
            for name, method in (("Wald interval", "wald"), ("set by inversion", "inversion"))
        }
        facts["Test of no interaction, p-value"] = f"{self.test_modularity().pvalue:.3f}"
        blocks = [Block.of_facts(facts)]
        if len(controls := self.model.control_params):
            blocks.append(
                Block.of(
                    controls.to_frame("coef"), "Covariates, partialled out by the additive fit"
                )
            )
        return blocks
