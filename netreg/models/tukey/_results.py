"""The results of `Tukey`."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from typing_extensions import Unpack

from netreg._errors import InputError, check_choice, check_integer, warn
from netreg._lookups import ByTerm
from netreg._options import EffectOptions, Ids, TableLike
from netreg._progress import showing
from netreg._types import Floats, Ints
from netreg.base._match_model import MatchModel
from netreg.base._results import Results
from netreg.base._rows import MatchRows, TukeyFit
from netreg.design._selection import select
from netreg.inference.complementarity._interaction import CycleStatistics
from netreg.inference.complementarity._match_means import MatchMeans
from netreg.inference.complementarity._productivities import MAX_ROUNDS, TukeyLoss, tukey_value
from netreg.inference.complementarity._tukey_parts import INTERACTION, tukey_parts
from netreg.inference.regression._hypothesis import HypothesisTest, critical_value, two_sided
from netreg.inference.regression._least_squares import LeastSquares
from netreg.report import _plots
from netreg.report._columns import Profile
from netreg.report._content import Block
from netreg.report._format import number
from netreg.results._variance_components import VarianceComponents, check_term_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

WEAK_BELOW = 10.0


class TukeyResults(Results):
    """The results of `Tukey.fit`. The productivities are estimated when first asked for.

    For a Dask DataFrame, `resid`, `fittedvalues` and the workers' effects are lazy Dask Series.

    Attributes
    ----------
    n_cycles : int
    label_strength : float
        (ΣΔ₂)²/ΣΔ₂², like a first-stage F statistic. Below 10, the Wald interval is unreliable.
    """

    model: MatchModel

    def __init__(
        self,
        model: MatchModel,
        match_rows: MatchRows,
        additive: LeastSquares | None,
        matches: MatchMeans,
        cycles: Ints,
        info: dict[str, Any],
        notes: list[str],
    ) -> None:
        self._match_rows, self._additive = match_rows, additive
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
            self._rows.data.sides, self._match_rows.labels, self._matches.sides
        ):
            for suffix, corner in (("high", 0), ("low", 3)):
                columns[f"{term.name}_{suffix}"] = labels[
                    codes[self._cycles[:, corner]]
                ].to_flat_index()
        return pd.DataFrame(
            columns | {"delta1": self._statistics.delta1, "delta2": self._statistics.delta2}
        )

    def conf_int(  # type: ignore[override]
        self,
        alpha: float = 0.05,
        *,
        method: Literal["wald", "inversion"] | None = None,
        term: str | None = None,
        levels: Ids | None = None,
        **options: Unpack[EffectOptions],
    ) -> pd.DataFrame:
        """A confidence set for the interaction.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        method : {"wald", "inversion"}, optional
            The first, the default, needs strong labels. The second is valid with any labels.
        term, levels, **options
            Refused, since the effects have no intervals.

        Returns
        -------
        DataFrame
            Columns `lower` and `upper`. A set by inversion may be the whole line, or two rays,
            which take a row each.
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

    def test_modularity(self, method: Literal["inversion", "wald"] = "inversion") -> HypothesisTest:
        """Test that β = 0, so that effects add up.

        Parameters
        ----------
        method : {"inversion", "wald"}
            The first is ΣΔ₁/√ΣΔ₁², which keeps its size with any labels. The second is the
            statistic of section 4.2.5, which agrees with it under the null when labels are strong.

        Returns
        -------
        HypothesisTest
        """
        check_choice("method", method, ("inversion", "wald"))
        statistic = self._statistics.score(0.0) if method == "inversion" else self.tvalues.iloc[0]
        return HypothesisTest(
            "there is no interaction", float(statistic), float(two_sided(statistic)), "normal", 1
        )

    def random_labelings(self, draws: int = 10_000, seed: int = 0) -> pd.DataFrame:
        """The estimate under random labels (Figure 7).

        Parameters
        ----------
        draws, seed : int
            How many labelings, and which.

        Returns
        -------
        DataFrame
            The `interaction` and the mean gap `mu` = −mean(Δ₂) of each.
        """
        check_integer("draws", draws, 1)
        return pd.DataFrame(
            dict(zip((INTERACTION, "mu"), self._statistics.relabelled(draws, seed)))
        )

    def plot_labelings(
        self,
        what: Literal["interaction", "mu"] = "interaction",
        *,
        draws: int = 10_000,
        seed: int = 0,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot a column of `random_labelings`, with its value under this fit's labels.

        Parameters
        ----------
        what : {"interaction", "mu"}
        draws, seed : int
            As in `random_labelings`.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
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
    def _loss(self) -> TukeyLoss:
        if np.isnan(beta := self._statistics.estimate):
            raise InputError("The interaction is NaN, so the productivities cannot be estimated.")
        return TukeyLoss(self._matches, beta)

    @cached_property
    def _productivities(self) -> tuple[list[Floats], bool]:
        with showing():
            effects, converged = self._loss.solve()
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

    @property
    def _fit(self) -> TukeyFit:
        return TukeyFit(self._additive, self._productivities[0], self._statistics.estimate)

    @property
    def effects(self) -> Mapping[str, pd.Series]:
        """α and ψ. Within each component, ψ has observation-weighted mean zero."""
        workers, firms = self._rows.data.sides

        def make(name: str) -> pd.Series:
            if name == workers.name:
                return self._match_rows.worker_productivities(self._fit)
            return pd.Series(self._fit.effects[1], firms.levels, name=name, copy=True)

        return ByTerm([workers.name, firms.name], make)

    def additive_bias(self) -> Mapping[str, pd.Series]:
        """What an additive fit of the matches adds to each effect, if this fit is the truth
        (Proposition 7).

        Returns
        -------
        mapping of str to Series
            By term, as `effects` is.
        """
        sides = self._rows.held("additive_bias()").sides
        found = self._loss.additive_bias(self._fit.effects)
        return {t.name: pd.Series(bias, t.levels, name=t.name) for t, bias in zip(sides, found)}

    @property
    def resid(self) -> pd.Series:
        """Unweighted residuals, on the user's index."""
        return self._match_rows.residuals(self._fit)

    @property
    def fittedvalues(self) -> pd.Series:
        """Fitted values, on the user's index."""
        return self._match_rows.fitted_values(self._fit)

    def _residuals(self) -> Floats:
        self._rows.held("The sum of squared residuals of Tukey")
        return self.resid.to_numpy()

    def _predict(self, newdata: TableLike) -> pd.Series:
        rows, fit = self.model.match_rows(newdata), self._fit
        alpha, psi = fit.effects[0][rows["worker"]], fit.effects[1][rows["firm"]]
        return (tukey_value(alpha, psi, fit.beta) + rows["controls"]).rename("predicted")

    def variance_components(self) -> VarianceComponents:
        """The plug-in decomposition on the largest connected set, with the interaction βαψ as a
        part of its own. It is not corrected for bias.

        Returns
        -------
        VarianceComponents
        """
        data, fit = self._rows.held("variance_components() of Tukey"), self._fit
        check_term_names([term.name for term in data.sides], also=INTERACTION)
        sample = select(data, "connected").sample
        keep = sample.mask[data.sample.mask]
        rows = tukey_parts(data, self.model.net_endog, fit.effects, fit.beta, keep)
        notes = [
            "These are plug-in figures, not corrected for bias: estimation noise inflates the "
            "variances.",
            f"The parts depend on the normalization, which gives {data.focal.name} mean zero. The "
            "remainder is twice the covariance of the fit with its residuals.",
        ]
        if not self.converged:
            notes.append("The productivities did not converge.")
        info = {"Share of var(interaction)": rows[f"var({INTERACTION})"] / rows["var(y)"]}
        return self.add_decomposition(
            VarianceComponents.from_table({"plugin": rows}, sample, info=info, notes=notes)
        )

    def _effect_blocks(self, alpha: float) -> list[Block]:
        def text(method: Any) -> str:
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
