"""The results of `Tukey`."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from typing_extensions import Unpack

from netreg._boundary import public
from netreg._errors import (
    MAX_REPEATS,
    Doubt,
    InputError,
    check_choice,
    check_integer,
    collecting,
    warn,
)
from netreg._lookups import ByTerm
from netreg._options import ColumnOrValues, EffectOptions, Hypothesis, Ids, TableLike
from netreg._progress import showing
from netreg._quantities import OUTCOME, Quantity
from netreg._streams import published_generator
from netreg._types import Floats
from netreg.base._arguments import kept_options
from netreg.base._match_model import MatchModel
from netreg.base._model import rows_of
from netreg.base._results import PREDICTING, Results
from netreg.base._rows import MatchRows, TukeyFit
from netreg.base._target import behind_target, read_target, target_facts
from netreg.design.arguments._new_rows import code_new_rows
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._support import RowSets, covariate_sets
from netreg.design.selection._selection import select
from netreg.inference.complementarity._interaction import CycleStatistics
from netreg.inference.complementarity._match_means import MatchMeans, net_outcome, new_row_controls
from netreg.inference.complementarity._moment import Moment
from netreg.inference.complementarity._productivities import (
    MAX_ROUNDS,
    TukeyLoss,
    mean_partners,
    tukey_value,
)
from netreg.inference.complementarity._tukey_parts import INTERACTION, tukey_parts
from netreg.inference.regression._coefficient_tests import Restriction
from netreg.inference.regression._hypothesis import (
    HypothesisTest,
    critical_value,
    two_sided,
)
from netreg.inference.regression._least_squares import LeastSquares
from netreg.models.tukey._findings import AT_THE_MEAN, Findings, moment_row
from netreg.report import _plots
from netreg.report._canvas import worded
from netreg.report._columns import Profile
from netreg.report._content import Block, each_its_own
from netreg.report._counts import ALL_FIGURES
from netreg.report._disclosure import Disclosure, refuse_under_rule
from netreg.report._format import Numbers
from netreg.results._backing import FindSets
from netreg.results._figures import Call, Figures
from netreg.results._variance_components import VarianceComponents, check_term_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_UNSETTLED = (
    f"The productivities had not converged after {MAX_ROUNDS} rounds, and should not be used. This "
    "happens when 1 + βy is near zero, as it often is under weak labels."
)
_LEVEL = (
    "The outcome has mean {:.3g}, on which the interaction depends: read it at the mean. Its test "
    "and interval are by inversion."
)


def _rows_of_matches(
    name: str, workers: pd.Index, firms: pd.Index, data: CodedRows
) -> Iterator[RowSets]:
    first, second = data.sides
    own = first.levels.get_indexer(workers), second.levels.get_indexer(firms)
    pairs = (own[0] * second.size + own[1])[(own[0] >= 0) & (own[1] >= 0)]
    yield RowSets.of(
        name, data, np.isin(first.codes.astype(np.int64) * second.size + second.codes, pairs)
    )


@public
class TukeyResults(Results):
    """The results of `Tukey.fit`. The productivities are estimated when first asked for.

    For a Dask DataFrame, `resid`, `fittedvalues` and the workers' effects are lazy Dask Series.

    Attributes
    ----------
    n_cycles : int
    label_strength : float
        (ΣΔ₂)²/ΣΔ₂² of the centred outcome, like a first-stage F statistic. Below 10, the estimate
        and its standard error are unreliable.
    interaction_at_mean : float
        β for the outcome less its mean, which no change of level moves.
    """

    model: MatchModel

    def __init__(
        self,
        model: MatchModel,
        match_rows: MatchRows,
        additive: LeastSquares | None,
        findings: Findings,
        info: dict[str, Any],
        notes: list[str],
    ) -> None:
        self._match_rows, self._findings = match_rows, findings
        self._additive, self._level = (
            findings.chosen.controls or additive,
            findings.estimators.level,
        )
        self._cycles, self._moment, names = (
            findings.cycles,
            findings.moment,
            [term.name for term in rows_of(model).data.sides],
        )
        self.n_cycles, self.label_strength = findings.counts[0], findings.centred.strength
        self.interaction_at_mean = findings.centred.estimate
        if doubt := findings.doubt(names):
            warn(doubt)
            notes = [*notes, doubt]
        elif not findings.is_wald_sound:
            notes = [*notes, _LEVEL.format(self._level)]
        counts = {f"Levels of {name} on cycles": n for name, n in zip(names, findings.counts[1:])}
        super().__init__(
            model,
            {INTERACTION: self._moment.estimate},
            [[self._moment.error**2]],
            cov_type="independent matches",
            info=info | {"Cycles": self.n_cycles, **counts, "Label strength": self.label_strength},
            notes=notes,
        )

    @cached_property
    def _matches(self) -> MatchMeans:
        """Net of this fit's controls, and centred."""
        if self._findings.chosen.controls is None:
            return self._findings.estimators.matches
        return self._match_rows.means(self._additive).shifted(-self._level)

    @cached_property
    def _statistics(self) -> CycleStatistics:
        return CycleStatistics.of(self._matches.outcome[self._cycles] + self._level)

    @property
    def pvalues(self) -> pd.Series:
        """Wald's where that is sound, and otherwise that of `test_modularity`."""
        if self._findings.is_wald_sound:
            return super().pvalues
        return pd.Series(self.test_modularity().pvalue, self.params.index)

    def _warn_of_wald(self) -> None:
        if not self._findings.is_wald_sound:
            cause = (
                "The labels are weak" if self._findings.is_weak else "The outcome is not centred"
            )
            warn(f"{cause}, which spoils Wald's test and interval. Use method='inversion'.")

    def _restriction(self, hypothesis: Hypothesis) -> Restriction:
        self._warn_of_wald()
        return super()._restriction(hypothesis)

    def _coefficient_table(self, alpha: float) -> pd.DataFrame:
        table = super()._coefficient_table(alpha)
        if not self._findings.is_wald_sound:
            pieces = self._moment.inverted(critical_value(alpha))
            table.iloc[0, [2, 4, 5]] = self._moment.score(0.0), pieces[0][0], pieces[-1][1]
        return table

    @property
    def control_params(self) -> pd.Series:
        """The coefficients of the covariates, as estimated with the interaction."""
        params = np.empty(0) if self._additive is None else self._additive.params
        return pd.Series(params, self.model.control_params.index, dtype=float, copy=True)

    def interaction_table(self, alpha: float = 0.05) -> pd.DataFrame:
        """The interaction at the mean outcome, by each estimator that the data allow.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        DataFrame
            Rows `packed`, `pooled` and `score`. The bounds and the p-value are by inversion, and
            hold whatever the labels' `strength`. Two rays are given as the whole line.
        """
        with showing():
            return self._findings.table(alpha)

    def plot_interaction(
        self,
        alpha: float = 0.1,
        *,
        seed: int = 0,
        labels: Mapping[str, str] | None = None,
        disclosure: bool | Disclosure = False,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot `interaction_table`, beside the packed estimate under random labels (Figure 6).

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        seed : int
            Of the random labels.
        labels, disclosure
            As in `Results.plot_coefficients`.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        refuse_under_rule(disclosure, "estimates that no table lists")
        table, outcomes = self.interaction_table(alpha), self._matches.outcome[self._cycles]
        swap = published_generator(seed).random((len(outcomes), 1)) < 0.5
        relabelled = CycleStatistics.of(np.where(swap, np.roll(outcomes, 2, axis=1), outcomes))
        table.loc["random labels"] = pd.Series(moment_row(relabelled.moment, alpha))
        name = f"interaction at the mean, with its {1 - alpha:.0%} set"
        return worded(_plots.intervals(ax, table[["estimate", "lower", "upper"]], name), labels)

    @property
    def cycles(self) -> pd.DataFrame:
        """Each packed cycle's two workers and two firms, the higher label first, with `delta1` and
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
        method: Literal["wald", "inversion", "score"] | None = None,
        term: str | None = None,
        levels: Ids | None = None,
        **options: Unpack[EffectOptions],
    ) -> pd.DataFrame:
        """A confidence set for the interaction.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        method : {"wald", "inversion", "score"}, optional
            The first, the default, needs strong labels and an outcome with mean near zero. The
            second needs neither. The third inverts the score test, to first order in β.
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
        check_choice("method", method or "wald", ("wald", "inversion", "score"))
        if method in (None, "wald"):
            self._warn_of_wald()
            return super().conf_int(alpha)
        pieces = self._moment_of(method).inverted(critical_value(alpha))
        return pd.DataFrame(pieces, [INTERACTION] * len(pieces), ["lower", "upper"])

    def _moment_of(self, method: str | None) -> Moment:
        if method != "score":
            return self._moment
        with showing():
            return self._findings.estimators.score.moment.shifted(self._level)

    def test_modularity(
        self, method: Literal["inversion", "wald", "score"] = "inversion"
    ) -> HypothesisTest:
        """Test that β = 0, so that effects add up.

        Parameters
        ----------
        method : {"inversion", "wald", "score"}
            The first is ΣΔ₁/√ΣΔ₁², which keeps its size with any labels. The second is the
            statistic of section 4.2.5, which agrees with it under the null when labels are strong.
            The third adds the product of the two sides' labels to the additive model, with
            leave-out errors. It uses every mover, and has the most power.

        Returns
        -------
        HypothesisTest
        """
        check_choice("method", method, ("inversion", "wald", "score"))
        if method == "wald":
            self._warn_of_wald()
        statistic = self.tvalues.iloc[0] if method == "wald" else self._moment_of(method).score(0.0)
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
        check_integer("draws", draws, 1, MAX_REPEATS)
        return pd.DataFrame(
            dict(zip((INTERACTION, "mu"), self._statistics.relabelled(draws, seed)))
        )

    def plot_labelings(
        self,
        what: Literal["interaction", "mu"] = "interaction",
        *,
        draws: int = 10_000,
        seed: int = 0,
        labels: Mapping[str, str] | None = None,
        disclosure: bool | Disclosure = False,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot a column of `random_labelings`, with its value under this fit's labels.

        Parameters
        ----------
        what : {"interaction", "mu"}
        draws, seed : int
            As in `random_labelings`.
        labels, disclosure
            As in `Results.plot_coefficients`.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        refuse_under_rule(disclosure, "draws that no table lists")
        check_choice("what", what, (INTERACTION, "mu"))
        packed = self._findings.packed.moment.shifted(self._level)
        own = packed.estimate if what == INTERACTION else -self._statistics.delta2.mean()
        values = self.random_labelings(draws, seed)[what].to_numpy()
        trim = 0.025 if what == INTERACTION else 0.0  # a ratio has tails like a Cauchy's
        mark = (own, "with the fitted labels")
        return worded(_plots.distribution(ax, values, what, "random labelings", mark, trim), labels)

    def _cycle_rows(self, name: str) -> FindSets:
        """The rows of the matches on the packed cycles, which are the fewest of any estimator."""
        ends = (codes[self._cycles].ravel() for codes in self._matches.sides)
        return partial(
            _rows_of_matches, name, *(own[at] for own, at in zip(self._match_rows.labels, ends))
        )

    def _coefficient_sets(self) -> list[FindSets]:
        return [covariate_sets, self._cycle_rows(INTERACTION), self._cycle_rows(ALL_FIGURES)]

    _saved_attributes = ("control_params", "converged")
    _saved_calls = (
        ("interaction_table", {}),
        *(("test_modularity", {"method": name}) for name in ("inversion", "wald", "score")),
        *(("conf_int", {"method": name}) for name in ("inversion", "wald", "score")),
    )

    def _profile(self) -> Profile:
        profile = super()._profile()
        facts: dict[str, Any] = {"Cycles": self.n_cycles, "Label strength": self.label_strength}
        facts[AT_THE_MEAN] = self.interaction_at_mean
        facts["Test of no interaction, p-value"] = Numbers.p_value(self.test_modularity().pvalue)
        if len(controls := self.control_params):
            facts["Covariates partialled out"] = len(controls)
        return replace(profile, facts={**profile.facts, **facts})

    @property
    def _loss(self) -> TukeyLoss:
        if np.isnan(beta := self.interaction_at_mean) or np.isnan(self._moment.estimate):
            raise InputError("The interaction is NaN, so the productivities cannot be estimated.")
        return TukeyLoss(self._matches, beta)

    @cached_property
    def _productivities(self) -> tuple[list[Floats], bool]:
        with showing():
            effects, converged = self._loss.solve()
        if not converged:
            warn(_UNSETTLED)
        return effects, converged

    @property
    def converged(self) -> bool:
        """Whether the productivities settled. The optimum may still be a local one."""
        return self._productivities[1]

    @property
    def _fit(self) -> TukeyFit:
        (alpha, psi), level = self._productivities[0], self._level
        effects = [alpha + level, psi * (1 - self.interaction_at_mean * level)]
        return TukeyFit(self._additive, effects, self._moment.estimate)

    @cached_property
    def _weighted_alpha(self) -> Floats:
        """With the right means by weight, where one worker stands for a firm's stayers."""
        loss = TukeyLoss(self._matches.by_weight, self.interaction_at_mean)
        return loss.best(0, self._productivities[0]) + self._level

    @cached_property
    def _slopes(self) -> Floats:
        """By firm, how the outcome of the mean worker rises with its ψ."""
        return 1 + self._moment.estimate * mean_partners(self._matches, self._weighted_alpha)

    @property
    def effects(self) -> Mapping[str, pd.Series]:
        """α and ψ. Within each component, ψ has observation-weighted mean zero.

        Its scale, and even its sign, depend on the level of the outcome: see `effects_at_mean`.
        """
        workers, firms = self._rows.data.sides

        def make(name: str) -> pd.Series:
            if name == workers.name:
                return self._match_rows.worker_productivities(self._fit)
            if (self._slopes < 0).mean() > 0.5:
                warn(
                    f"At this level of the outcome the effects of {name} run backwards: the mean "
                    f"{workers.name} gets less where they are higher. Use effects_at_mean."
                )
            return pd.Series(self._fit.effects[1], firms.levels, name=name, copy=True)

        return ByTerm([workers.name, firms.name], make)

    @property
    def effects_at_mean(self) -> Mapping[str, pd.Series]:
        """Each level's outcome with the mean partner, less the mean. No shift moves it."""
        (workers, firms), matches = self._rows.data.sides, self._matches

        def make(name: str) -> pd.Series:
            alpha, psi = self._weighted_alpha, self._fit.effects[1]
            if name == workers.name:
                mean = np.average(alpha[matches.worker], weights=matches.weight)
                return self._match_rows.worker_productivities(self._fit) - mean
            return pd.Series(psi * self._slopes, firms.levels, name=name)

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
        found = TukeyLoss(self._matches, self._fit.beta).additive_bias(self._fit.effects)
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
        data, fit = self._rows.held(*PREDICTING), self._fit
        rows = code_new_rows(data, newdata)
        alpha, psi = (values[term.codes] for values, term in zip(fit.effects, rows.terms))
        value = tukey_value(alpha, psi, fit.beta) + new_row_controls(data, self._additive, rows)
        return pd.Series(value, rows.index, name="predicted")

    def variance_components(
        self, *, target_weights: ColumnOrValues | None = None
    ) -> VarianceComponents:
        """The decomposition of `effects_at_mean` on the largest connected set, with their
        interaction as a part of its own.

        The `leave_out` column corrects it for noise, in the model linearized at its fit.

        Parameters
        ----------
        target_weights : str or array_like, optional
            How much each row counts in the variances and covariances. Neither the fit nor the mean
            partner changes.

        Returns
        -------
        VarianceComponents
        """
        data, loss = self._rows.held("variance_components() of Tukey"), self._loss
        check_term_names([term.name for term in data.sides], also=INTERACTION)
        sample, net = select(data, "connected").sample, net_outcome(data, self._additive)
        keep, (effects, converged) = sample.mask[data.sample.mask], self._productivities
        target = read_target(self._rows, target_weights, sample)
        counted = None if target is None else target[data.sample.mask]
        with showing():
            table = tukey_parts(data, net, loss, effects, keep, converged, counted)
        notes = [
            "The effects are those with the mean partner, and the interaction is taken as known. "
            "The remainder is twice the covariance of the fit with its residuals."
        ]
        share = "Share of var(interaction)"
        built = [*(row.label for row in table.rows if row != Quantity.var(OUTCOME)), share]
        if doubt := self._findings.doubt([term.name for term in data.sides]):
            notes.append(Doubt(doubt, built, doubt.withholds))
        if not converged:
            notes.append(Doubt(_UNSETTLED, built, withholds=True))
        last = dict(zip(table.rows, table.values[:, -1]))
        facts = {share: last[Quantity.var(INTERACTION)] / last[Quantity.var(OUTCOME)]}
        figures = Figures.of(
            table,
            sample,
            facts | target_facts(target_weights, target, sample),
            notes=notes,
            backing=self._backing(sample, self._cycle_rows(ALL_FIGURES), *behind_target(target)),
        )
        given = kept_options(self._rows, {"target_weights": target_weights})
        call = Call.of(TukeyResults.variance_components, **given)
        return VarianceComponents(self._log.add(figures, call))

    def _effect_blocks(self, alpha: float) -> list[Block]:
        facts: dict[str, str] = {
            f"{1 - alpha:.0%} set by inversion": Numbers.intervals(
                self._moment.inverted(critical_value(alpha))
            )
        }
        if self._findings.is_wald_sound:
            facts[f"{1 - alpha:.0%} Wald interval"] = Numbers.intervals(
                self._param_bounds(alpha).to_numpy()
            )
        facts["Test of no interaction, p-value"] = Numbers.p_value(self.test_modularity().pvalue)
        title = f"Interaction at the mean outcome, with {1 - alpha:.0%} sets by inversion"
        with collecting():  # a summary says in its facts what the table would warn of
            table = self.interaction_table(alpha)
        if "pooled" not in table.index:
            facts["Pooled estimator"] = "not run, as it is slow here"
        blocks = [Block.of_facts(facts), Block(table, title)]
        if len(controls := self.control_params):
            blocks.append(
                Block(
                    controls.to_frame("coef"), "Covariates", rests_on=each_its_own(controls.index)
                )
            )
        return blocks
