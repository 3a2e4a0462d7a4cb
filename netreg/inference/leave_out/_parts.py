"""The rows of a variance decomposition: their quadratic forms, and the table that they fill."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain, combinations

import numpy as np

from netreg._caching import cached_property
from netreg._types import Floats
from netreg.design.rows._terms import Term
from netreg.inference.leave_out._design import LeaveOutDesign
from netreg.inference.leave_out._forms import QuadraticForm, covariance_form
from netreg.inference.regression._least_squares import cross_product, mean, variance
from netreg.linalg.matrices._gram import Gram
from netreg.linalg.matrices._grouping import group_sum
from netreg.linalg.runtime._threads import parallel_map

CONTROLS, FITTED = "xb", "all effects and controls"
RESERVED = (CONTROLS, "y", "resid")


@dataclass(frozen=True)
class VariancePart:
    """A variance or a covariance. With `by_level`, each level counts once."""

    first: str
    second: str
    by_level: bool = False

    @property
    def label(self) -> str:
        same = self.first == self.second
        return f"var({self.first})" if same else f"cov({self.first}, {self.second})"


@dataclass(frozen=True)
class VarianceParts:
    """The rows of a table. `additive` says whether they and the residual add up to var(y)."""

    names: tuple[str, ...]
    by_level: bool
    has_controls: bool
    additive: bool

    @classmethod
    def of(cls, terms: Sequence[Term], by_level: bool, has_controls: bool) -> "VarianceParts":
        additive = not by_level and all(term.is_intercept for term in terms)
        return cls(tuple(term.name for term in terms), by_level, has_controls, additive)

    @property
    def pairs(self) -> list[VariancePart]:
        return [VariancePart(a, b) for a, b in combinations(self.names, 2)]

    @property
    def of_effects(self) -> list[VariancePart]:
        return [VariancePart(name, name, self.by_level) for name in self.names] + self.pairs

    @property
    def of_controls(self) -> list[VariancePart]:
        if not self.has_controls:
            return []
        return [VariancePart(CONTROLS, CONTROLS)] + [
            VariancePart(name, CONTROLS) for name in self.names
        ]

    @property
    def needed(self) -> list[VariancePart]:
        """The parts shown, and those that the correlations and the residual need."""
        hidden = [VariancePart(name, name) for name in self.names if self.by_level and self.pairs]
        if not self.additive:
            hidden.append(VariancePart(FITTED, FITTED))
        return self.of_effects + self.of_controls + hidden

    def column(
        self,
        plugin: dict[VariancePart, float],
        bias: dict[VariancePart, float],
        resid: float,
        total: float,
    ) -> dict[str, float]:
        """One column of the table. VarianceParts without a `bias` keep their plug-in value."""
        value = {part: plugin[part] - bias.get(part, 0.0) for part in plugin}
        shown = self.of_effects + self.of_controls
        times = {part: 1 + (part.first != part.second) for part in shown}
        rows = {part.label: value[part] for part in self.of_effects}
        for pair in self.pairs:
            a, b = (
                value[VariancePart(pair.first, pair.first)],
                value[VariancePart(pair.second, pair.second)],
            )
            correlation = value[pair] / np.sqrt(a) / np.sqrt(b) if a > 0 and b > 0 else np.nan
            rows[f"corr({pair.first}, {pair.second})"] = correlation
        rows |= {part.label: value[part] for part in self.of_controls}
        if self.additive:
            rows["var(resid)"] = resid + sum(times[part] * bias.get(part, 0.0) for part in shown)
        else:
            rows["var(resid)"] = resid + bias.get(VariancePart(FITTED, FITTED), 0.0)
            explained = sum(times[part] * value[part] for part in shown)
            rows["remainder"] = total - explained - rows["var(resid)"]
        return rows | {"var(y)": total}


class FormBuilder:
    """Builds the quadratic form of each part, on the pattern of `gram`."""

    def __init__(
        self, design: LeaveOutDesign, gram: Gram, names: Sequence[str], joint: bool
    ) -> None:
        self._design, self._gram, self._joint = design, gram, joint
        layout = design.layout
        weights = layout.absorber.solver.weights
        self._total = float(weights.sum())
        self._share = weights / self._total
        self._readings = {name: layout.readout(name) for name in names} | {FITTED: gram.rows.values}
        further = np.ones(gram.rows.columns.shape[1])
        for name in names:
            further[layout.entries[name]] = 0
        self._readings[CONTROLS] = gram.rows.values * further

    def _variance_pieces(self, part: VariancePart) -> list[tuple[Floats, Floats, Floats]]:
        rows, entries = self._gram.rows, self._design.layout.entries[part.first]
        ends = range(entries.start, entries.stop)  # an edge has two
        readings = [self._readings[part.first]]
        if len(ends) == 2:
            readings = [np.eye(rows.columns.shape[1])[[end]] for end in ends]
        shares = [self._share / len(ends)] * len(ends) if len(ends) == 2 else [self._share]
        if part.by_level:
            mass = sum(group_sum(rows.columns[:, end], self._share, rows.size) for end in ends)
            levels = np.count_nonzero(mass)
            shares = [self._share / np.asarray(mass)[rows.columns[:, end]] / levels for end in ends]
        return list(zip(shares, readings, readings))

    def _reading(self, name: str) -> Floats:
        """In a covariance, an edge term stands for its difference."""
        entries = self._design.layout.entries.get(name)
        if entries is None or entries.stop - entries.start == 1:
            return self._readings[name]
        own = np.zeros(self._gram.rows.columns.shape[1])
        own[entries] = 1
        return self._gram.rows.values * own

    @cached_property
    def _covariates(self) -> tuple[list[Floats], Floats]:
        """Centred, their sums by cell and their cross products, over the total weight."""
        border, absorber = self._design.border, self._design.layout.absorber
        assert border is not None
        columns = np.array([absorber.fitted(g) for g in border.loadings.T])
        columns += border.basis.T
        for column in columns:
            column -= mean(column, absorber.weights)
        sums = [absorber.cell_sums(column) / self._total for column in columns]
        return sums, cross_product(columns.T, absorber.weights) / self._total

    def forms(
        self, parts: Sequence[VariancePart], threads: int | None
    ) -> list[QuadraticForm | None]:
        """Side by side. Those that need the covariates share work, and so stay on one thread."""
        late = [part for part in parts if self._design.border and part.second in (CONTROLS, FITTED)]
        groups = [late, *([part] for part in parts if part not in late)]
        found = parallel_map(lambda group: list(map(self.form, group)), groups, threads=threads)
        by_part = dict(zip(chain(*groups), chain(*found)))
        return [by_part[part] for part in parts]

    def form(self, part: VariancePart) -> QuadraticForm | None:
        """None for a part that involves controls taken as known."""
        if CONTROLS in (part.first, part.second) and not self._joint:
            return None
        if part.first == part.second and part.first not in (CONTROLS, FITTED):
            return covariance_form(self._gram, self._variance_pieces(part))
        u, v = self._reading(part.first), self._reading(part.second)
        form = covariance_form(self._gram, [(self._share, u, v)])
        if self._design.border is None or part.second not in (CONTROLS, FITTED):
            return form
        (sums, products), both = self._covariates, part.first == part.second
        reading = replace(self._gram.rows, values=u)
        cross = np.array([reading.transposed_dot(column) for column in sums]).T
        cross *= 1.0 if both else 0.5
        corner = both * products
        return replace(form, cross=cross, corner=corner)

    def plugin(self, part: VariancePart, form: QuadraticForm | None) -> float:
        design, controls = self._design, self._design.controls
        if part.second != CONTROLS or controls is None:
            assert form is not None
            return form.evaluate(self._gram.pattern, design.coefs)
        absorber = design.layout.absorber
        if part.first == CONTROLS:
            return variance(controls, absorber.weights)
        effect = replace(self._gram.rows, values=self._reading(part.first)).dot(design.coefs)
        return mean(effect[absorber.cell] * controls, absorber.weights)
