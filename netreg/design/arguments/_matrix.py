"""Read the user's matrix of a quadratic form."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from netreg._errors import InputError
from netreg.design.rows._coded_rows import CodedRows


def read_matrix(
    matrix: Any, term: str | None, fitted: CodedRows, pruned: CodedRows
) -> sparse.csr_array:
    """From the levels of the fit to those of the pruned sample's terms, side by side."""
    terms = [fitted.term(term)]
    if isinstance(matrix, pd.DataFrame):
        units = sparse.eye_array(terms[0].size, format="csr")
        rows, columns = (units[terms[0].positions(list(ids))] for ids in matrix.axes)
        matrix = rows.T @ sparse.csr_array(matrix.to_numpy(float)) @ columns
    values = sparse.csr_array(
        matrix if sparse.issparse(matrix) else np.atleast_2d(matrix), dtype=float
    )
    total = sum(other.size for other in fitted.main_terms)
    if term is None and values.shape == (total, total):
        terms = list(fitted.main_terms)
    elif values.shape != (terms[0].size,) * 2:
        raise InputError(
            f"The matrix must have a row and a column for each of the {terms[0].size:,} levels of "
            f"{terms[0].name!r}, or for all {total:,} effects; got shape {values.shape}."
        )
    values = sparse.coo_array(values + values.T) / 2
    values.eliminate_zeros()
    if not np.isfinite(values.data).all() or values.nnz == 0:
        raise InputError("The matrix must be finite, and its symmetric part not all zero.")
    sizes = [other.size for other in pruned.terms]
    starts = dict(zip((other.name for other in pruned.terms), np.cumsum([0, *sizes])))
    found = [pruned.term(own.name).levels.get_indexer(own.levels) for own in terms]
    at = np.concatenate([np.where(k < 0, -1, k + starts[own.name]) for own, k in zip(terms, found)])
    if lost := len(np.unique(values.row[at[values.row] < 0])):
        raise InputError(
            f"The matrix involves {lost:,} levels that are not in the leave-out sample. Fit with "
            "sample='leave_out', and build it on those levels."
        )
    return sparse.csr_array(
        (values.data, (at[values.row], at[values.col])), shape=(sum(sizes),) * 2
    )
