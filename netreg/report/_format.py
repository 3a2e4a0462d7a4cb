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
    "≤": r"$\le$",
    "≥": r"$\ge$",
} | {char: "\\" + char for char in "&%$#_{}"}
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho"
_GREEK += " varsigma sigma tau upsilon phi chi psi omega"
_LATEX |= {chr(0x3B1 + i): f"$\\{name}$" for i, name in enumerate(_GREEK.split()) if name != "o"}
_NUMBER = re.compile(r"[-+]?[\d,]*\.?\d+(e[-+]?\d+)?%?\**")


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
    text = ":".join(map(str, value)) if isinstance(value, tuple) else str(value)
    return " ".join(text.split())


def latex(text: str) -> str:
    if _NUMBER.fullmatch(text):
        plain = text.rstrip("*")
        stars = text[len(plain) :]
        return re.sub("^-", "$-$", plain).replace("%", r"\%") + (f"$^{{{stars}}}$" if stars else "")
    return "".join(_LATEX.get(char, char) for char in text)


def markdown(text: str) -> str:
    escaped = re.sub(r"([\\`*\[\]|$~#]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", text)
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def csv(text: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running a label as a formula."""
    if text[:1] + text[-1:] == "()" and _NUMBER.fullmatch(text[1:-1]):
        return f"[{text[1:-1]}]"  # a spreadsheet would read (0.1) as −0.1
    risky = text.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text)
    return "'" + text if risky else text
