"""The rule for output that leaves a secure data centre, and how it rounds."""

import numbers
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

from netreg._boundary import public
from netreg._errors import InputError, check_integer

MASK = "(D)"
# The rules of the US Census Bureau (2019): counts below each bound are rounded to its step.
_SMALLEST, _STEPS = 15, ((100, 10), (1_000, 50), (10_000, 100), (100_000, 500), (1_000_000, 1_000))


@public
@dataclass(frozen=True)
class Disclosure:
    """A rule for tables, plots and files. ``disclosure=True`` means these defaults.

    A figure is masked if it rests on too few workers or firms, if one of them dominates it, if it
    would give back a masked figure of the same table, or if its counts are not known. The others
    are rounded. Counts are rounded as at the US Census Bureau, and those under 15 read ``<15``.
    The rule does not check what two tables reveal together.

    Parameters
    ----------
    workers, firms : int
        The fewest workers, and the fewest firms, behind a figure.
    digits : int
        Significant digits.
    worker_id, firm_id : str or False, optional
        The columns of the data that identify people and firms. They need not be in the formula.
        By default they are the two sides of the model, if it plainly has workers and firms, and
        otherwise the rule refuses. False says that the data have no such ids: rows are then
        counted as workers, or firms are not counted.
    dominance : float or None
        The largest share of a figure's rows, or of their weight, that one worker or one firm may
        have. None makes no such check.

    Examples
    --------
    >>> import netreg as nr
    >>> res = nr.twfe("wage ~ age | worker + firm", nr.datasets.simulate_panel(200, 10)).fit()
    >>> res.summary(disclosure=nr.Disclosure(firms=20)).as_frame().loc["age", "coef"]
    '(D)'
    """

    workers: int = 15
    firms: int = 3
    digits: int = 4
    _: KW_ONLY
    worker_id: str | Literal[False] | None = None
    firm_id: str | Literal[False] | None = None
    dominance: float | None = 0.7

    def __post_init__(self) -> None:
        for name in ("workers", "firms", "digits"):
            check_integer(name, getattr(self, name), 1, 100 if name == "digits" else None)
        for name in ("worker_id", "firm_id"):
            if not (isinstance(value := getattr(self, name), str | None) or value is False):
                raise InputError(f"{name} must be the name of a column, or False; got {value!r}.")
        if self.worker_id is not None and self.worker_id == self.firm_id:
            raise InputError(f"worker_id and firm_id must differ; both are {self.firm_id!r}.")
        share = self.dominance
        if share is not None and not (isinstance(share, numbers.Real) and 0 < float(share) <= 1):
            raise InputError(f"dominance must be a share above 0 and up to 1; got {share!r}.")


def rule_from(option: object) -> Disclosure | None:
    if isinstance(option, Disclosure):
        return option
    if option is None or isinstance(option, bool):
        return Disclosure() if option else None
    raise InputError(f"disclosure must be True, False or a Disclosure; got {option!r}.")


def refuse_under_rule(disclosure: object, what: str) -> None:
    """For a plot that cannot be drawn from a disclosed table."""
    if rule_from(disclosure) is not None:
        raise InputError(
            f"This plot shows {what}, so no rule of disclosure lets it leave. Plot a table that "
            "summary(disclosure=...) releases instead."
        )


def is_count(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def significant(value: float, digits: int, decimals: int | None = None) -> float:
    """Rounded once: to so many significant digits, or to `decimals` if those are fewer."""
    text = f"{value:.{digits - 1}e}"
    if decimals is not None and "e" in text and decimals < digits - 1 - int(text.split("e")[1]):
        return float(f"{value:.{decimals}f}")
    return float(text)


def rounded_count(n: int) -> int | str:
    if n < _SMALLEST:
        return f"<{_SMALLEST}"
    step = next((step for bound, step in _STEPS if n < bound), 10 ** (len(str(n)) - 4))
    return (n + step // 2) // step * step
