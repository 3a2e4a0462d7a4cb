"""Jobs: a worker's rows at one firm, even where the firm has an effect for each year."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from netreg._types import Bools, Ints
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.selection._selection import Matches, matches_of
from netreg.linalg.matrices._grouping import as_codes, combine, group_count


def _employers(data: CodedRows, matches: Matches) -> tuple[str, Ints] | None:
    """For a focal term of several columns, the one that is the firm, and each level's code in it.

    It is that of whose values a worker sees the smallest share: most years, but few firms.
    """
    levels, moving = data.focal.levels, matches.is_mover[matches.worker]
    if not isinstance(levels, pd.MultiIndex) or not moving.any():
        return None
    worker, level = matches.worker[moving], matches.firm[moving]
    shares = {}
    for name, codes in zip(levels.names, levels.codes):
        seen = as_codes(codes)[level]
        n_pairs, n_values = len(combine(worker, seen)[1]), len(np.unique(seen))
        shares[name] = (name == data.source.time, n_pairs / n_values, n_pairs, name)
    name = min(shares, key=shares.__getitem__)
    return name, as_codes(levels.codes[levels.names.index(name)])


@dataclass(frozen=True)
class Jobs:
    """For each of the `matches`, which are a worker's rows at one focal level, its job.

    `is_mover` marks the workers with several jobs, and `employer` names the firm's column.
    """

    matches: Matches
    of_match: Ints
    is_mover: Bools
    employer: str

    @classmethod
    def of(cls, data: CodedRows) -> "Jobs":
        matches = matches_of(data)
        if (found := _employers(data, matches)) is None:
            own = np.arange(len(matches.worker), dtype=np.int32)
            return cls(matches, own, matches.is_mover, data.focal.group)
        job, heads = combine(matches.worker, found[1][matches.firm])
        is_mover = group_count(matches.worker[heads], len(matches.is_mover)) > 1
        return cls(matches, job, is_mover, found[0])

    def left_out_together(self) -> Ints:
        """By row. A stayer's job cannot be left out, so its matches are, or if it has only one, its
        rows."""
        matches, n = self.matches, len(self.of_match)
        label = np.where(self.is_mover[matches.worker], self.of_match, n + np.arange(n))
        alone = 2 * n + np.arange(len(matches.of_row))
        return np.where(
            matches.is_mover[matches.worker][matches.of_row], label[matches.of_row], alone
        )
