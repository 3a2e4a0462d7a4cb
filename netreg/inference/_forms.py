"""Quadratic forms in the parameters, and their traces against a covariance matrix."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from netreg._types import Floats
from netreg.linalg._gram import Gram
from netreg.linalg._pattern import Pattern, dot


@dataclass(frozen=True)
class Bordered:
    """A symmetric matrix: `values` on the effects' pattern, and dense blocks for covariates."""

    values: Floats
    cross: Floats | None = None
    corner: Floats | None = None

    def mix(self, own: float, other: "Bordered", theirs: float) -> "Bordered":
        values = own * self.values
        values += theirs * other.values
        if self.cross is None or self.corner is None or other.cross is None or other.corner is None:
            return Bordered(values)
        return Bordered(
            values,
            own * self.cross + theirs * other.cross,
            own * self.corner + theirs * other.corner,
        )


@dataclass(frozen=True)
class Border:
    """Covariates kept in the design, rotated so that `basis`, their part net of the effects, is
    orthonormal. `loadings` (levels × k) are their own effects."""

    basis: Floats
    loadings: Floats


@dataclass(frozen=True)
class QuadraticForm:
    """θ = β'Aβ, with A = `matrix` − (left right' + right left')/2."""

    matrix: Bordered
    left: Floats
    right: Floats

    def evaluate(self, pattern: Pattern, coefs: Floats) -> float:
        """The form at effects `coefs`, with no covariates."""
        raw = pattern.bilinear(self.matrix.values, coefs, coefs)
        return raw - dot(self.left, coefs) * dot(self.right, coefs)

    def operator(self, pattern: Pattern) -> Callable[[Floats], Floats]:
        """Multiplication of columns by the effects' block of A."""
        matrix, left, right = pattern.matrix(self.matrix.values), self.left, self.right
        return lambda x: matrix @ x - (np.outer(left, right @ x) + np.outer(right, left @ x)) / 2


def covariance_form(gram: Gram, pieces: Sequence[tuple[Floats, Floats, Floats]]) -> QuadraticForm:
    """The covariance of two readings of the cells, under shares that sum to one.

    Each piece is (shares, u, v), where u and v stand in for the values of the cells' rows.
    """
    rows = gram.rows

    def mean(side: int) -> Floats:
        parts = [replace(rows, values=piece[side]).transposed_dot(piece[0]) for piece in pieces]
        return sum(parts[1:], parts[0])

    parts = [gram.assemble(*piece) for piece in pieces]
    left = mean(1)
    right = left if all(u is v for _, u, v in pieces) else mean(2)
    return QuadraticForm(Bordered(sum(parts[1:], parts[0])), left, right)


class Traces:
    """tr(A V[β̂]) for each of several forms, from entries of Z and ZΩZ on the pattern.

    The centring in A and the covariates are of low rank, and take a few solves, done here once.
    """

    def __init__(
        self,
        pattern: Pattern,
        forms: Sequence[QuadraticForm],
        solve: Callable[[Floats], Floats],
        border: Border | None,
    ) -> None:
        self._pattern = pattern
        self._values = [form.matrix.values for form in forms]
        self._centres: list[tuple[Floats, Floats]] = []
        self._borders: list[tuple[Floats, Floats]] = []
        self._constants = np.empty(len(forms))
        solved: list[tuple[Floats, Floats]] = []

        def solve_once(vector: Floats) -> Floats:
            for known, solution in solved:
                if known is vector or np.array_equal(known, vector):
                    return solution
            solved.append((vector, np.ascontiguousarray(solve(vector[:, None])[:, 0])))
            return solved[-1][1]

        for position, form in enumerate(forms):
            self._centres.append((solve_once(form.left), solve_once(form.right)))
            self._constants[position] = -dot(form.left, self._centres[-1][1])
            if border is not None:
                # An error δ in the covariates' coefficients moves the effects by −loadings δ.
                loadings, cross, corner = border.loadings, form.matrix.cross, form.matrix.corner
                moved = -form.operator(pattern)(loadings)
                inner = -loadings.T @ moved
                if cross is not None:
                    moved += cross
                    inner += corner - cross.T @ loadings - loadings.T @ cross
                self._borders.append((solve(moved), inner))
                self._constants[position] += np.trace(inner)

    def homoskedastic(self, inverse: Floats) -> Floats:
        """Σ Bᵢᵢ."""
        return self._constants + [self._pattern.trace(values, inverse) for values in self._values]

    def general(self, meat: Bordered, sandwich: Floats) -> Floats:
        """Σ Bᵢᵢσ²ᵢ, or its analogue for clusters."""
        pattern = self._pattern
        out = np.array([pattern.trace(values, sandwich) for values in self._values])
        out -= [pattern.bilinear(meat.values, left, right) for left, right in self._centres]
        for position, (solved, inner) in enumerate(self._borders):
            out[position] += 2 * np.sum(solved * meat.cross) + np.sum(inner * meat.corner)
        return out
