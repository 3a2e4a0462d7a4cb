"""The words that a reader sees in place of the keys of a table."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import permutations
from typing import Any

from netreg._quantities import ALL_CONTROLS, CONTROLS, OUTCOME, RESIDUAL, Kind, Quantity
from netreg.report._format import Latex, joined, label

# For headings and for values. Rows are the user's own names, and are left alone.
_KEYS = {
    "plugin": "Plug-in",
    "homoskedastic": "Homoskedastic",
    "leave_out": "Leave-out",
    "leave_match_out": "Leave-match-out",
    "leave_two_out": "Leave-two-out",
    "shock_robust": "Shock-robust",
    "node_shock": "Node shocks",
    "node_shock_modified": "Node shock modified",
    "moments": "Moments",
    "cre": "Random effects",
    "mixture": "Mixture",
    "types": "Types",
    "full": "Full",
    "connected": "Connected",
    "mc error": "Simulation error",
    "nobs": "Rows",
    "std dev": "Std. dev.",
    "rank_lower": "Rank lower",
    "rank_upper": "Rank upper",
    "prior_mean": "Prior mean",
    "pvalue": "p-value",
    "mc_error": "Simulation error",
    "implied_coverage": "Implied coverage",
}
_PLAIN: tuple[str, ...] = (
    "additive",
    "change",
    "effect",
    "estimate",
    "lower",
    "match",
    "moves",
    "rank",
    "raw",
)
_PLAIN += ("levels", "components", "component", "statistic", "advice", "reliability", "naive")
_KEYS |= {key: key.capitalize() for key in (*_PLAIN, "share", "upper", "strength", "trusted")}
_ROWS = {"between sets": "Between connected sets", "remainder": "Remainder"}
_ROWS |= {"base": "Base model", "explained": "Explained", "full": "Full model", "gap": "Gap"}
_ROWS |= {ALL_CONTROLS: "Controls"}
_MOMENTS = {
    Kind.VARIANCE: ("Variance", "Var."),
    Kind.STANDARD_DEVIATION: ("Standard deviation", "S.d."),
    Kind.COVARIANCE: ("Covariance", "Cov."),
    Kind.DOUBLED_COVARIANCE: ("2 × covariance", "2 × cov."),
    Kind.CORRELATION: ("Correlation", "Corr."),
}
_PARTS = {OUTCOME: "the outcome", RESIDUAL: "residuals", CONTROLS: "controls"}
_PARTS |= {"interaction": "the interaction", "fitted": "fitted values"}
_PHRASES = {"match effect": "match effects", "edge effect": "edge effects"}
_PHRASES["edge effect unexplained"] = "edge effects, unexplained"
# The name that a formula engine gives to a dummy. Engines offer no other record of its level.
_DUMMY = re.compile(r"(?:C\(([^,()]+)[^\[]*\)|([^\[]+))\[(?:T\.)?(.+)\]|(.+?)::(.+)")


def stem_of(factor: str) -> str | None:
    """The column of which this factor is a dummy, if it is one."""
    found = _DUMMY.fullmatch(factor)
    return found and (found[1] or found[2] or found[4]).strip("`")


def factors_of(key: str) -> list[str]:
    """Those of an interaction, such as ``x:C(g)[T.b]``."""
    return re.split(r"(?<!:):(?![: ])(?![^(\[]*[)\]])", key)


class Words:
    """A label for a whole key wins. Else one for a name reaches every key that has that name.

    A key that is the label of one of the `quantities` is put into words. Others stay as they are.
    """

    def __init__(
        self, labels: Mapping[Any, str] | None, quantities: Iterable[Quantity] = ()
    ) -> None:
        self._quantities = {label(quantity.label): quantity for quantity in quantities}
        terms = {term for quantity in self._quantities.values() for term in quantity.terms}
        self._within = {f"{a} within {b}": (a, b) for a, b in permutations(terms, 2)}
        self._labels = {label(key): label(text) for key, text in (labels or {}).items()}
        # Formulas are respaced as they are read, so that I(age**2) becomes I(age ** 2).
        self._unspaced = {key.replace(" ", ""): text for key, text in self._labels.items()}
        names = "|".join(map(re.escape, sorted(self._labels, key=len, reverse=True)))
        self._names = re.compile(rf"(?<![\w.-])({names})(?![\w.(-])") if names else None
        # In a sentence a name may stand before a full stop, and one in a call is left alone.
        in_prose = rf"(?<![\w.(-])(?<![=(]')({names})(?![\w(=-]|\.\w)"
        self._in_prose = re.compile(in_prose) if names else None

    def _own(self, key: str) -> str | None:
        return self._labels.get(key, self._unspaced.get(key.replace(" ", "")))

    def identity(self, key: Any) -> tuple[str, ...]:
        """Equal for two terms that differ only in spacing or in the order of their factors, or that
        read the same under their labels."""
        if (own := self._own(key := label(key))) is not None:
            return (own.replace(" ", ""),)
        return tuple(sorted(self._factor(factor).replace(" ", "") for factor in factors_of(key)))

    def has_label(self, key: Any) -> bool:
        return self._own(label(key)) is not None

    def text(self, text: str) -> str:
        """With each name that has a label replaced by it."""
        if (own := self._own(text)) is not None or self._names is None:
            return text if own is None else own
        pieces = self._names.split(text)
        return joined(*(self._labels[p] if k % 2 else p for k, p in enumerate(pieces)))

    def _part(self, name: str) -> str:
        if name in _PARTS | _PHRASES:
            return (_PARTS | _PHRASES)[name]
        if name in self._within:
            first, second = self._within[name]
            return joined(self.text(first), " effects within ", self.text(second))
        return joined(self.text(name), " effects")

    def _moment(self, kind: Kind, names: list[str], short: bool) -> str:
        if short:
            plain = {OUTCOME: "outcome", RESIDUAL: "residual", CONTROLS: "controls"}
            parts = [piece for n in names for piece in (", ", plain.get(n) or self.text(n))][1:]
            return joined(_MOMENTS[kind][1], " ", *parts)
        parts = [self._part(names[-1])]
        if len(names) == 2:
            is_plain = names[0] not in _PARTS and names[1] not in _PARTS
            parts[:0] = [self.text(names[0]) if is_plain else self._part(names[0]), " and "]
        return joined(_MOMENTS[kind][0], " of ", *parts)

    def _factor(self, factor: str) -> str:
        if self._own(factor) is None and (found := _DUMMY.fullmatch(factor)):
            name, level = found[1] or found[2] or found[4], found[3] or found[5]
            own = self._own(factor.partition("[")[0]) or self._own(name)
            if own is not None:
                return joined(own, ": ", level)
        return self.text(factor)

    def quantity(self, quantity: Quantity, short: bool = False) -> str:
        """The words for one quantity. The `short` ones fit the head of a column."""
        if (own := self._own(label(quantity.label))) is not None:
            return own
        if quantity.weighting:
            plain = self.quantity(replace(quantity, weighting=""), short)
            return joined(plain, ", ", self.text(quantity.weighting))
        names = list(map(label, quantity.names))
        if quantity.words and quantity.kind is not Kind.OTHER:
            return self.text(quantity.words)
        if quantity.kind is Kind.EFFECTS:
            return self._part(names[0])
        if quantity.kind in _MOMENTS and len(names) <= 2:
            return self._moment(quantity.kind, names, short)
        return self._name(label(quantity.label), quantity.words)

    def row(self, key: Any, short: bool = False) -> str:
        if (own := self._own(key := label(key))) is not None:
            return own
        if key in self._quantities:
            return self.quantity(self._quantities[key], short)
        return self._name(key)

    def _name(self, key: str, words: str = "") -> str:
        """A key with labels for its factors; or, if none has a label, our `words` for it."""
        factors = factors_of(key)
        worded = list(map(self._factor, factors))
        if worded == factors:
            return label(words) or _ROWS.get(key, key)
        return joined(*[piece for factor in worded for piece in (" × ", factor)][1:])

    def heading(self, key: Any) -> str:
        if self._own(key := label(key)) is None and key in _KEYS:
            return _KEYS[key]
        return self.row(key, short=True)

    def _prose(self, text: str) -> str:
        if self._in_prose is None:
            return text
        pieces = self._in_prose.split(text)
        return joined(*(self._labels[p] if k % 2 else p for k, p in enumerate(pieces)))

    def note(self, text: str) -> str:
        """With words for the components that it names, and the labels of any other names."""
        moments = [k for k, q in self._quantities.items() if q.kind in _MOMENTS and not q.weighting]
        pieces = re.split(rf"\b({'|'.join(map(re.escape, moments))})", text) if moments else [text]
        for at in range(1, len(pieces), 2):
            if self._own(key := pieces[at]) is None and not isinstance(own := self.row(key), Latex):
                is_first = pieces[at - 1].endswith(". ") or pieces[:at] == [""]
                pieces[at] = ("The " if is_first else "the ") + own[0].lower() + own[1:]
            else:
                pieces[at] = self.row(key)
        pieces[::2] = map(self._prose, pieces[::2])
        return joined(*pieces)

    def value(self, text: str) -> str:
        if text.startswith(("clustered by ", "projection on ")):
            return self.text(text)
        return _KEYS[text] if "_" in text and text in _KEYS else self._labels.get(text, text)

    def estimator(self, key: Any) -> str:
        return _KEYS.get(key, label(key))
