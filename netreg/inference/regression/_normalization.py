"""Pin down the effects, which least squares leaves free to shift, and find those it cannot."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from netreg._errors import InputError, count, warn
from netreg._streams import Stream, generator
from netreg._types import Bools, Floats, Ints
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._terms import Term
from netreg.design.table._values import first_label
from netreg.inference.regression._least_squares import LeastSquares
from netreg.inference.regression._rank import pair_components
from netreg.linalg._border import Border
from netreg.linalg._solver import Solver
from netreg.linalg.matrices._components import connected_components
from netreg.linalg.matrices._grouping import combine_all, group_mean, group_sum

# Entries of a random null vector, in units of 1/√(the level's weight), that count as non-zero.
_MOVES = 1e-7


@dataclass(frozen=True)
class Shift:
    """Within each component, a constant may leave `term` and join `anchor` (an edge has none)."""

    term: Term
    component: Ints
    anchor: Term | None = None
    anchor_component: Ints | None = None


def find_shifts(terms: Sequence[Term]) -> list[Shift]:
    """One shift for each term that has one, in the order in which to apply them."""
    intercepts = [term for term in terms if term.is_intercept]
    shifts = []
    for position, term in reversed(list(enumerate(intercepts))[1:]):
        options = [(earlier, pair_components(earlier, term)) for earlier in intercepts[:position]]
        anchor, (_, anchor_component, component) = max(options, key=lambda option: option[1][0])
        shifts.append(Shift(term, component, anchor, anchor_component))
    edges = [term for term in terms if term.origin is not None]
    shifts += [Shift(edge, connected_components(*edge.ends, edge.size)[1]) for edge in edges]
    return shifts


def _apply(
    effects: Floats, data: CodedRows, shifts: list[Shift], centre: Callable[[Shift, Floats], Floats]
) -> Floats:
    effects, columns = effects.copy(), data.layout.columns
    for shift in shifts:
        own = effects[columns[shift.term.name]]
        constant = centre(shift, own)
        own -= constant[shift.component]
        if shift.anchor is not None:
            effects[columns[shift.anchor.name]] += constant[shift.anchor_component]
    return effects


def _median(shift: Shift, values: Floats) -> Floats:
    return pd.Series(values).groupby(shift.component).median().to_numpy()


def _bordered_null_vector(border: Border) -> tuple[Floats, Floats]:
    """A random null vector of the main effects, plus one of the border less its loadings. Also the
    diagonal of the Gram matrix. As in `Solver.null_vector`, entries are at most about 1/√diagonal.
    """
    solver, own, random = border.absorber.solver, border.eliminated, generator(Stream.NULL_SPACE)
    if solver.signs is None:
        main = solver.null_vector
    else:
        found, component = solver.components()
        volume = group_sum(component, solver.diagonal, found)
        main = solver.signs * (random.uniform(1, 2, found) / np.sqrt(volume))[component]
    further = own.null @ random.uniform(1, 2, own.null.shape[1])
    direction = border.joined(main - own.net.dot(further)[1], further)
    return direction, border.joined(solver.diagonal, own.net.size**2)


def null_direction(data: CodedRows, solver: Solver | None = None) -> tuple[Floats, Floats]:
    """A generic change of the effects that leaves the fit alone, and what counts as zero in it."""
    if solver is None and data.border.width:
        direction, diagonal = _bordered_null_vector(data.border)
    else:
        solver = solver or data.layout.absorber.solver
        if solver.signs is not None:
            return solver.signs * (1.0 + solver.components()[1]), np.full(solver.size, _MOVES)
        direction, diagonal = solver.null_vector, solver.diagonal
    tolerance = _MOVES / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    basis = data.layout.basis
    if basis is None:
        return direction, tolerance
    return basis @ direction, abs(basis) @ tolerance


class Normalization:
    """Every term but the first has mean zero within components, and the first has the level.

    `free` marks the levels that can still move when the typical level of each component is held
    fixed. They are not identified, and take no part in the means.

    Under a penalty, only some `terms` may shift, and its `solver` says what else is free.
    """

    def __init__(
        self, data: CodedRows, terms: Sequence[Term] | None = None, solver: Solver | None = None
    ) -> None:
        self.data, self.shifts = data, find_shifts(data.terms if terms is None else terms)
        self.free: Bools = np.zeros(data.layout.size, bool)
        if not data.layout.is_laplacian or solver is not None:
            direction, tolerance = null_direction(data, solver)
            self.free = np.abs(_apply(direction, data, self.shifts, _median)) > tolerance

    def raw(self, fit: LeastSquares) -> Floats:
        """All effects, side by side, in whichever normalization the solver left them."""
        layout = self.data.layout
        effects = layout.to_effects(fit.coefs).copy()
        for term in [term for term in self.data.terms if term.is_intercept][:1]:
            effects[layout.columns[term.name]] += fit.level
        return effects

    def effects(self, fit: LeastSquares) -> Floats:
        """All effects, side by side, with an arbitrary value where one is not identified."""
        return self.apply(self.raw(fit))

    def weights(self, term: Term, normalize: str = "weighted") -> Floats:
        """The weight of each level in the mean that is set to zero."""
        weights = term.totals(self.data.weights) if normalize == "weighted" else np.ones(term.size)
        return np.where(self.free[self.data.layout.columns[term.name]], 0.0, weights)

    def apply(self, effects: Floats, normalize: str = "weighted") -> Floats:
        def centre(shift: Shift, values: Floats) -> Floats:
            weights = self.weights(shift.term, normalize)
            return group_mean(shift.component, values, weights, int(shift.component.max()) + 1)

        return _apply(effects, self.data, self.shifts, centre)

    def transposed(self, columns: sparse.csc_array) -> sparse.csc_array:
        """Turn weights on the normalized effects into weights on the raw ones."""
        layout = self.data.layout

        def by_component(term: Term, component: Ints, values: Floats) -> sparse.csc_array:
            rows = layout.columns[term.name].start + np.arange(term.size)
            shape = (columns.shape[0], int(component.max()) + 1)
            return sparse.csc_array((values, (rows, component)), shape=shape)

        for shift in reversed(self.shifts):
            weights = self.weights(shift.term)
            totals = group_sum(shift.component, weights, int(shift.component.max()) + 1)
            shares = weights / np.where(totals > 0, totals, 1)[shift.component]
            moved = by_component(shift.term, shift.component, np.ones(shift.term.size))
            if shift.anchor is not None and shift.anchor_component is not None:
                moved -= by_component(
                    shift.anchor, shift.anchor_component, np.ones(shift.anchor.size)
                )
            columns = columns - by_component(shift.term, shift.component, shares) @ (
                moved.T @ columns
            )
        return sparse.csc_array(columns)

    def groups(self, term: Term) -> Ints:
        """Codes that levels share when the normalization moves them by the same amount."""
        labels: list[Ints] = [np.zeros(term.size, np.int32)]
        labels += [shift.component for shift in self.shifts if shift.term is term]
        labels += [
            s.anchor_component
            for s in self.shifts
            if s.anchor is term and s.anchor_component is not None
        ]
        return combine_all(labels, 1)[0]

    def series(self, effects: Floats, term: Term) -> pd.Series:
        """One term's share of `effects`, with NaN where it is not identified."""
        own = self.data.layout.columns[term.name]
        free = self.free[own]
        if free.any():
            warn(
                f"{count(int(free.sum()), 'effect')} of {term.name!r}, such as that of "
                f"{first_label(free, term.levels)}, cannot be told apart from other terms, and are "
                "NaN."
            )
        return pd.Series(np.where(free, np.nan, effects[own]), term.levels, name=term.name)

    def frame(
        self, effect: pd.Series, term: Term, reference: object, nobs: Ints, normalize: str
    ) -> pd.DataFrame:
        """A term's effects beside each level's component and rows, relative to any `reference`."""
        component = self.components(term)
        if reference is not None:
            at = np.unique(term.positions(reference))
            if np.ptp(component[at]):
                raise InputError(
                    f"The reference levels of {term.name!r} lie in several components, which "
                    "cannot be compared. get_effects() gives each level's component."
                )
            if (apart := component != component[at[0]]).any():
                warn(
                    f"{count(int(apart.sum()), 'level')} of {term.name!r}, such as "
                    f"{first_label(apart, term.levels)}, lie in another component than the "
                    f"reference {term.levels[at[:1]].tolist()[0]!r}, and are NaN."
                )
            weights = term.totals(self.data.weights)[at] if normalize == "weighted" else None
            centre = effect.iloc[at[0]] if len(at) == 1 else np.average(effect.iloc[at], 0, weights)
            effect = (effect - centre).mask(apart)
        return pd.DataFrame({"effect": effect, "component": component, "nobs": nobs})

    def components(self, term: Term) -> Ints:
        """The component within which each level can be compared with others."""
        for shift in reversed(self.shifts):
            if shift.term is term:
                return shift.component
        for shift in reversed(self.shifts):
            if shift.anchor is term and shift.anchor_component is not None:
                return shift.anchor_component
        return np.zeros(term.size, np.int32)
