"""What a row of a variance decomposition estimates. Its label is made from this, for display."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from enum import Enum

# The names that stand for the controls, the residual and the outcome.
CONTROLS, RESIDUAL, OUTCOME = "xb", "resid", "y"
# The name, among the counts behind a table, of the rows in which the controls vary.
ALL_CONTROLS = "all controls"


class Kind(Enum):
    VARIANCE = "var"
    COVARIANCE = "cov"
    CORRELATION = "corr"
    OTHER = "other"
    # These are derived for display: a variance's root, a covariance's share, and a term's effects.
    STANDARD_DEVIATION = "sd"
    DOUBLED_COVARIANCE = "2 cov"
    EFFECTS = "fe"


@dataclass(frozen=True)
class Quantity:
    """One row of a decomposition.

    Attributes
    ----------
    kind
        Whether it is a variance, a covariance, a correlation or something else.
    names
        What it is the variance or covariance of. A row of another kind has its label here.
    terms
        The terms of the model on which it depends. These are the `names`, except in a row such as
        ``var(mean worker)``.
    words
        What a summary prints for it, if that does not follow from its kind and its names.
    weighting
        How it counts, such as ``"each level once"``, where a table must tell it from the usual one.
    """

    kind: Kind
    names: tuple[str, ...]
    terms: frozenset[str] = field(default=frozenset(), compare=False)
    words: str = field(default="", compare=False)
    weighting: str = ""

    @classmethod
    def var(cls, name: str, *terms: str) -> "Quantity":
        return cls(Kind.VARIANCE, (name,), frozenset(terms or [name]))

    @classmethod
    def cov(cls, *names: str) -> "Quantity":
        return cls(Kind.COVARIANCE, names, frozenset(names))

    @classmethod
    def corr(cls, *names: str) -> "Quantity":
        return cls(Kind.CORRELATION, names, frozenset(names))

    @classmethod
    def other(cls, label: str, *terms: str) -> "Quantity":
        return cls(Kind.OTHER, (label,), frozenset(terms))

    @classmethod
    def effects(cls, term: str) -> "Quantity":
        return cls(Kind.EFFECTS, (term,), frozenset([term]))

    @classmethod
    def phrase(cls, label: str) -> "Quantity":
        """A row whose label is a phrase of ours, which a summary prints with a capital."""
        return cls(Kind.OTHER, (label,), words=label[0].upper() + label[1:])

    @property
    def root(self) -> "Quantity":
        """The standard deviation that goes with this variance."""
        return replace(self, kind=Kind.STANDARD_DEVIATION)

    @property
    def in_sum(self) -> "Quantity":
        """This row as it enters the outcome's variance, where a covariance counts twice."""
        is_doubled = self.kind is Kind.COVARIANCE
        return replace(self, kind=Kind.DOUBLED_COVARIANCE) if is_doubled else self

    @property
    def share(self) -> "Quantity":
        """This row's share of the outcome's variance."""
        return replace(self.in_sum, weighting="share")

    @property
    def is_of_effects(self) -> bool:
        """Whether it involves neither the controls, nor the residual, nor the outcome."""
        return self.terms.isdisjoint((CONTROLS, RESIDUAL, OUTCOME))

    @property
    def is_of_means(self) -> bool:
        """Whether it is the variance of a term's means by group, as ``var(mean worker)`` is."""
        return any(self.names == (f"mean {term}",) for term in self.terms)

    @property
    def label(self) -> str:
        names = ", ".join(self.names)
        label = names if self.kind is Kind.OTHER else f"{self.kind.value}({names})"
        return f"{label}, {self.weighting}" if self.weighting else label


def by_label(quantities: Iterable[Quantity]) -> dict[str, Quantity]:
    return {quantity.label: quantity for quantity in quantities}


def read_labels(labels: Iterable[str]) -> list[Quantity]:
    """The quantities whose labels these are. No other function takes a label apart.

    It is for the labels that a user gives to `VarianceComponents.from_table`, and for those in old
    files. Each quantity has exactly the label that it was read from.
    """
    quantities = []
    for label in labels:
        if found := re.fullmatch(r"(var|cov|corr|sd|2 cov|fe)\((.+)\)", label):
            kind, names = Kind(found[1]), [found[2]]
            if kind in (Kind.COVARIANCE, Kind.DOUBLED_COVARIANCE, Kind.CORRELATION):
                names = re.split(r", (?![^(\[]*[)\]])", found[2])  # at commas outside brackets
            terms = [t for name in names for t in name.removeprefix("mean ").split(" within ")]
            quantities.append(Quantity(kind, tuple(names), frozenset(terms)))
        elif label.startswith(("sorting, ", "pay setting, ", "share of ")):
            quantities.append(Quantity.phrase(label))
        else:
            quantities.append(Quantity.other(label))
    return quantities
