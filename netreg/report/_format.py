"""Numbers and labels as text, made safe for each output format."""

import numbers
import re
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
_NUMBER = re.compile(r"[-+]?[\d,]*\.?\d+(e[-+]?\d+)?%?\**")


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


def joined(*parts: str) -> str:
    """It is LaTeX if any part is."""
    text = "".join(parts)
    is_marked = any(isinstance(part, Latex) for part in parts)
    return Latex("".join(map(_escape, parts)), text) if is_marked else text


def _escape(text: str) -> str:
    if isinstance(text, Latex):
        return text._escaped()
    return "".join(_LATEX.get(char, char) for char in text)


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
    if size == 0 or 10.0 ** (1 - digits) <= size < 1e7:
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
    if _NUMBER.fullmatch(text) and not isinstance(text, Latex):
        plain = text.rstrip("*")
        stars = text[len(plain) :]
        return re.sub("^-", "$-$", plain).replace("%", r"\%") + (f"$^{{{stars}}}$" if stars else "")
    return _escape(text)


def markdown(text: str) -> str:
    escaped = re.sub(r"([\\`*\[\]|$~#]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", text)
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def csv(text: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running a label as a formula."""
    if text[:1] + text[-1:] == "()" and _NUMBER.fullmatch(text[1:-1]):
        return f"[{text[1:-1]}]"  # a spreadsheet would read (0.1) as −0.1
    risky = text.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text)
    return "'" + text if risky else text
