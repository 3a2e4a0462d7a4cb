"""What a panel loses when each mover's match becomes one row, and each firm's stayers another."""

from dataclasses import dataclass
from typing import Any

from netreg._types import Floats
from netreg.design.rows._sample import Sample


@dataclass(frozen=True)
class MergedStayers:
    """Sums by firm. A stayer has the total weight W, and the leave-out estimate v of var(Σ wε).

    Attributes
    ----------
    sample, error_variance
        Those of the whole rows.
    controls
        By merged row, the fitted controls, which its outcome is net of. None if there are none.
    shifts
        Columns whose outer products add up to the covariance that the controls give the effects.
    rows
        All the rows of each firm.
    count, weight, squares
        The number of stayers, ΣW and ΣW².
    rss, df
        The stayers' squared residuals, and their degrees of freedom.
    left_out, left_out_by_weight
        Σv and Σv/W.
    spread
        Σw times the product of two deviations from the merged row, under the label of their
        variance or covariance.
    """

    sample: Sample
    error_variance: float
    controls: Floats | None
    shifts: Floats
    rows: Floats
    count: Floats
    weight: Floats
    squares: Floats
    rss: Floats
    df: Floats
    left_out: Floats
    left_out_by_weight: Floats
    spread: dict[str, Floats]

    @classmethod
    def of(cls, worker: str, facts: tuple[Any, ...], sums: Floats) -> "MergedStayers":
        """From the fields up to `weight`, and the rows of `stayer_sums`."""
        labels = f"var({worker})", f"cov({worker}, xb)", "var(xb)", "var(y)"
        fields: list[Any] = [*facts, *sums[:5], dict(zip(labels, sums[5:]))]
        return cls(*fields)
