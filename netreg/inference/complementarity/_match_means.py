"""Two-way data with repeated matches averaged."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from netreg._errors import InputError
from netreg._types import Bools, Floats, Ints
from netreg.design.arguments._new_rows import NewRows
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._terms import Term
from netreg.design.selection._selection import matches_of
from netreg.inference.leave_out._controls import net_of_controls
from netreg.inference.regression._least_squares import LeastSquares, mean
from netreg.inference.regression._normalization import Normalization
from netreg.inference.regression._prediction import predict_rows
from netreg.linalg.matrices._grouping import compact, group_mean, group_sum


def check_two_way(data: CodedRows, who: str) -> None:
    if len(data.main_terms) != 2 or not all(term.is_intercept for term in data.main_terms):
        raise InputError(
            f"{who} needs two sets of intercepts, as in 'wage ~ fe(worker) + fe(firm)'."
        )


@dataclass(frozen=True)
class MatchMeans:
    """One entry for each match, sorted by worker and firm. `weight` sums its rows' weights.

    An entry with `copies` stands for that many stayers of one firm, and has their mean outcome.
    `weighted` is then the same under their weights.
    """

    worker: Ints
    firm: Ints
    outcome: Floats
    rows: Floats
    weight: Floats
    copies: Floats | None = None
    weighted: Floats | None = None

    @classmethod
    def of(cls, data: CodedRows, outcome: Floats) -> "MatchMeans":
        matches = matches_of(data)
        n = len(matches.worker)
        rows = group_sum(matches.of_row, None, n)
        weight = rows if data.weights is None else group_sum(matches.of_row, data.weights, n)
        return cls(
            matches.worker,
            matches.firm,
            group_mean(matches.of_row, outcome, data.weights, n),
            rows,
            weight,
        )

    def __len__(self) -> int:
        return len(self.worker) if self.copies is None else int(self.copies.sum())

    @property
    def sides(self) -> tuple[Ints, Ints]:
        return self.worker, self.firm

    @property
    def sizes(self) -> tuple[int, int]:
        return int(self.worker[-1]) + 1, int(np.max(self.firm)) + 1

    @property
    def by_weight(self) -> "MatchMeans":
        return self if self.weighted is None else replace(self, outcome=self.weighted)

    def shifted(self, change: float) -> "MatchMeans":
        weighted = None if self.weighted is None else self.weighted + change
        return replace(self, outcome=self.outcome + change, weighted=weighted)

    @property
    def moving(self) -> Bools:
        return (np.bincount(self.worker) > 1)[self.worker]

    def of_movers(self) -> tuple["MatchMeans", list[Ints]]:
        """The movers' matches with new codes, and the old code behind each."""
        keep = self.moving
        worker, firm = (compact(codes[keep], n) for codes, n in zip(self.sides, self.sizes))
        values = self.outcome[keep], self.rows[keep], self.weight[keep]
        return MatchMeans(worker[0], firm[0], *values), [worker[1], firm[1]]

    def around(self, terms: Sequence[Term], cycle: list[Any]) -> Ints:
        """The matches along ids that alternate between the two sides, and back to the first."""
        if len(cycle) >= 4 and len(cycle) % 2 == 0:
            workers, firms = (term.positions(cycle[side::2]) for side, term in enumerate(terms))
            wanted = np.column_stack([workers, np.roll(workers, -1)]).ravel(), np.repeat(firms, 2)
            found = pd.MultiIndex.from_arrays(self.sides).get_indexer(
                pd.MultiIndex.from_arrays(wanted)
            )
            if (found >= 0).all() and len(np.unique(found)) == len(found):
                return found
        raise InputError(
            f"{cycle} is not a cycle: list a {terms[0].name}, one of its {terms[1].name} levels, "
            f"another {terms[0].name} there, and so on, ending next to the first."
        )


def new_row_controls(data: CodedRows, fit: LeastSquares | None, rows: NewRows) -> Floats:
    """The additive fit of the controls in new rows, centred as in the sample. NaN for unseen ids
    and across components."""
    effects, kept, params = np.zeros(data.layout.absorber.cells.size), np.empty(0, int), np.empty(0)
    if fit is not None:
        effects, kept, params = Normalization(data).raw(fit), fit.kept, fit.params
        for term in data.sides:
            effects[data.layout.columns[term.name]] = 0
    centre = mean(data.layout.absorber.fitted(effects) + data.exog[:, kept] @ params, data.weights)
    return predict_rows(data, rows, kept, params, effects).to_numpy() - centre


def net_outcome(data: CodedRows, additive: LeastSquares | None) -> Floats:
    """The outcome less the controls of this fit, at its own mean."""
    return (data if additive is None else net_of_controls(data, additive)).endog
