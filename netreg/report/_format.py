"""Numbers and labels as text, made safe for each output format."""

import numbers
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"$\sim$",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "{''}",
    "`": r"\textasciigrave{}",
    "[": "{[}",  # or LaTeX reads an optional argument after a line break
    "]": "{]}",
    "*": "{*}",
    "²": r"\textsuperscript{2}",
    "−": "$-$",
    "×": r"$\times$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
} | {char: "\\" + char for char in "&%$#_{}"}
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho"
_GREEK += " varsigma sigma tau upsilon phi chi psi omega"
_LATEX |= {chr(0x3B1 + i): f"$\\{name}$" for i, name in enumerate(_GREEK.split()) if name != "o"}
_LATEX |= {"†": r"$^\dagger$", "‡": r"$^\ddagger$", "§": r"$^\S$", "¶": r"$^\P$", "–": "--"}
_LATEX |= {"∞": r"$\infty$", "±": r"$\pm$"}
_NUMBER = re.compile(r"[-+]?[\d,]*\.?\d+(e[-+]?\d+)?%?\**")
# The marks of doubts, in order.
MARKS = "†‡§¶"
# A figure below this share of the largest in its table is an error of rounding.
NOISE = 1e-11
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ufffe\uffff\ud800-\udfff]")


class Latex(str):
    """A label that is LaTeX already, and so is not escaped there.

    Parameters
    ----------
    source : str
        Such as ``"Age$^2$"``.
    text : str, optional
        What every other format shows; the source by default.

    Examples
    --------
    >>> import netreg as nr
    >>> res = nr.twfe("wage ~ I(age**2) | worker", nr.datasets.simulate_panel(200, 10)).fit()
    >>> "Age$^2$ &" in res.summary(labels={"I(age ** 2)": nr.Latex("Age$^2$")}).as_latex()
    True
    """

    def __new__(cls, source: str, text: str | None = None) -> "Latex":
        return super().__new__(cls, source if text is None else text)

    def __init__(self, source: str, text: str | None = None) -> None:
        self._source = str(source)

    def _escaped(self) -> str:
        return self._source


class Numbers(str):
    """Text that is made of numbers, such as an interval, and still has them for a rule to round."""

    def __new__(cls, template: str, values: Sequence[float], decimals: int | None = 4) -> "Numbers":
        def text(value: float) -> str:
            if decimals is None:  # every digit that it has
                return np.format_float_positional(value, trim="-")
            return f"{value:.3f}" if decimals == 3 else number(float(value), decimals)

        return super().__new__(cls, template.format(*map(text, values)))

    def __init__(self, template: str, values: Sequence[float], decimals: int | None = 4) -> None:
        self._parts = template, [float(value) for value in values], decimals

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), self._parts

    @classmethod
    def p_value(cls, value: float) -> "Numbers":
        return cls("{}", [value], 3)

    @classmethod
    def intervals(cls, pieces: Any) -> "Numbers":
        """From pairs of bounds."""
        return cls(" and ".join(["[{}, {}]"] * len(pieces)), np.ravel(pieces).tolist())

    def rounded(self, once: Callable[[float, int | None], float]) -> "Numbers":
        template, values, decimals = self._parts
        places = decimals if decimals == 3 else None
        return Numbers(template, [once(value, places) for value in values], places)


class Answer(str):
    """``"yes"`` or ``"no"``, which in a frame also equals True or False."""

    def __bool__(self) -> bool:
        return str(self) == "yes"

    def __eq__(self, other: object) -> bool:
        return bool(self) == other if isinstance(other, bool | np.bool_) else str(self) == other

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__


class Aside(str):
    """A note on how a figure was computed, which a manuscript leaves out."""


def is_p_value(column: Any) -> bool:
    """Whether a column has p-values, under statsmodels' heading or ours."""
    return column in ("P>|t|", "P>|z|", "pvalue")


def printable(text: str) -> str:
    """Without the control characters that LaTeX and XML refuse."""
    return _CONTROL.sub("?", text)


def joined(*parts: str) -> str:
    """It is LaTeX if any part is."""
    text = "".join(parts)
    is_marked = any(isinstance(part, Latex) for part in parts)
    return Latex("".join(map(_escape, parts)), text) if is_marked else text


def _escape(text: str) -> str:
    if isinstance(text, Latex):
        return printable(text._escaped())
    return "".join(_LATEX.get(char, char) for char in printable(text))


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None


def number(value: Any, digits: int = 4) -> str:
    """Fixed decimals where they show at least two significant digits, and an exponent elsewhere."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, numbers.Integral):
        return f"{value:,}"
    if not isinstance(value, numbers.Real):
        return "" if value is None else str(value)
    size = abs(float(value))
    if size != size:
        return "nan"
    if size < NOISE**1.25:
        return f"{0:.{digits}f}"
    if 10.0 ** (1 - digits) <= size < 1e7:
        return f"{float(value) + 0.0:.{digits}f}"
    if 10.0 ** (-1 - digits) <= size < 1:
        return f"{float(value):.{digits + 2}f}"
    return f"{float(value):.{max(digits - 2, 1)}e}"


def label(value: Any) -> str:
    if isinstance(value, Latex):
        return value
    text = ":".join(map(str, value)) if isinstance(value, tuple) else str(value)
    return " ".join(text.split())


def latex(text: str) -> str:
    if isinstance(text, Latex):
        return _escape(text)
    unmarked = text.rstrip(MARKS)
    if _NUMBER.fullmatch(unmarked):
        plain = unmarked.rstrip("*")
        stars = unmarked[len(plain) :]
        above = (f"$^{{{stars}}}$" if stars else "") + _escape(text[len(unmarked) :])
        # The marks take no width, so that the digits of a column stay in line.
        above = rf"\rlap{{{above}}}" if above else ""
        return re.sub("^-", "$-$", plain).replace("%", r"\%") + above
    return re.sub(r"(?<![\w)-])-(?=\d)", "$-$", _escape(text))


def markdown(text: str) -> str:
    escaped = re.sub(r"([\\`*\[\]|$~#]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", text)
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def csv(text: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running a label as a formula."""
    if text[:1] + text[-1:] == "()" and _NUMBER.fullmatch(text[1:-1]):
        return f"[{text[1:-1]}]"  # a spreadsheet would read (0.1) as −0.1
    risky = text.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(
        text.rstrip(MARKS)
    )
    return "'" + text if risky else text
