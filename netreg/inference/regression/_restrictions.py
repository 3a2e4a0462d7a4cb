"""The design in which some levels of a term share one effect."""

from dataclasses import replace

import numpy as np

from netreg._types import Ints
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._terms import Term
from netreg.linalg.matrices._grouping import compact


def merge_levels(data: CodedRows, term: Term, levels: Ints, into: Ints) -> CodedRows:
    target = np.arange(term.size, dtype=np.int32)
    target[levels] = into
    shares_group = sum(other.group == term.group for other in data.terms) > 1
    if term.origin is None:
        codes, used = compact(target[term.codes], term.size)
        merged = replace(
            term,
            group=f"merged {term.group}" if shares_group else term.group,
            codes=codes,
            levels=term.levels[used],
        )
    else:  # an edge within the merged set keeps its ends, and is multiplied by zero
        inside = target[term.origin] == target[term.codes]
        origin, codes = (np.where(inside, end, target[end]) for end in term.ends)
        merged = replace(term, codes=codes, origin=origin, slope=1.0 - inside)
    return replace(data, terms=tuple(merged if other is term else other for other in data.terms))
