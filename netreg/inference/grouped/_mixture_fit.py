"""Fit the mixture from several starts, judge the result, and bootstrap it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from netreg._errors import Doubt
from netreg._streams import published_generator
from netreg._types import Floats, Ints
from netreg.inference.grouped._careers import SpellTable
from netreg.inference.grouped._mixture import (
    VARIANCE_FLOOR,
    Climb,
    Mixture,
    MixtureData,
    Observed,
    climb,
    in_order,
    simulated,
)
from netreg.inference.grouped._mixture_moments import Population
from netreg.linalg.runtime._threads import parallel_map

# Starts within this of the best log-likelihood are rivals. They disagree if var(firm) or the
# covariance differs by the second number, as a share of var(firm).
_RIVALS, _APART = 5.0, 0.15
# Variances at their floor matter if they hold this share of the movers.
_COLLAPSED = 0.01


@dataclass(frozen=True)
class MixtureOptions:
    types: int
    constraints: frozenset[str]
    tolerance: float
    steps: int

    def run(self, data: Observed, start: Mixture) -> Climb:
        return climb(data, start, self.constraints, self.tolerance, self.steps)


class MixtureFit:
    """The best of the starts. `path` is its log-likelihood, in the outcome's own units."""

    def __init__(
        self,
        spells: SpellTable,
        classes: Ints,
        options: MixtureOptions,
        starts: int,
        seed: int,
        names: list[str],
    ) -> None:
        self.data = data = MixtureData(spells, classes)
        self.options, self.names, self.n_moves = options, names, len(spells.origin)

        def one_start(number: int) -> Climb:
            rng = published_generator(seed, number) if number else None
            return options.run(data.moves, data.start(options.types, rng))

        climbs = sorted(parallel_map(one_start, range(starts), "Starts"), key=lambda c: -c.path[-1])
        self.converged, self.path = (
            climbs[0].converged,
            self.n_moves * (climbs[0].path + data.constant),
        )
        self.moves = in_order(climbs[0].end, np.bincount(data.moves.classes.ravel()))
        self.stayers = data.with_stayers(self.moves)
        self.population = Population.of(data, self.moves, self.stayers)

        def of_movers(found: Climb) -> dict[str, float]:
            whole = Population.of(data, found.end, self.stayers)
            mass = whole.mass[:2] / whole.mass[:2].sum()
            rows = Population(mass, whole.mean[:2], whole.variance[:2]).components(names)
            llf = self.n_moves * (found.path[-1] + data.constant)
            return {"llf": llf, "converged": found.converged} | rows

        self.starts = pd.DataFrame(list(map(of_movers, climbs)))

    def doubts(self) -> Iterator[str]:
        if not self.converged:
            text = f"EM did not converge in {self.options.steps:,} steps. Raise max_iterations."
            yield Doubt(text, withholds=True)
        mass = self.population.mass[:2] / self.population.mass[:2].sum()
        if (share := mass[self.moves.variance <= 1.001 * VARIANCE_FLOOR].sum()) > _COLLAPSED:
            yield (
                f"A variance has collapsed: {share:.0%} of the movers' spells have a type and "
                "class whose outcomes are all but equal, as at a minimum wage or a top code, or "
                "where cells are tiny. Drop such rows, or use fewer types or classes."
            )
        rivals = self.starts[self.starts["llf"] > self.starts["llf"].iloc[0] - _RIVALS].iloc[:, 3:5]
        if ((rivals - rivals.iloc[0]).abs() > _APART * rivals.iloc[0, 0]).any(axis=None):
            ranges = (f"{name} from {v.min():.3g} to {v.max():.3g}" for name, v in rivals.items())
            yield (
                f"The best starts disagree: about as likely, they give {' and '.join(ranges)} "
                "among movers. Use fewer types or classes, a constraint, or more starts."
            )

    def components(self, emphasis: Floats | None = None) -> dict[str, float]:
        """`emphasis` is as in `MixtureData.masses`."""
        mass = self.data.masses(self.moves, self.stayers, emphasis)
        return self.population.components(self.names, mass)

    def reweighted(self, emphasis: Floats, draws: int) -> pd.DataFrame:
        """The `components` of refits in which each worker has a random weight.

        The model does not say how target weights go with the types, so it cannot simulate them.
        """
        data, spells = self.data, self.data.spells

        def one_draw(number: int) -> dict[str, float]:
            rng = published_generator(0, 2, number)
            count = rng.exponential(size=spells.worker.max() + 1)[spells.worker]
            moves = self.options.run(
                replace(data.moves, count=count[spells.origin]), self.moves
            ).end
            stayers = data.with_stayers(moves, replace(data.stayers, count=count[spells.stays]))
            mass = data.masses(moves, stayers, count * emphasis)
            return Population.of(data, moves, stayers).components(self.names, mass)

        return pd.DataFrame(parallel_map(one_draw, range(draws), "Bootstrap"))

    def bootstrap(self, draws: int, seed: int, labels: pd.Index) -> pd.DataFrame:
        data, size = self.data, np.bincount(self.data.moves.classes.ravel())
        cells = [f"mean[{label}, {kind}]" for label in labels for kind in range(self.options.types)]

        def one_draw(number: int) -> dict[str, float]:
            rng = published_generator(seed, 1, number)
            found = self.options.run(simulated(data.moves, self.moves, rng), self.moves)
            moves = in_order(found.end, size)
            stayers = data.with_stayers(moves, simulated(data.stayers, self.stayers, rng))
            population = Population.of(data, moves, stayers)
            before, after = population.distribution(), population.reallocated().distribution()
            changes = {f"change in {name}": after[name] - before[name] for name in before}
            means = dict(zip(cells, population.mean[2].ravel()))
            return population.components(self.names) | changes | means

        return pd.DataFrame(parallel_map(one_draw, range(draws), "Bootstrap"))
