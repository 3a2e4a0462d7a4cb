"""The decomposition as movers are dropped at random (Bonhomme and others, 2023, section 4)."""

import numpy as np

from netreg._errors import InputError, collecting
from netreg._progress import track
from netreg.design._coded_rows import CodedRows
from netreg.design._jobs import Jobs
from netreg.design._selection import EmptySample
from netreg.inference.leave_out._decomposition import Decomposition, DecompositionOptions, decompose
from netreg.inference.leave_out._error_model import Refits
from netreg.inference.regression._linear_fit import fit_rows


def thinned(
    refits: Refits, shares: list[float], options: DecompositionOptions, sample: str, repeats: int
) -> list[list[Decomposition]]:
    """For each repeat and each of the rising `shares`. Within a repeat the movers are nested, and
    the firms are those that survive at the smallest share. Stayers remain."""
    data, is_mover = refits.data, Jobs.of(refits.data).is_mover
    workers, firms = data.sides

    def run(rows: CodedRows) -> Decomposition:
        with collecting():  # the fit's own decomposition gives the warnings, once
            fit = fit_rows(rows, refits.fit.kept)
            return decompose(Refits(rows, fit, refits.by_match), options, sample)

    found = []
    for repeat in track(range(repeats), "Attrition"):
        place = np.zeros(workers.size)
        place[is_mover] = options.errors.algorithm.rng(34, repeat).permutation(is_mover.sum()) + 0.5
        place = (place / max(is_mover.sum(), 1))[workers.codes]
        try:
            thinnest = run(data.narrowed({"thinned": place <= shares[0]}))
        except EmptySample:
            raise InputError(
                f"With {shares[0]:.0%} of the movers, no {firms.group} is left in the leave-out "
                "sample. Start from a larger share."
            ) from None
        inside = np.bincount(firms.codes, thinnest.sample.mask[data.sample.mask])[firms.codes] > 0
        others = [run(data.narrowed({"thinned": inside & (place <= s)})) for s in shares[1:]]
        found.append([thinnest, *others])
    return found
