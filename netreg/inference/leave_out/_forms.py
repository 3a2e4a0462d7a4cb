"""Quadratic forms in the parameters, and their traces against a covariance matrix."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from netreg._types import Floats
from netreg.linalg.matrices._blocks import compact_matrix, product, subtract_crossed
from netreg.linalg.matrices._gram import Gram
from netreg.linalg.matrices._pattern import Pattern, dot
from netreg.linalg.runtime._threads import together

_BORDER_TOLERANCE = 1e-8


# For covariates that move the parameters by U, each form's effects' rows of ZAU, and its U'AU.
FormBorders: TypeAlias = Sequence[tuple[Floats, Floats]]


@dataclass(frozen=True)
class Bordered:
    """A symmetric matrix: `values` on the effects' pattern, and dense blocks for covariates.

    In place of the blocks, it may have what they give `of_covariates`.
    """

    values: Floats
    cross: Floats | None = None
    corner: Floats | None = None
    traces: Floats | None = None

    def of_covariates(self, borders: FormBorders) -> Floats | float:
        """What the blocks add to the trace of each form."""
        if self.cross is None or self.corner is None or not borders:
            return 0.0 if self.traces is None else self.traces
        return np.array(
            [
                2 * np.einsum("ij,ij->", solved, self.cross) + np.sum(inner * self.corner)
                for solved, inner in borders
            ]
        )


@dataclass(frozen=True)
class Border:
    """Covariates kept in the design, rotated so that `basis`, their part net of the effects, is
    orthonormal. `loadings` (levels × k) are their own effects."""

    basis: Floats
    loadings: Floats


@dataclass(frozen=True)
class Stretch:
    """A long vector that is zero outside one stretch, as most parts of a form are."""

    values: Floats
    start: int
    length: int

    @classmethod
    def of(cls, vector: Floats) -> "Stretch":
        used = vector != 0
        if not used.any():
            return cls(np.empty(0), 0, len(vector))
        start, stop = int(used.argmax()), len(vector) - int(used[::-1].argmax())
        return cls(vector[start:stop].copy(), start, len(vector))

    def equals(self, other: "Stretch") -> bool:
        return self is other or (
            self.start == other.start and np.array_equal(self.values, other.values)
        )

    def full(self) -> Floats:
        return np.pad(self.values, (self.start, self.length - self.start - len(self.values)))

    def dot(self, vector: Floats, skip: int = 0) -> float:
        """The inner product, without the first `skip` entries."""
        values = self.values[max(skip - self.start, 0) :]
        stop = self.start + len(self.values)
        return dot(values, vector[stop - len(values) : stop])


@dataclass(frozen=True)
class QuadraticForm:
    """θ = β'Aβ. For the effects, A is `values` on their pattern, less (left right' + right
    left')/2.

    `cross` and `corner` are its dense blocks for any covariates.
    """

    values: Stretch
    left: Stretch
    right: Stretch
    cross: Floats | None = None
    corner: Floats | None = None

    def evaluate(self, pattern: Pattern, coefs: Floats) -> float:
        """The form at effects `coefs`, with no covariates."""
        raw = pattern.bilinear(self.values.full(), coefs, coefs)
        return raw - self.left.dot(coefs) * self.right.dot(coefs)

    def uncentred_trace(self, pattern: Pattern, matrix: Floats) -> float:
        return self.values.dot(matrix) + self.values.dot(matrix, skip=pattern.size)

    def multiply(self, pattern: Pattern, x: Floats) -> Floats:
        """The effects' block of A times one vector."""
        out = pattern.multiply(self.values.full(), x) if len(self.values.values) else 0 * x
        for end, other in ((self.left, self.right), (self.right, self.left)):
            out[end.start : end.start + len(end.values)] -= other.dot(x) / 2 * end.values
        return out

    def operator(self, pattern: Pattern) -> Callable[[Floats], Floats]:
        """Multiplication of columns by the effects' block of A."""
        matrix, ends = (
            compact_matrix(pattern.matrix(self.values.full())),
            np.column_stack([self.left.full(), self.right.full()]),
        )

        def multiply(x: Floats) -> Floats:
            subtract_crossed(out := product(matrix, x), ends, x)
            return out

        return multiply


def covariance_form(gram: Gram, pieces: Sequence[tuple[Floats, Floats, Floats]]) -> QuadraticForm:
    """The covariance of two readings of the cells, under shares that sum to one.

    Each piece is (shares, u, v), where u and v stand in for the values of the cells' rows.
    """
    rows = gram.rows
    if not any(u.any() and v.any() for _, u, v in pieces):
        zero = Stretch(np.empty(0), 0, rows.size)
        return QuadraticForm(replace(zero, length=gram.pattern.n_values), zero, zero)

    def mean(side: int) -> Stretch:
        parts = [replace(rows, values=piece[side]).transposed_dot(piece[0]) for piece in pieces]
        return Stretch.of(sum(parts[1:], parts[0]))

    parts = [gram.assemble(*piece) for piece in pieces]
    left = mean(1)
    right = left if all(u is v for _, u, v in pieces) else mean(2)
    return QuadraticForm(Stretch.of(sum(parts[1:], parts[0])), left, right)


class Traces:
    """tr(A V[β̂]) for each of several forms, from entries of Z and ZΩZ on the pattern.

    The centring in A and the covariates are of low rank, and take a few solves, done here once.
    """

    def __init__(
        self,
        pattern: Pattern,
        forms: Sequence[QuadraticForm],
        solve: Callable[..., Floats],
        border: Border | None,
        threads: int | None = 1,
    ) -> None:
        self._pattern, self._forms = pattern, forms
        ends = [end for form in forms for end in (form.left, form.right)]
        first = [next(k for k, other in enumerate(ends) if other.equals(end)) for end in ends]

        def centre(k: int) -> Floats:
            end = ends[k].full()
            return solve(end[:, None])[:, 0] if end.any() else end

        def of_border(form: QuadraticForm) -> tuple[Floats, Floats]:
            # An error δ in the covariates' coefficients moves the effects by −loadings δ.
            assert border is not None
            loadings, cross, corner = border.loadings, form.cross, form.corner
            moved = -np.array([form.multiply(pattern, column) for column in loadings.T]).T
            inner = -np.einsum("ij,ik->jk", loadings, moved)
            if cross is not None and corner is not None:
                moved += cross
                both = np.einsum("ij,ik->jk", cross, loadings)
                inner += corner - both - both.T
            if moved.any():
                moved = np.asfortranarray(solve(moved, _BORDER_TOLERANCE))
            return moved, inner

        distinct = sorted(set(first))
        slow = [] if border is None else [partial(of_border, form) for form in forms]
        done = together([*slow, *(partial(centre, k) for k in distinct)], threads)
        found = dict(zip(distinct, done[len(slow) :]))
        self.centres = [(found[a], found[b]) for a, b in zip(first[::2], first[1::2])]
        self.borders: FormBorders = done[: len(slow)]
        self._constants = np.array(
            [-form.left.dot(right) for form, (_, right) in zip(forms, self.centres)]
        )
        if self.borders:
            self._constants += [np.trace(inner) for _, inner in self.borders]
        self._centred = [k for k, pair in enumerate(self.centres) if all(map(np.any, pair))]

    def homoskedastic(self, inverse: Floats) -> Floats:
        """Σ Bᵢᵢ."""
        return self._constants + [
            form.uncentred_trace(self._pattern, inverse) for form in self._forms
        ]

    def general(self, sandwich: Floats) -> Floats:
        """Σ Bᵢᵢσ²ᵢ, or its analogue for clusters, but for the centring and the covariates."""
        return np.array([form.uncentred_trace(self._pattern, sandwich) for form in self._forms])

    def of_centring(self, meat: Floats) -> Floats:
        pattern, out = self._pattern, np.zeros(len(self._forms))
        images: dict[int, Floats] = {}
        for position in self._centred:
            left, right = self.centres[position]
            if id(right) not in images:
                images[id(right)] = pattern.multiply(meat, right)
            out[position] -= dot(left, images[id(right)])
        return out
