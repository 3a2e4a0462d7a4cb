"""Leave-out error variances for independent units: rows, or matches collapsed to rows."""

from dataclasses import dataclass, field, replace

import numpy as np

from netreg._caching import cached_property
from netreg._types import Floats, Ints
from netreg.inference.leave_out._forms import Bordered, FormBorders
from netreg.linalg.matrices._gram import Gram
from netreg.linalg.matrices._grouping import compact, group_sum, take
from netreg.linalg.randomized._leverage import SATURATED, solved_entries
from netreg.linalg.randomized._projection import RandomInverse

_NO_CHANGE = 1e-12


@dataclass(frozen=True)
class RowNoise:
    """Ω = Σ wᵢσ̂²ᵢ xᵢxᵢ', with σ̂²ᵢ = wᵢ(yᵢ − ȳ)eᵢ/(1 − Pᵢᵢ): KSS (1).

    Attributes
    ----------
    cell, weight, score
        For each unit, its row of the design, wᵢ, and wᵢ²(yᵢ − ȳ)eᵢ.
    known
        For each cell, Σ wᵢσ̂²ᵢ over rows whose leverage needs no solver.
    basis
        The units' orthonormal covariates, if these stay in the design.
    pinned, pinned_values
        Cells whose x'Zx has been solved for, because its estimate was too rough.
    reads
        Forms × units: what the covariates add to each Bᵢᵢ, if no more is wanted of their blocks.
    """

    gram: Gram
    cell: Ints
    weight: Floats | float
    score: Floats
    known: Floats | float = 0.0
    basis: Floats | None = None
    pinned: Ints = field(default_factory=lambda: np.empty(0, int))
    pinned_values: Floats = field(default_factory=lambda: np.empty(0))
    reads: Floats | None = None

    @cached_property
    def _of_covariates(self) -> Floats:
        assert self.basis is not None
        return np.einsum("ij,ij->i", self.basis, self.basis)

    def leverages(self, inverse: Floats) -> Floats:
        by_cell = self.gram.quadratic(inverse)
        by_cell[self.pinned] = self.pinned_values
        out = by_cell[self.cell]
        if self.basis is not None:
            out += self._of_covariates
        out *= self.weight
        return out

    def pin(self, inverse: Floats, pessimistic: Floats, random: RandomInverse) -> "RowNoise":
        worst = self.leverages(pessimistic)
        if not (fragile := worst >= 1 - SATURATED).any():
            return self
        fragile &= worst - self.leverages(inverse) > SATURATED
        cells = np.unique(self.cell[fragile])
        values = solved_entries(self.gram.rows, cells, cells, random)
        return replace(self, pinned=cells, pinned_values=values)

    def varying(self, inverse: Floats, pessimistic: Floats, borders: FormBorders) -> "RowNoise":
        """The units whose leverages depend on the draws, which a stayer's does not. All of them,
        if a copy would save too little work for its memory."""
        units = np.flatnonzero(self.leverages(pessimistic) - self.leverages(inverse) > _NO_CHANGE)
        cell, used = compact(self.cell[units], len(self.gram.rows))
        if 2 * len(used) > len(self.gram.rows):
            return self
        weight = self.weight[units] if isinstance(self.weight, np.ndarray) else self.weight
        basis = None if self.basis is None else self.basis.T[:, units].copy().T
        some = RowNoise(self.gram.take(used), cell, weight, self.score[units], basis=basis)
        return some if basis is None or not borders else replace(some, reads=some._reads(borders))

    def _reads(self, borders: FormBorders) -> Floats:
        assert self.basis is not None
        reads = np.zeros((len(borders), len(self.cell)))
        for out, (solved, inner) in zip(reads, borders):
            for column, moved, own in zip(self.basis.T, solved.T, inner):
                along = take(self.gram.rows.dot(moved), self.cell)
                out += column * (2 * along + np.einsum("ik,k->i", self.basis, own))
        return reads

    def meat(self, inverse: Floats) -> Bordered:
        variances = self.score / (1 - self.leverages(inverse))
        rows = self.gram.rows
        values = self.gram.assemble(group_sum(self.cell, variances, len(rows)) + self.known)
        if self.basis is None:
            return Bordered(values)
        if self.reads is not None:
            return Bordered(values, traces=np.einsum("fi,i->f", self.reads, variances))
        cross, corner = np.empty((self.basis.shape[1], rows.size)), []
        for column, out in zip(self.basis.T, cross):
            scaled = column * variances
            out[:] = rows.transposed_dot(group_sum(self.cell, scaled, len(rows)))
            corner.append(np.einsum("i,ik->k", scaled, self.basis))
        return Bordered(values, cross.T, np.array(corner))
