"""Decompositions on some of a fit's rows: a window of years, or a sample with fewer movers."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from netreg._errors import InputError, collecting
from netreg._streams import Stream
from netreg._types import Floats
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._jobs import Jobs
from netreg.design.rows._sample import Sample
from netreg.design.selection._selection import EmptySample
from netreg.inference.leave_out._design import LeaveOutDesign
from netreg.inference.leave_out._estimates import Estimates, estimate
from netreg.inference.leave_out._moments import decomposition
from netreg.inference.leave_out._sample import KEEP_ROWS, ErrorModel, Refits
from netreg.linalg.runtime._threads import parallel_map


@dataclass(frozen=True)
class Subsample:
    """One decomposition, with the facts of its design. There can be many, so the design itself is
    not kept."""

    estimates: Estimates
    sample: Sample
    levels: dict[str, int]
    movers: int | None
    joint: bool | None
    unidentified: dict[str, list[str]]

    @classmethod
    def of(cls, refits: Refits, rows: CodedRows, errors: ErrorModel, rule: str) -> "Subsample":
        design = refits.on(rows).design(errors, rule)
        found = estimate(design, decomposition(design), errors.algorithm)
        facts = design.levels, design.n_movers, design.joint, design.unidentified
        return cls(found, design.sample, *facts)

    def design(self, refits: Refits, errors: ErrorModel) -> LeaveOutDesign:
        """The design once more, for standard errors."""
        errors = replace(errors, controls="joint" if self.joint else "partial")
        with collecting():  # its warnings were given the first time
            return refits.on(refits.data.restricted(self.sample)).design(errors, "all")


def thinned(
    refits: Refits, shares: list[float], errors: ErrorModel, rule: str, repeats: int
) -> list[list[Subsample]]:
    """Decompose as movers are dropped at random (Bonhomme and others, 2023, section 4).

    The result has a list for each repeat, with an item for each of the rising `shares`. Within a
    repeat the movers are nested, and the firms are those that survive at the smallest share.
    Stayers remain.
    """
    data, is_mover = refits.data, Jobs.of(refits.data).is_mover
    workers, firms = data.sides

    def places(repeat: int) -> Floats:
        """By row, where its worker stands in a random order of the movers, from 0 to 1."""
        place = np.zeros(workers.size)
        place[is_mover] = errors.algorithm.rng(Stream.ATTRITION, repeat).permutation(is_mover.sum())
        return ((place + 0.5 * is_mover) / max(is_mover.sum(), 1))[workers.codes]

    def run(repeat: int, share: float, within: Subsample | None = None) -> Subsample:
        keep = places(repeat) <= share
        if within is not None:
            keep &= (np.bincount(firms.codes, within.sample.mask[data.sample.mask]) > 0)[
                firms.codes
            ]
        with collecting():  # the fit's own decomposition gives the warnings, once
            return Subsample.of(refits, data.narrowed({"thinned": keep}), errors, rule)

    # Setting up a fit is serial, so several run at once while their copies of the rows fit.
    threads, cases = (
        None if data.nobs <= KEEP_ROWS else 1,
        list(product(range(repeats), shares[1:])),
    )
    try:
        first = parallel_map(lambda repeat: run(repeat, shares[0]), range(repeats), None, threads)
    except EmptySample:
        raise InputError(
            f"With {shares[0]:.0%} of the movers, no {firms.group} is left in the leave-out "
            "sample. Start from a larger share."
        ) from None
    rest = iter(parallel_map(lambda case: run(*case, first[case[0]]), cases, "Attrition", threads))
    return [[own, *(next(rest) for _ in shares[1:])] for own in first]
