"""The bias of plug-in quadratic forms, Σ Bᵢᵢσ²ᵢ, exactly or by random projection (KSS 1 and 3)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol, TypeAlias

import numpy as np

from netreg._types import Bools, Floats
from netreg.inference.leave_out._cluster_noise import ClusterNoise
from netreg.inference.leave_out._forms import Bordered, FormBorders
from netreg.inference.leave_out._row_noise import RowNoise
from netreg.linalg._algorithm import Algorithm
from netreg.linalg._solver import Solver
from netreg.linalg.randomized._leverage import SATURATED
from netreg.linalg.randomized._projection import RandomInverse
from netreg.linalg.runtime._threads import both, parallel_map

Noise: TypeAlias = RowNoise | ClusterNoise


class TraceReader(Protocol):
    """tr(A V[β̂]) for each of several forms, from entries of Z and ZΩZ on the pattern."""

    borders: FormBorders

    def homoskedastic(self, inverse: Floats) -> Floats: ...

    def general(self, sandwich: Floats) -> Floats: ...

    def of_centring(self, meat: Floats) -> Floats | float: ...


# From multiplication by the Z whose entries will be read.
Tracer: TypeAlias = Callable[[Callable[..., Floats]], TraceReader]


class Saturated(Exception):
    """Some units have leverage one. Whoever chose the sample must drop them and start again."""

    def __init__(self, units: Bools) -> None:
        self.units = units


@dataclass(frozen=True)
class Bias:
    """Σ Bᵢᵢ and Σ Bᵢᵢσ̂²ᵢ, as batches × forms. An exact result is one batch. `meat` is Ω."""

    homoskedastic: Floats
    leave_out: Floats
    max_leverage: float
    meat: Bordered

    def join(self, other: "Bias") -> "Bias":
        return Bias(
            np.vstack([self.homoskedastic, other.homoskedastic]),
            np.vstack([self.leave_out, other.leave_out]),
            self.max_leverage,
            self.meat,
        )


def _check(noise: Noise, inverse: Floats) -> float:
    leverages = noise.leverages(inverse)
    if (units := leverages >= 1 - SATURATED).any():
        raise Saturated(units)
    return float(leverages.max(initial=0.0))


def exact_bias(solver: Solver, tracer: Tracer, noise: Noise) -> Bias:
    """One selected inverse gives the leverages, and its derivative along Ω gives the traces."""
    inverse = solver.exact()
    max_leverage = _check(noise, inverse.selected)
    traces = tracer(lambda rhs, tolerance=0.0: inverse.solve(rhs))
    meat = noise.meat(inverse.selected)
    general = (
        traces.general(inverse.sandwich(meat.values))
        + traces.of_centring(meat.values)
        + meat.of_covariates(traces.borders)
    )
    return Bias(traces.homoskedastic(inverse.selected)[None], general[None], max_leverage, meat)


def random_meat(
    inverse: RandomInverse, noise: Noise, batches: range, borders: FormBorders = ()
) -> tuple[float, Bordered, Callable[[int], Bordered]]:
    """The largest leverage, Ω, and a function for each batch's jackknife pseudo-value of Ω."""
    estimate, n = inverse.estimate(batches), len(batches)
    selected, worst = both(
        partial(inverse.selected, estimate.mean), partial(inverse.pessimistic, estimate)
    )
    noise = noise.pin(selected, worst, inverse)
    largest = _check(noise, selected)
    narrow: Callable[[], Noise] = partial(noise.varying, selected, worst, borders)
    pooled, varying = both(partial(noise.meat, selected), narrow)
    centre = pooled if varying is noise else varying.meat(selected)
    whole, middle = (meat.of_covariates(borders) for meat in (pooled, centre))

    def pseudo_value(k: int) -> Bordered:
        meat = varying.meat(inverse.selected(estimate.without(k)))
        values, traces = meat.values, whole + (1 - n) * (meat.of_covariates(borders) - middle)
        values -= centre.values
        values *= 1 - n
        values += pooled.values
        return Bordered(values, traces=np.asarray(traces))

    return largest, pooled, pseudo_value


def random_bias(
    solver: Solver,
    tracer: Tracer,
    noise: Noise,
    algorithm: Algorithm,
) -> Callable[[range], Bias]:
    """A function that runs the given batches. Separate runs are independent, and can be joined.

    Each batch pairs fresh draws for the traces with one jackknife pseudo-value of Ω. Their mean
    is then free of the second-order bias of 1/(1 − P̂), and their spread measures the error from
    the leverages and from the traces together.
    """
    inverse = RandomInverse(solver, algorithm)
    traces = tracer(inverse.solve)

    def run(batches: range) -> Bias:
        max_leverage, pooled, pseudo_value = random_meat(inverse, noise, batches, traces.borders)

        def one_batch(k: int) -> tuple[Floats, Floats]:
            meat = [pseudo_value(k)]  # to be freed as soon as it is reduced
            rest = traces.of_centring(meat[0].values) + meat[0].of_covariates(traces.borders)
            z, sandwich = inverse.sandwich(meat.pop().values, batches[k])
            return traces.homoskedastic(z), traces.general(sandwich) + rest

        threads = algorithm.executor.threads
        found = parallel_map(one_batch, range(len(batches)), "Traces", threads)
        homoskedastic, leave_out = map(np.array, zip(*found))
        return Bias(homoskedastic, leave_out, max_leverage, pooled)

    return run


def find_bias(solver: Solver, tracer: Tracer, noise: Noise, algorithm: Algorithm) -> Bias:
    if algorithm.is_exact(solver):
        return exact_bias(solver, tracer, noise)
    return random_bias(solver, tracer, noise, algorithm)(algorithm.batches)
