"""Spellings from other packages, and formulas that would fit another model than the one meant."""

import re
from collections.abc import Collection
from typing import Any

from netreg._errors import InputError, warn
from netreg.design.formula._formula import Formula, blank_quotes, names_in, pieces, split

_STATA_PREFIX = re.compile(r"(?<![\w.)\]])(i|c|ibn?\d*|b\d+|[LFDlfd]\d*)\.([^\W\d]\w*)(?![\w.(])")
_SHIFTS = {"l": "lag", "f": "lead", "d": "diff"}


def _from_stata(match: re.Match[str]) -> str:
    prefix, name = match.groups()
    number = re.sub(r"\D", "", prefix)
    if prefix[0] in "ib":
        return f"C({name}, contr.treatment({number}))" if number else f"C({name})"
    if prefix == "c":
        return name
    if prefix[0] in "Dd" and number:  # a difference of differences
        return "diff(" * min(int(number), 9) + name + ")" * min(int(number), 9)
    return f"{_SHIFTS[prefix[0].lower()]}({name}{', ' + number if number else ''})"


def check_dialect(text: str, known: Collection[Any]) -> None:
    """`known` are the names of the columns and of the caller's variables."""
    bare = blank_quotes(text)
    if "#" in bare:
        raise InputError(
            f"The formula {text!r} has Stata's #. Write x:z for c.x#c.z, x*z for c.x##c.z, "
            "I(x**2) for c.x#c.x, and fe(a:b) for absorb(a#b)."
        )
    for match in _STATA_PREFIX.finditer(bare):
        # A column called i may have attributes, but not one named after another column.
        if match[0] not in known and (match[1] not in known or match[2] in known):
            raise InputError(f"{match[0]} is Stata's notation. Write {_from_stata(match)}.")
    found = re.search(r"(?<![\w.])((?:as\.)?factor)\s*\(([^()]*)", bare)
    if found and found[1] not in known:
        raise InputError(
            f"{found[1]}() is R's. Write C({found[2]}) for dummies, or fe({found[2]}) to absorb "
            "them."
        )
    if re.search(r"fe\s*\([^()]*\)\s*&|&\s*fe\s*\(", bare):
        raise InputError(
            f"The formula {text!r} joins fe() with &, as in Julia. Write fe(a:b) for one effect a "
            "combination, and fe(a):x for a slope a level."
        )


def _unwrapped(term: str) -> str | None:
    """What is inside, if the whole term is in parentheses."""
    whole = re.fullmatch(r"\((.*)\)", term, re.DOTALL)
    depth = 0
    for char in blank_quotes(whole[1]) if whole else "":
        if (depth := depth + (char == "(") - (char == ")")) < 0:
            return None
    return whole[1] if whole else None


def _check_squares(text: str) -> None:
    """In a formula's own algebra, a term times itself is that term."""
    for term in pieces(text.replace("**", "^"), "+-"):
        seen = []
        for factor in pieces(term, ":*/"):
            base, *power = pieces(factor, "^")
            inner = _unwrapped(base)
            is_sum = inner is not None and len(set(pieces(inner, "+"))) > 1
            has_number = inner is not None and any(
                re.fullmatch(r"[\d.]+", p) for p in pieces(inner, "+-")
            )
            if power and (not is_sum or has_number):
                raise InputError(
                    f"In a formula, {base} to the power {power[0]} is just {base}. Write "
                    f"I({base}**{power[0]})."
                )
            if base and base.replace(" ", "") in seen:
                raise InputError(f"In a formula, {term} is no square. Write I({base}**2).")
            seen.append(base.replace(" ", ""))
            if inner is not None:
                _check_squares(inner)


def check_algebra(formula: Formula) -> None:
    slopes = [spec.slope for spec in formula.effects if spec.slope is not None]
    singles = slopes if formula.outcome is None else [formula.outcome, *slopes]
    for text in singles:
        if len(pieces(_unwrapped(text) or text, "-")) > 1:
            raise InputError(
                f"In a formula, the minus of {text} removes a term. To subtract, write I({text})."
            )
    for text in (*singles, formula.covariates):
        _check_squares(text)
    before: list[str] = []
    for sign, term in split(formula.covariates, "+-"):
        if sign != "-":
            before += names_in(term)
        elif not set(names_in(term)) <= set(before):
            warn(
                f"In a formula, - {term} removes a term, and there is none such to remove. To "
                "subtract, write I(a - b)."
            )
