"""Split a formula into its outcome, its effects, and the covariates that an engine will read."""

import keyword
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from netreg._errors import InputError

_NAME = r"(?:`[^`]+`|[^\W\d][\w.]*)"
_EFFECT_CALL = re.compile(r"(?<![\w.])(?:fe|edge)\s*\(")
_QUOTED = re.compile(r"`[^`]*`|\"[^\"]*\"|'[^']*'")
_DOT = re.compile(r"(?<![\w.)\]])\.(?![\w.])")
_EXAMPLE = "as in 'wage ~ x + fe(worker) + fe(firm)'"


@dataclass(frozen=True)
class EffectSpec:
    """One `fe()` or `edge()` term. For an edge, `columns` are the origin and the destination."""

    columns: tuple[str, ...]
    slope: str | None = None
    is_edge: bool = False

    @property
    def group(self) -> str:
        return "node" if self.is_edge else ":".join(self.columns)

    @property
    def name(self) -> str:
        return self.group if self.slope is None else f"{self.group}[{unquote(self.slope)}]"


@dataclass(frozen=True)
class Formula:
    """`covariates` is in the engine's own syntax, and states its intercept."""

    text: str
    outcome: str | None
    effects: tuple[EffectSpec, ...]
    covariates: str

    @property
    def absorbs_intercept(self) -> bool:
        return any(spec.slope is None and not spec.is_edge for spec in self.effects)


def unquote(text: str) -> str:
    return text[1:-1] if re.fullmatch(r"`[^`]+`", text) else text


def is_name(text: str) -> bool:
    return re.fullmatch(_NAME, text) is not None


def names_in(expression: str) -> list[str]:
    """Every word in `expression` that could name a column or a variable."""
    quoted = [match[1:-1] for match in _QUOTED.findall(expression)]
    dotted = re.findall(r"(?<![\w.])[^\W\d][\w.]*", _QUOTED.sub(" ", expression))
    return list(dict.fromkeys(quoted + dotted + [word.split(".")[0] for word in dotted]))


def blank_quotes(text: str) -> str:
    return _QUOTED.sub(lambda match: "_" * len(match[0]), text)


def split(text: str, separators: str) -> Iterator[tuple[str, str]]:
    """The pieces between separators outside brackets and quotes, each with the one before it."""
    depth, start, before = 0, 0, ""
    for at, char in enumerate(blank_quotes(text)):
        depth += (char in "([{") - (char in ")]}")
        if depth < 0 or char in "`'\"":
            raise InputError(f"The formula has an unmatched {char} in {text!r}.")
        if depth == 0 and char in separators:
            yield before, text[start:at].strip()
            start, before = at + 1, char
    if depth:
        raise InputError(f"The formula has a bracket that is never closed in {text!r}.")
    yield before, text[start:].strip()


def pieces(text: str, separators: str) -> list[str]:
    return [piece for _, piece in split(text, separators)]


def _columns(text: str, separators: str, term: str) -> tuple[str, ...]:
    names = pieces(text, separators)
    if not all(map(is_name, names)):
        raise InputError(
            f"Cannot read the term {term!r}: effects take column names, as in fe(firm), "
            "fe(firm:year), fe(`firm id`) or edge(origin, destination). Compute anything else as "
            "a column first."
        )
    return tuple(map(unquote, names))


def _effect(term: str) -> EffectSpec:
    factors = pieces(term, ":")
    calls = [re.fullmatch(r"(fe|edge)\s*\((.*)\)", factor, re.DOTALL) for factor in factors]
    found = [call for call in calls if call]
    others = [factor for factor, call in zip(factors, calls) if not call]
    plain = len(pieces(term, "*/")) == 1 and not _EFFECT_CALL.search(blank_quotes(":".join(others)))
    if len(found) != 1 or not plain or not all(others):
        raise InputError(
            f"Cannot read the term {term!r}. Write fe(a) + fe(b) for two sets of effects, fe(a:b) "
            "for one effect a combination, and fe(a) + fe(a):x for an intercept and a slope a "
            "level."
        )
    kind, arguments = found[0].groups()
    if kind == "fe":
        return EffectSpec(_columns(arguments, ":", term), ":".join(others) or None)
    ends = _columns(arguments, ",", term)
    if len(ends) != 2 or ends[0] == ends[1] or others:
        raise InputError(
            f"Cannot read the term {term!r}: edge() takes two different columns and no slope, as "
            "in edge(origin, destination)."
        )
    return EffectSpec(ends, is_edge=True)


def _after_bar(term: str) -> list[EffectSpec]:
    """fixest's notation: ``firm^year``, ``school[ses]`` and, without intercepts,
    ``school[[ses]]``."""
    if _EFFECT_CALL.search(blank_quotes(term)):
        return [_effect(term)]
    match = re.fullmatch(rf"((?:{_NAME}|[\s:^])+)\[(\[?)(.*?)(?(2)\])?\]", term, re.DOTALL)
    if not match or match[3].count("[") != match[3].count("]"):
        return [EffectSpec(_columns(term, ":^", term))]
    columns = _columns(match[1], ":^", term)
    slopes = [EffectSpec(columns, slope) for slope in pieces(match[3], ",")]
    return slopes if match[2] else [EffectSpec(columns), *slopes]


def _read_terms(right: str, text: str) -> tuple[list[EffectSpec], list[tuple[str, str]]]:
    parts = pieces(right, "|")
    if len(parts) > 2:
        raise InputError(
            f"The formula {text!r} has more than one '|'. Instruments are not supported."
        )
    effects, covariates = [], []
    terms = list(split(parts[0], "+-"))
    for position, (sign, term) in enumerate(terms):
        if not term:
            if position + 1 < len(terms) and terms[position + 1][0] == "-":
                continue
            raise InputError(f"The formula {text!r} has an empty term. Write it {_EXAMPLE}.")
        if not _EFFECT_CALL.search(blank_quotes(term)):
            covariates.append((sign or "+", term))
        elif sign == "-":
            raise InputError(
                f"The formula subtracts {term}. For the effect of a destination minus that of an "
                "origin, write edge(origin, destination)."
            )
        else:
            effects.append(_effect(term))
    if len(parts) == 2:
        effects += [spec for term in pieces(parts[1], "+") for spec in _after_bar(term)]
    return effects, covariates


def quote(name: str) -> str:
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def has_dot(text: str) -> bool:
    return _DOT.search(blank_quotes(text)) is not None


def with_other_columns(formula: Formula, columns: Iterable[Any], used: Iterable[Any]) -> Formula:
    """Replace ``.`` by the columns that are not the outcome's, the effects' or `used`."""
    text = formula.covariates
    dots = list(_DOT.finditer(blank_quotes(text)))
    if not dots:
        return formula
    taken = {*used, *names_in(formula.outcome or "")}
    for spec in formula.effects:
        taken |= {*spec.columns, *names_in(spec.slope or "")}
    others = [name for name in columns if name not in taken]
    if not others or not all(isinstance(name, str) for name in others):
        raise InputError(
            f"The dot in {formula.text!r} stands for the other columns, which need names that are "
            f"text; they are {others}."
        )
    listed = " + ".join(map(quote, others))
    for dot in reversed(dots):
        before, after = text[: dot.start()], text[dot.end() :]
        stands_alone = before.rstrip().endswith("+") and after.lstrip()[:1] in ("", "+", "-")
        text = before + (listed if stands_alone else f"({listed})") + after
    return replace(formula, covariates=text)


def check_text(text: Any) -> None:
    if not isinstance(text, str):
        raise InputError(
            f"The formula must be text, {_EXAMPLE}, and comes before the data; got a "
            f"{type(text).__name__}."
        )


def parse(text: str, needs_outcome: bool = True) -> Formula:
    sides = pieces(text, "~")
    outcome = sides[0] if len(sides) == 2 and sides[0] else None
    if len(sides) > 2 or (needs_outcome and outcome is None):
        raise InputError(f"The formula {text!r} needs an outcome and exactly one '~', {_EXAMPLE}.")
    effects, covariates = _read_terms(sides[-1], text)
    if not effects:
        raise InputError(f"The formula {text!r} has no fe() or edge() term. Add one, {_EXAMPLE}.")
    keys = [
        ("node",) if spec.is_edge else (frozenset(spec.columns), spec.slope) for spec in effects
    ]
    for position, spec in enumerate(effects):
        if keys[position] in keys[:position] or spec.name in [s.name for s in effects[:position]]:
            raise InputError(f"The formula has the effects {spec.name!r} twice. Remove one.")

    # A constant is absorbed by fe(), and has no place among differences unless it is asked for.
    absorbed = Formula(text, outcome, tuple(effects), "").absorbs_intercept
    if absorbed:
        covariates = [(sign, term) for sign, term in covariates if term not in ("0", "1")]
    start = "0" if not absorbed and any(spec.is_edge for spec in effects) else "1"
    rest = "".join(f" {sign} {term}" for sign, term in covariates)
    return Formula(text, outcome if needs_outcome else None, tuple(effects), start + rest)
