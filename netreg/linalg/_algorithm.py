"""Every choice between exact and random computation.

Both sides estimate the same figure. The exact side has no simulation error, and the random side
reports its own. Under ``algorithm="auto"`` there are two questions:

- `Algorithm.is_exact`: can the core of the Gram matrix be inverted? That gives all leverages and
  traces at once, and its time grows with the cube of the core.
- `Algorithm.affords`: can a sum be taken term by term, with a solve for each term?

The answers depend on the graph and the options alone, and not on the machine or on earlier calls.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from netreg._errors import MAX_DRAWS, check_choice, check_integer
from netreg._streams import Stream, generator
from netreg.linalg._solver import Solver
from netreg.linalg.runtime._lanes import WIDTH
from netreg.linalg.runtime._tasks import Executor

# The spread of fewer batches says too little about the simulation error.
MIN_BATCHES = 4
# The largest dense core that "auto" inverts. It takes 10¹² operations, and 1.6 GB with a sandwich.
MAX_CORE = 10_000
# The same for a call that takes many solves or many fits. Each solve reads the whole inverse, which
# has 72 MB at this size.
MAX_CORE_FOR_MANY_SOLVES = 3_000
# A long, thin core of any size is inverted by bands if the cubes of their widths sum to at most
# this. A sandwich takes about ten products of each band, so that is still less than `MAX_CORE`.
MAX_BAND_WORK = 2e10
# The most work that "auto" does term by term, as solves × the length of their vectors. A network of
# about 30,000 moves is within it, and its exact responses to shocks take 17 seconds of one core.
MAX_WORK = 5e8
# So many solves are always affordable. They cost about as much as the fewest batches of draws.
MAX_SOLVES = 64
# A standard error sums over all pairs of units. That takes two solves for each unit, or about a
# second for a table of this many. Beyond it, random probes add the share `PROBE_ERROR` of error to
# a variance, or less, and so half that to a standard error.
MAX_UNITS_IN_PAIRS, PROBE_ERROR = 3_000, 0.015
# Simulated standard errors take at least so many batches, which leave about 3% of simulation error.
SIMULATED_BATCHES = 36
# A mean over draws is steadier the more rows each draw has, so one batch serves for this many.
ROWS_FOR_ONE_BATCH = 200_000


def batches_for(n_rows: int, most: int) -> int:
    """How many batches a simulated part of a standard error takes. Only its noise depends on it."""
    return min(max(ROWS_FOR_ONE_BATCH // n_rows, 1), most)


@dataclass(frozen=True)
class Algorithm:
    """The user's choice between exact computation and random draws.

    Attributes
    ----------
    name : {"auto", "exact", "projection"}
    draws, seed
        The number of random vectors, and their seed.
    executor
        Where the batches of draws run.
    has_many_solves
        Whether the call takes many solves or many fits, so that "auto" inverts small cores only.
    """

    name: str = "auto"
    draws: int = 200
    seed: int = 0
    executor: Executor = field(default_factory=Executor, compare=False)
    has_many_solves: bool = False

    def __post_init__(self) -> None:
        check_choice("algorithm", self.name, ("auto", "exact", "projection"))
        check_integer("draws", self.draws, 1, MAX_DRAWS)
        check_integer("seed", self.seed, 0)

    def is_exact(self, solver: Solver) -> bool:
        """Whether leverages and traces come from the exact inverse of this Gram matrix."""
        if self.name != "auto":
            return self.name == "exact"
        max_core = MAX_CORE_FOR_MANY_SOLVES if self.has_many_solves else MAX_CORE
        return solver.inverts_within(max_core, MAX_BAND_WORK)

    def affords(self, work: float) -> bool:
        """Whether to take a sum exactly, term by term, in place of a mean over random probes.

        `work` is the number of solves times the length of the vectors that each passes over. The
        answer is always yes under "exact", and always no under "projection".
        """
        return self.name == "exact" or (self.name == "auto" and work <= MAX_WORK)

    def solves_each(self, n_means: int, solver: Solver) -> bool:
        """Whether the bias of a form takes a solve for each of its means, in place of draws.

        A covariance has two means for each group. Iterative solves are too slow for many.
        """
        if 2 * n_means <= MAX_SOLVES:
            return True
        return self.is_exact(solver) and self.affords(2 * n_means * solver.size)

    def sums_over_pairs(self, n_units: int) -> bool:
        """Whether a standard error sums over all pairs of units, in place of taking random probes.

        That work grows with the square of the units, so even "exact" takes probes for many. The
        result then reports their simulation error.
        """
        return n_units <= MAX_UNITS_IN_PAIRS

    def for_many_solves(self) -> "Algorithm":
        return replace(self, has_many_solves=True)

    @property
    def batches(self) -> range:
        """Draws come in batches of `WIDTH`, whose spread measures the simulation error."""
        return range(max(MIN_BATCHES, -(-self.draws // WIDTH)))

    def affordable_batches(self, work: float, least: int) -> range:
        """For batches that each take this much `work`: as many of `batches` as `MAX_WORK` pays for,
        but at least `least`. Their number changes only the simulation error."""
        return range(max(MIN_BATCHES, least, min(len(self.batches), int(MAX_WORK / work))))

    def rng(self, stream: Stream, batch: int) -> np.random.Generator:
        return generator(stream, self.seed, batch)
