"""The base class of models of who moves where."""

from collections.abc import Mapping, Sequence

import pandas as pd
from numpy.typing import ArrayLike

from netreg._boundary import public
from netreg._errors import check_integer
from netreg._options import ColumnOrValues, Missing, SampleRule
from netreg.base._match_model import MatchModel
from netreg.base._rows import Rows
from netreg.design.rows._moves import breaks_before, no_move_within, spells_of
from netreg.design.selection._frequencies import with_repeated_workers


@public
class MoveModel(MatchModel):
    """A `MatchModel` of the moves between a worker's spells.

    A change of firm after a break of more than `max_gap` periods is no move. Under frequency
    weights, each copy of a career is a worker of its own.

    Parameters
    ----------
    endog, exog, effects, weights, time, sample, missing, main_job, columns
        As in `Model`.
    max_gap : int, optional
        The most periods for which a worker may be unseen between the two spells of a move.
    """

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | None = None,
        *,
        effects: Mapping[str, ArrayLike],
        weights: ArrayLike | None = None,
        time: ArrayLike | None = None,
        sample: SampleRule | None = None,
        missing: Missing = "drop",
        main_job: bool | ArrayLike = False,
        columns: Sequence[str] | Mapping[str, ColumnOrValues] = (),
        max_gap: int | None = None,
    ) -> None:
        if max_gap is not None:
            check_integer("max_gap", max_gap, 0)
        self._max_gap = max_gap
        super().__init__(
            endog,
            exog,
            effects=effects,
            weights=weights,
            time=time,
            sample=sample,
            missing=missing,
            main_job=main_job,
            columns=columns,
        )

    def _select(self, rows: Rows, sample: str) -> Rows:
        return super()._select(rows.replaced(with_repeated_workers(rows.data)), sample)

    def spells_and_moves(self) -> pd.DataFrame:
        """`spells`, with a column `moved` that says whether a move leads into each.

        Returns
        -------
        DataFrame
        """
        spells = self.spells()
        moved = spells["worker"].diff() == 0
        if self._max_gap is not None and moved.any():
            data = self._rows.data
            moved &= breaks_before(data, spells_of(data)[0]) <= self._max_gap
            if not moved.any():
                raise no_move_within(self._max_gap)
        return spells.assign(moved=moved)

    @property
    def move_facts(self) -> dict[str, object]:
        """What a summary says of the moves that count, for the `info` of `Results`."""
        return {} if self._max_gap is None else {"Longest break within a move": self._max_gap}
