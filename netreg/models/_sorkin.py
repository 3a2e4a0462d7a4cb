"""Values of firms from flows. It uses the public members of its bases alone."""

from typing import Any

import numpy as np
import pandas as pd

from netreg._boundary import public
from netreg._errors import InputError
from netreg._options import AlgorithmName
from netreg._progress import showing
from netreg._types import Ints
from netreg.base._move_model import MoveModel
from netreg.base._results import Results
from netreg.inference.grouped._careers import SpellTable
from netreg.inference.grouped._flows import FlowValues, strongly_connected
from netreg.linalg._algorithm import Algorithm


@public
class Sorkin(MoveModel):
    """Values of firms from who moves where: a firm is good if it draws workers from good firms.

    The formula needs no outcome. There are no adjustments for size, offers or layoffs, so pass
    only voluntary moves if you can tell them.

    Parameters
    ----------
    endog, exog, effects, weights, time, sample, missing, main_job, columns
        As in `Model`.
    max_gap : int, optional
        The most periods for which a worker may be unseen between two spells, if the change is to
        count as a move. With 0, the two must follow each other directly. The default is any number.

    References
    ----------
    Sorkin (2018), section 3.

    Examples
    --------
    >>> import netreg as nr
    >>> df = {"worker": [0, 0, 1, 1, 2, 2], "firm": list("ababba"), "year": [1, 2] * 3}
    >>> res = nr.Sorkin.from_formula("fe(worker) + fe(firm)", df, time="year").fit()
    >>> res.effects["firm"].round(3).to_dict()  # the logs of 1/3 and 2/3
    {'a': -1.099, 'b': -0.405}
    """

    needs_outcome = False

    def fit(
        self, *, seed: int = 0, algorithm: AlgorithmName = "auto", draws: int = 300
    ) -> "SorkinResults":
        """Solve for the values, on the largest strongly connected set.

        Parameters
        ----------
        seed : int
            Of the random draws.
        algorithm : {"auto", "exact", "projection"}
            Whether the standard errors are exact, or come from random draws. ``"auto"`` is exact
            up to about 2,500 firms. The values are the same either way.
        draws : int
            The default leaves a simulation error of 4% in each standard error.

        Returns
        -------
        SorkinResults

        Examples
        --------
        >>> import netreg as nr
        >>> df = nr.datasets.simulate_panel(1000, 10)
        >>> res = nr.Sorkin.from_formula("fe(worker) + fe(firm)", df, time="year").fit()
        >>> list(res.effect_table().columns)
        ['effect', 'std err', 'lower', 'upper', 'moves in', 'moves out']
        """
        chosen = Algorithm(algorithm, draws, seed)
        design, firm = self.design, self.design.focal
        if self.exog_names or len(design.terms) > 2:
            raise InputError("Sorkin is a model of moves alone, and takes no controls.")
        spells = SpellTable.of(self.spells_and_moves())
        ends = spells.firm[spells.ends]
        inside = strongly_connected(ends[0], ends[1], len(design.levels[firm]))
        if inside.sum() < 2:
            raise InputError(
                f"There is no strongly connected set: of {len(spells.origin):,} moves, none lies "
                f"on a path that leads back to its {firm}. Use more periods or coarser groups."
            )
        used = inside[ends].all(axis=0)
        ends = (np.cumsum(inside) - 1)[ends[:, used]]
        weight = (spells.weight / spells.nobs)[spells.ends[:, used]].mean(axis=0)
        workers = np.unique(spells.worker[spells.origin[used]], return_inverse=True)[1]
        model = self.subset(inside[design.codes[firm]], "not strongly connected")
        return SorkinResults(model, FlowValues(ends[0], ends[1], weight, workers, chosen), ends)


@public
class SorkinResults(Results):
    """The results of `Sorkin.fit`. `effects` has the values, whose exponentials sum to one.

    Attributes
    ----------
    n_moves : int
    algorithm : {"exact", "projection"}
        How the standard errors are computed.
    """

    def __init__(self, model: Sorkin, found: FlowValues, ends: Ints) -> None:
        self._found, self.n_moves = found, ends.shape[1]
        self.algorithm = "exact" if found.is_exact else "projection"
        self._moves = {"moves in": np.bincount(ends[1]), "moves out": np.bincount(ends[0])}
        notes = [
            "The spread of the values includes estimation noise; effect_table() has their errors."
        ]
        if not found.is_exact:
            draws = found.algorithm.draws
            notes.append(
                f"The standard errors come from {draws:,} random draws, which leave a simulation "
                f"error of about {(2 * draws) ** -0.5:.1%} in each. algorithm='exact' takes none."
            )
        super().__init__(
            model,
            effects={model.design.focal: np.log(found.exp_values)},
            info={"Moves": self.n_moves} | model.move_facts,
            notes=notes,
            effect_errors={model.design.focal: self._errors},
        )

    _saved_attributes = ("algorithm",)

    def _calls_by_level(self, term: str) -> list[tuple[str, dict[str, Any]]]:
        return [*super()._calls_by_level(term), ("effect_table", {})]

    def _errors(self) -> pd.Series:
        with showing():
            errors = self._found.errors()
        return pd.Series(errors, self.effects[self.model.design.focal].index)

    def effect_table(self, alpha: float = 0.05) -> pd.DataFrame:
        """The values with their errors and intervals, by the delta method over workers.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        DataFrame
            Each `effect`, its `std err`, `lower` and `upper` bounds, and the moves in and out.
        """
        firm = self.model.design.focal
        table = pd.DataFrame({"effect": self.effects[firm], "std err": self.effect_errors[firm]})
        return table.join(self.conf_int(alpha, term=firm)).assign(**self._moves)
