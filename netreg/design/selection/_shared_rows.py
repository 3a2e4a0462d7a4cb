"""Whether two samples that must be independent share anything."""

import numpy as np
import pandas as pd

from netreg._errors import InputError, count, warn
from netreg._types import Ints
from netreg.design.rows._coded_rows import CodedRows


def _labels(own: pd.Index, other: pd.Index) -> tuple[Ints, Ints]:
    """Codes for the levels of both, which are equal where the ids are."""
    at = own.get_indexer(other)
    return np.arange(len(own)), np.where(at < 0, len(own) + np.arange(len(other)), at)


def check_disjoint(first: CodedRows, second: CodedRows, level: str) -> None:
    """Rows are told by their ids, and then by their times if both samples have any.

    Without times, rows of one match may or may not be the same. They are taken to be if one sample
    has no match of its own, or if their outcomes mostly agree.
    """
    keys: list[list[np.ndarray]] = [[], []]
    for a, b in zip(first.sides, second.sides):
        for own, term, codes in zip(keys, (a, b), _labels(a.levels, b.levels)):
            own += [codes[end] for end in ((term.codes,) if term.origin is None else term.ends)]

    def shared(*more: str) -> list[int]:
        """How many rows of each have a twin in the other, in their ids and in these attributes."""
        frames = (
            pd.DataFrame(dict(enumerate([*own, *(np.asarray(getattr(data, k)) for k in more)])))
            for own, data in zip(keys, (first, second))
        )
        a, b = (pd.util.hash_pandas_object(frame, index=False) for frame in frames)
        return [int(a.isin(b).sum()), int(b.isin(a).sum())]

    by_ids, is_timed = shared(), first.time is not None and second.time is not None
    if len(first.sides) == 1:  # whose ids do not identify a row
        same = min(shared("endog", "time" if is_timed else "index"))
        is_rare = len(np.unique(first.endog)) > first.nobs / 2
        same = max(same, min(shared("endog"))) if is_rare else same
        overlap = same if is_rare or same > 0.9 * min(first.nobs, second.nobs) else 0
    elif is_timed:
        overlap = min(shared("time"))
    elif (
        by_ids[0] == first.nobs
        or by_ids[1] == second.nobs
        or 2 * min(shared("endog")) > min(by_ids)
    ):
        overlap = min(by_ids)
    else:
        overlap = 0
    if overlap:
        raise InputError(
            f"The two fits share {count(overlap, 'row')}, by their ids. Their samples must be "
            "disjoint. If these are different periods, fit both with time=."
        )
    if len(first.sides) == 2 and by_ids[0] and not (is_timed and level == "observation"):
        worker, firm = (term.group for term in first.sides)
        warn(
            f"The two fits share matches: {count(min(by_ids), 'row')} have a {worker} and a {firm} "
            "that the other has too. Their match effects make the two sets of effects look more "
            f"alike than they are. Split the data by {worker}."
        )
