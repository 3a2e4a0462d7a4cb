"""Target weights: how much each row counts in the variances of a decomposition."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from netreg._errors import Doubt, InputError, count, warn
from netreg._options import BY_LEVEL
from netreg._types import Floats
from netreg.base._rows import Rows
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._sample import Sample
from netreg.design.rows._support import RowSets
from netreg.design.table._values import first_label, to_floats
from netreg.inference.effects._assumptions import values_made_of
from netreg.inference.regression._least_squares import LeastSquares
from netreg.report._counts import ALL_FIGURES
from netreg.results._backing import FindSets

# The fewest workers and firms that weights may rest on without a warning.
_FEWEST = 15, 1.5


def _warn_if_narrow(data: CodedRows, values: Floats) -> None:
    """The effective number of levels is that of equal weights with the same sum of squares."""
    if len(data.sides) != 2 or not values.any():
        return
    for term, least in zip(data.sides, _FEWEST):
        mass = term.totals(values / values.max())
        if (n := mass.sum() ** 2 / (mass @ mass)) < min(least, term.size / 2):
            text = (
                f"The target weights rest on about {count(round(n), 'level')} of {term.name}. "
                "Such narrow weights give no sound estimate or standard error. Spread the weights "
                "over more rows."
            )
            warn(Doubt(text))
            return


def _warn_if_made(data: CodedRows, values: Floats, fit: LeastSquares | None) -> None:
    if what := values_made_of(data, fit, data, values):
        text = (
            f"The target weights look as if they were made of {what}. If so, they favour rows for "
            "their noise, which biases the figures, and no correction removes that. Make the "
            "weights from other variables, or from other years."
        )
        warn(Doubt(text))


def read_target(
    rows: Rows, given: Any, sample: Sample | None = None, fit: LeastSquares | None = None
) -> Floats | None:
    """The user's weights for each row of the table. Some row of any `sample` must have one.

    It warns if they rest on too few, or look as if they were made of the outcome or of the effects
    of any `fit`.
    """
    if given is None:
        return None
    data = rows.held("target_weights=")
    values = to_floats(data.column(given, "target_weights"), "target weight")
    if (bad := ~(values >= 0) | np.isinf(values)).any():
        raise InputError(
            f"The target weights are missing, negative or infinite in "
            f"{count(int(bad.sum()), 'row')}, such as row {first_label(bad, data.index)}. If a "
            "row should not count, set its weight to zero."
        )
    target = np.zeros(len(data.sample.mask))
    target[data.sample.mask] = values
    if sample is not None and not target[sample.mask].any():
        raise InputError("The target weights are zero in every row that is decomposed.")
    _warn_if_narrow(data, values)
    _warn_if_made(data, values, fit)
    return target


def target_facts(given: Any, target: Floats | None, sample: Sample | None = None) -> dict[str, Any]:
    """For the head of a summary, with the rows of any `sample` that count, unless all do."""
    if target is None:
        return {}
    facts: dict[str, Any] = {"Target weights": given if isinstance(given, str) else "given by row"}
    if sample is not None and (n := np.count_nonzero(target[sample.mask])) < sample.nobs:
        facts["Observations that count"] = int(n)
    return facts


def check_target_weighting(weighting: str, target: object) -> None:
    if target is not None and weighting == "level" and weighting is not BY_LEVEL:
        raise InputError(
            "weighting='level' does not go with target_weights. To count each firm once, give each "
            "row one over its firm's number of rows as its target weight."
        )


def _sets(target: Floats, more: Sequence[FindSets], data: CodedRows) -> Iterator[RowSets]:
    rows = data.narrowed({"": target[data.sample.mask] > 0})
    rows = rows.with_values(weights=target[rows.sample.mask])
    yield RowSets.of(ALL_FIGURES, rows)
    for find in more:
        yield from find(rows)


def behind_target(target: Floats | None, *more: FindSets) -> Sequence[FindSets]:
    """What finds the rows that target weights pick out, which one worker or firm may dominate, and
    any `more` sets among them."""
    return more if target is None else [partial(_sets, target, more)]
