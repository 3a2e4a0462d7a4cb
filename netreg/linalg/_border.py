"""Effects with few levels, as a border of the system of the main effects.

With the main effects D and the dummies F of the further terms, the normal equations have the matrix

    [D'WD  D'WF]
    [F'WD  F'WF].

Eliminating the main effects leaves the small Schur complement F̃'WF̃, where F̃ is F net of D. It
takes one solve for each column of F, and gives the further effects, their rank and their null
space. The cells stay those of the main effects, however often the further terms change within them.
"""

from dataclasses import dataclass

import numpy as np

from netreg._types import Floats, Ints
from netreg.linalg._absorber import Absorber
from netreg.linalg._columns import Columns
from netreg.linalg._net_columns import NetColumns
from netreg.linalg.direct._elimination import DEPENDENT


@dataclass(frozen=True)
class Eliminated:
    """F̃, with a `root` such that F̃ @ root is orthonormal, and a basis of its `null` space."""

    net: NetColumns
    root: Floats
    null: Floats

    @classmethod
    def of(cls, net: NetColumns) -> "Eliminated":
        unit = np.where(net.size > 0, net.size, 1)
        _, values, vectors = np.linalg.svd(net.triangle / unit, full_matrices=False)
        kept, directions = values**2 > DEPENDENT, (vectors / unit).T
        return cls(net, directions[:, kept] / values[kept], directions[:, ~kept])


class Border:
    """All the effects of a model: those of an `absorber`, and the `further` columns F.

    Parameters
    ----------
    absorber, further
    at
        Where the columns of F lie among all the effects. The absorber's fill the rest, in order.
    """

    def __init__(
        self, absorber: Absorber, further: Columns | None = None, at: Ints | None = None
    ) -> None:
        self.absorber = absorber
        self.further = Columns.none(len(absorber.cell)) if further is None else further
        self.at: Ints = np.empty(0, int) if at is None else at
        self.width = len(self.at)
        self._eliminated: Eliminated | None = None

    def net_of_main(self, columns: Columns) -> tuple[NetColumns, Eliminated]:
        """F and then these columns, net of the main effects. They share their solves."""
        net = NetColumns.of(self.absorber, Columns.beside([self.further, columns]))
        own = Eliminated.of(net.select(np.arange(self.width)))
        self._eliminated = self._eliminated or own
        return net, own

    @property
    def eliminated(self) -> Eliminated:
        return self._eliminated or self.net_of_main(Columns.none(len(self.absorber.cell)))[1]

    @property
    def rank(self) -> int:
        """How much F adds to the rank of the main effects."""
        return self.eliminated.root.shape[1] if self.width else 0

    def joined(self, main: Floats, further: Floats) -> Floats:
        """Values for the main effects and for F, as one array in the order of all the effects."""
        if not self.width:
            return main
        return np.insert(main, self.at - np.arange(self.width), further, axis=0)

    def absorb(self, vector: Floats) -> Floats:
        """Replace a contiguous vector by its residual, and return all its effects."""
        further = np.empty(0)
        if self.width:
            own = self.eliminated
            further = own.root @ (own.net.transposed_dot(self.absorber.weighted(vector)) @ own.root)
            vector -= self.further.dot(further)
        return self.joined(self.absorber.absorb([vector])[0], further)
