"""The user's own clusters, such as classrooms, which are left out whole.

The bias of a plug-in figure y'By is then Σ_g y_g'B_gg(I − P_gg)⁻¹e_g over the clusters g (KSS,
Remark 3). The rows of a cluster that have the same ids share their design, and make one unit.

A worker whose rows all lie in one cluster is *contained* in it, and has no estimate without it. As
when matches are left out, a contained stayer's rows are left out one by one. If a mover is
contained too, all the contained workers leave with their clusters, as when workers are left out.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from netreg._errors import InputError
from netreg._types import Bools, Ints
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._jobs import Jobs
from netreg.design.selection._selection import matches_of
from netreg.inference.regression._cov_types import cluster_codes
from netreg.inference.regression._rank import is_nested
from netreg.linalg.matrices._grouping import as_codes, combine, compact, group_count


def same_partition(first: Ints, second: Ints) -> bool:
    """Whether two sets of consecutive codes group the rows alike."""
    return len(combine(first, second)[1]) == first.max() + 1 == second.max() + 1


@dataclass(frozen=True, eq=False)
class UserClusters:
    """`codes` gives each row of the user's table its place among the `levels` of `name`."""

    name: str
    codes: Ints
    levels: pd.Index

    @classmethod
    def of(cls, data: CodedRows, groups: object) -> "UserClusters":
        if isinstance(groups, list | tuple) and len(groups) < 5:
            raise InputError(
                "groups must name one set of clusters. For each combination of two columns, write "
                "groups='firm:year'."
            )
        name, own, levels = cluster_codes(data, groups)
        codes = np.zeros(len(data.sample.mask), np.int32)
        codes[data.sample.mask] = own
        return cls(name, codes, levels)

    def among(self, data: CodedRows) -> Ints:
        """For the rows of a sample, in consecutive codes."""
        return compact(self.codes[data.sample.mask], len(self.levels))[0]

    def check(self, data: CodedRows) -> None:
        if data.edge is None and is_nested(data.focal, self.among(data)):
            name = data.focal.name
            raise InputError(
                f"The clusters {self.name!r} cannot be left out. Each holds all the rows of its "
                f"levels of {name!r}, whose effects then have no estimate, so an error that a "
                "whole cluster shares cannot be told from those effects. Use smaller clusters, "
                f"such as groups='{name}:year', or the default leave_out='match'."
            )

    def built_in_level(self, data: CodedRows) -> str | None:
        """The value of `leave_out` that has these very clusters, if there is one."""
        codes = self.among(data)
        if codes.max() + 1 == data.nobs:
            return "observation"
        if len(data.sides) == 2:
            jobs = Jobs.of(data)
            if same_partition(codes, as_codes(jobs.of_match[jobs.matches.of_row])):
                return "match"
            if same_partition(codes, data.sides[0].codes):
                return "worker"
        return None


def contained_workers(data: CodedRows, cluster: Ints) -> tuple[Bools, bool]:
    """By row, whether its worker is contained; and whether any mover is."""
    if len(data.sides) < 2:
        return np.zeros(data.nobs, bool), False
    worker = data.sides[0]
    contained = group_count(worker.codes[combine(worker.codes, cluster)[1]], worker.size) == 1
    return contained[worker.codes], bool((contained & matches_of(data).is_mover).any())


@dataclass(frozen=True)
class LeftOut:
    """How the rows or the units of a design are left out.

    Attributes
    ----------
    cluster
        What each is left out with.
    leaves
        Whether its worker's effect leaves with that cluster.
    absorbs
        Whether it is a contained stayer's, whose effect takes in the error that its cluster shares.
    """

    cluster: Ints
    leaves: Bools
    absorbs: Bools

    @classmethod
    def of(cls, data: CodedRows, clusters: UserClusters) -> "LeftOut":
        codes, none = clusters.among(data), np.zeros(data.nobs, bool)
        contained, has_movers = contained_workers(data, codes)
        if has_movers:
            return cls(codes, contained, none)
        alone = np.where(contained, codes.max() + contained.cumsum(), codes)
        return cls(compact(as_codes(alone), int(alone.max()) + 1)[0], none, contained)

    def take(self, rows: Bools) -> "LeftOut":
        return LeftOut(self.cluster[rows], self.leaves[rows], self.absorbs[rows])
