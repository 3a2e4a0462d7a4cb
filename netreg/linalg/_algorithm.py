"""The choice between exact and random computation."""

from dataclasses import dataclass, field, replace

import numpy as np

from netreg._errors import check_choice, check_integer
from netreg.linalg._solver import Solver
from netreg.linalg.runtime._lanes import WIDTH
from netreg.linalg.runtime._tasks import Executor

MIN_BATCHES = 4


@dataclass(frozen=True)
class Algorithm:
    """The user's choice between the exact inverse and random draws."""

    name: str = "auto"
    draws: int = 200
    seed: int = 0
    executor: Executor = field(default_factory=Executor, compare=False)
    # Whether the call takes many solves or many fits, so that "auto" is exact on small cores only.
    has_many_solves: bool = False

    def __post_init__(self) -> None:
        check_choice("algorithm", self.name, ("auto", "exact", "projection"))
        check_integer("draws", self.draws, 1)
        check_integer("seed", self.seed, 0)

    def is_exact(self, solver: Solver) -> bool:
        if self.name != "auto":
            return self.name == "exact"
        return solver.exact_is_brisk if self.has_many_solves else solver.exact_is_quick

    def for_many_solves(self) -> "Algorithm":
        return replace(self, has_many_solves=True)

    @property
    def batches(self) -> range:
        """Draws come in batches of `WIDTH`, whose spread measures the error."""
        return range(max(MIN_BATCHES, -(-self.draws // WIDTH)))

    def rng(self, stream: int, batch: int) -> np.random.Generator:
        return np.random.default_rng([int(self.seed), stream, batch])
