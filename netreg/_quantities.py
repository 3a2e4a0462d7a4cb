"""What a row of a variance decomposition estimates. Its label is made from this, for display."""

from dataclasses import dataclass, field
from enum import Enum

# The names that stand for the controls, the residual and the outcome.
CONTROLS, RESIDUAL, OUTCOME = "xb", "resid", "y"


class Kind(Enum):
    VARIANCE = "var"
    COVARIANCE = "cov"
    CORRELATION = "corr"
    OTHER = "other"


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
    """

    kind: Kind
    names: tuple[str, ...]
    terms: frozenset[str] = field(default=frozenset(), compare=False)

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

    @property
    def label(self) -> str:
        names = ", ".join(self.names)
        return names if self.kind is Kind.OTHER else f"{self.kind.value}({names})"
