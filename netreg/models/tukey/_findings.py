"""What each estimator finds of the interaction, and how far the chosen one can be trusted."""

from contextlib import suppress

import numpy as np
import pandas as pd

from netreg._caching import cached_property
from netreg._errors import Doubt, InputError, warn
from netreg._types import Ints
from netreg.inference.complementarity._cycle_pool import count_entries
from netreg.inference.complementarity._estimators import Estimators
from netreg.inference.complementarity._moment import WEAK_BELOW, Moment
from netreg.inference.complementarity._tukey_parts import INTERACTION
from netreg.inference.regression._hypothesis import critical_value, two_sided

# The other estimators are shown unasked up to this many pairs of a worker's matches.
_QUICK_ENTRIES = 5e6
# Wald's test fails once the mean outcome times the error of the interaction there exceeds this.
_CURVED = 0.1
AT_THE_MEAN = "Interaction at the mean"
_CALLS = {"pooled": "fit(method='pooled')", "score": "test_modularity('score')"}


def moment_row(moment: Moment, alpha: float) -> dict[str, float]:
    pieces = moment.inverted(critical_value(alpha))
    return {
        "estimate": moment.estimate,
        "std err": moment.error,
        "lower": pieces[0][0],
        "upper": pieces[-1][1],
        "pvalue": float(two_sided(moment.score(0.0))),
        "strength": moment.strength,
    }


class Findings:
    """`centred` is the chosen moment for the outcome less its mean; `moment` is as given."""

    def __init__(self, estimators: Estimators, cycles: Ints, method: str) -> None:
        self.estimators, self.cycles, self.method = estimators, cycles, method
        self.packed = estimators.packed(cycles)
        self.chosen = self.packed if method == "packed" else estimators.pooled
        self.centred = self.chosen.moment
        self.moment = self.centred.shifted(estimators.level)

    @cached_property
    def counts(self) -> list[int]:
        """Of the cycles, and of the workers and firms on them."""
        if self.method == "pooled":
            return self.estimators.pooled_counts
        sides = self.estimators.matches.sides
        return [len(self.cycles), *(len(np.unique(codes[self.cycles])) for codes in sides)]

    @cached_property
    def moments(self) -> dict[str, Moment]:
        """Of each estimator that these data allow."""
        found = {"packed": self.packed.moment}
        if self.method == "pooled" or count_entries(self.estimators.matches) <= _QUICK_ENTRIES:
            found["pooled"] = self.estimators.pooled.moment
        with suppress(InputError):  # for want of an instrument
            found["score"] = self.estimators.score.moment
        return found

    def table(self, alpha: float) -> pd.DataFrame:
        if "pooled" not in self.moments:
            warn(f"The pooled estimator is slow here, and has no row. Use {_CALLS['pooled']}.")
        rows = {name: moment_row(moment, alpha) for name, moment in self.moments.items()}
        return pd.DataFrame.from_dict(rows, "index")

    @property
    def is_weak(self) -> bool:
        return self.centred.strength < WEAK_BELOW

    @property
    def is_wald_sound(self) -> bool:
        return not self.is_weak and abs(self.estimators.level) * self.centred.error < _CURVED

    def doubt(self, names: list[str]) -> Doubt | None:
        """Why the chosen estimate is no estimate, if it is none."""
        weak = (
            [name for name, moment in self.moments.items() if not moment.strength >= WEAK_BELOW]
            if self.is_weak
            else []
        )
        rows = [INTERACTION, AT_THE_MEAN, *weak]
        if np.isnan(self.moment.estimate) and self.method == "packed":
            return Doubt(
                "The interaction is NaN: the cycles' contrasts cancel, or their nodes are equal.",
                rows,
            )
        if self.moment.n == 1:
            return Doubt("With one cycle the interaction has no standard error.", rows)
        if not self.is_weak:
            return None
        strong = (
            name
            for name in _CALLS
            if name in self.moments and self.moments[name].strength >= WEAK_BELOW
        )
        if better := next(strong, None):
            remedy = f"{_CALLS[better]} has a strength of {self.moments[better].strength:,.0f}."
        else:
            lacking = [
                name for side, name in enumerate(names) if side not in self.estimators.scores
            ]
            need = f"an instrument for {lacking[0]}" if lacking else "better instruments"
            example = ", ".join(f"{name!r}: ..." for name in names)
            remedy = (
                f"The interaction cannot be learned from these data without {need}. Pass a trait "
                f"that predicts each side's effect, as in instruments={{{example}}}."
            )
        text = (
            "The labels are weak, so the interaction is not identified and has no estimate to "
            f"report. Their strength is {self.centred.strength:.2f}, below {WEAK_BELOW:g}. The "
            "test of no interaction and the set by inversion are still valid. That test has a "
            f"p-value of {two_sided(self.moment.score(0.0)):.3f}. {remedy}"
        )
        return Doubt(text, rows, withholds=True)
