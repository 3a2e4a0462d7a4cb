"""Drop the rows that are alone at a level."""

import numpy as np

from netreg._errors import InputError
from netreg.design.rows._coded_rows import CodedRows
from netreg.linalg.matrices._grouping import group_count


def without_singletons(data: CodedRows) -> CodedRows:
    """Drop the rows that are alone at a level, until none is left, as reghdfe does."""
    terms, rows = [term for term in data.terms if term.is_intercept], np.arange(data.nobs)
    while True:
        alone = np.zeros(len(rows), bool)
        for term in terms:
            alone |= group_count(term.codes[rows], term.size)[term.codes[rows]] == 1
        if not alone.any():
            break
        rows = rows[~alone]
    if len(rows) == 0:
        raise InputError("Every row is a singleton, or becomes one, so none is left.")
    return data.narrowed({"singleton": np.bincount(rows, minlength=data.nobs) > 0})
