"""The decomposition as movers are dropped at random (Bonhomme and others, 2023, section 4)."""

from dataclasses import replace
from itertools import product
from threading import Lock

import numpy as np

from netreg._errors import InputError, collecting
from netreg._streams import Stream
from netreg._types import Floats
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._jobs import Jobs
from netreg.design.selection._selection import EmptySample
from netreg.inference.leave_out._decomposition import Decomposition, DecompositionOptions
from netreg.inference.leave_out._error_model import Refits
from netreg.inference.leave_out._routes import decompose
from netreg.linalg.runtime._threads import parallel_map, thread_count

_MANY, _HELD_AT_ONCE = 200_000, 10_000_000


def thinned(
    refits: Refits, shares: list[float], options: DecompositionOptions, sample: str, repeats: int
) -> list[list[Decomposition]]:
    """For each repeat and each of the rising `shares`. Within a repeat the movers are nested, and
    the firms are those that survive at the smallest share. Stayers remain."""
    data, is_mover = refits.data, Jobs.of(refits.data).is_mover
    workers, firms = data.sides

    options = replace(options, errors=replace(options.errors, warns=False))

    def run(rows: CodedRows) -> Decomposition:
        with collecting():  # the fit's own decomposition gives the warnings, once
            return decompose(refits.on(rows), options, sample)

    def places(repeat: int) -> Floats:
        place = np.zeros(workers.size)
        place[is_mover] = (
            options.errors.algorithm.rng(Stream.ATTRITION, repeat).permutation(is_mover.sum()) + 0.5
        )
        return (place / max(is_mover.sum(), 1))[workers.codes]

    def thinnest(repeat: int) -> Decomposition:
        try:
            return run(data.narrowed({"thinned": places(repeat) <= shares[0]}))
        except EmptySample:
            raise InputError(
                f"With {shares[0]:.0%} of the movers, no {firms.group} is left in the leave-out "
                "sample. Start from a larger share."
            ) from None

    def one(case: tuple[float, int]) -> Decomposition:
        share, repeat = case
        with locks[repeat]:
            if repeat not in first:
                first[repeat] = thinnest(repeat)
        if share == shares[0]:
            return first[repeat]
        inside = np.bincount(firms.codes, first[repeat].sample.mask[data.sample.mask]) > 0
        return run(data.narrowed({"thinned": inside[firms.codes] & (places(repeat) <= share)}))

    first: dict[int, Decomposition] = {}
    locks, cases = [Lock() for _ in range(repeats)], list(product(shares, range(repeats)))
    # Setting up a fit is serial, so several run at once while they fit in memory.
    threads = None if data.nobs >= _MANY and data.nobs * thread_count() <= _HELD_AT_ONCE else 1
    found = parallel_map(one, cases, "Attrition", threads)
    return [found[repeat::repeats] for repeat in range(repeats)]
