"""The seriation model, f(α, ψ) with f increasing. It uses the public members of its bases alone."""

from collections.abc import Hashable
from typing import Any

import pandas as pd

from netreg._boundary import public
from netreg._errors import InputError, warn
from netreg._lookups import absent
from netreg.base._match_model import MatchModel
from netreg.base._results import Results
from netreg.inference.complementarity._seriation import PartialOrder


@public
class Seriation(MatchModel):
    """Outcomes that rise with both sides' productivities, in any way. Only rankings are identified.

    Crippa (2025, Theorem 4) shows that they are if every two workers share a firm, and every two
    firms a worker. The estimator is netreg's own: it chains the comparisons made at common
    partners, and reports a partial order where they do not reach. It has no standard errors.

    Parameters
    ----------
    endog, exog, effects, weights, time, sample, missing, main_job, columns
        As in `Model`.

    Examples
    --------
    >>> import netreg as nr
    >>> df = {"y": [0, 1, 1, 4, 2, 7], "worker": [0, 0, 1, 1, 2, 2], "firm": ["a", "b"] * 3}
    >>> nr.Seriation.from_formula("y ~ fe(worker) + fe(firm)", df).fit().effects["worker"].tolist()
    [1.0, 2.0, 3.0]
    """

    def fit(self) -> "SeriationResults":
        """Order both sides.

        Returns
        -------
        SeriationResults

        Examples
        --------
        >>> import netreg as nr
        >>> df = {"y": [0, 1, 1, 4, 2, 7], "worker": [0, 0, 1, 1, 2, 2], "firm": ["a", "b"] * 3}
        >>> nr.Seriation.from_formula("y ~ fe(worker) + fe(firm)", df).fit().compare("b", "a")
        1.0
        """
        matches, additive = self.matches(), self.solver.effects(self.net_endog)
        worker, firm = self.design.terms[:2]
        orders = {
            worker: PartialOrder(matches, "worker", "firm", additive[worker]),
            firm: PartialOrder(matches, "firm", "worker", additive[firm]),
        }
        return SeriationResults(self, orders)


@public
class SeriationResults(Results):
    """The results of `Seriation.fit`.

    `effects` holds ranks, from 1 for the lowest, in an order that agrees with every comparison
    outside conflicts. Within a conflict, levels are ranked by their additive effects.
    """

    predict = absent("Seriation gives rankings, and no predictions.")

    def __init__(self, model: Seriation, orders: dict[str, PartialOrder]) -> None:
        self._orders = orders
        info: dict[str, Any] = {}
        for name, order in orders.items():
            info[f"Order of {name}"] = "total" if order.is_total else "partial"
            info[f"Levels of {name} in conflict"] = int(order.conflict.sum())
        ranks = {name: order.table["rank"].rename(name) for name, order in orders.items()}
        notes = [
            "Effects are ranks. rankings() gives the range of ranks that the comparisons allow."
        ]
        shares = {name: order.conflict.mean() for name, order in orders.items()}
        if tangled := [f"{share:.0%} of {name}" for name, share in shares.items() if share > 0.5]:
            notes.append(
                f"The comparisons contradict each other for {' and '.join(tangled)}, whose ranks "
                "are only those of the additive effects. Seriation needs outcomes whose noise is "
                "smaller than the gaps between levels. Use TWFE, or Tukey."
            )
            warn(notes[-1])
        super().__init__(model, effects=ranks, info=info, notes=notes)

    def _calls_by_level(self, term: str) -> list[tuple[str, dict[str, Any]]]:
        return [(name, {"term": term}) for name in ("rankings", "is_total")]

    def _order(self, term: str | None) -> PartialOrder:
        name = self.model.design.focal if term is None else term
        if name not in self._orders:
            raise InputError(f"The ranked terms are {list(self._orders)}; got {name!r}.")
        return self._orders[name]

    def rankings(self, term: str | None = None) -> pd.DataFrame:
        """The ranks that the comparisons allow.

        Parameters
        ----------
        term : str, optional
            The focal term by default.

        Returns
        -------
        DataFrame
            Each level's `rank`, its `lowest` and `highest`, whether it is in a `conflict`, and its
            `component`. The bounds take outcomes as free of noise: they are no interval.
        """
        table = self._order(term).table
        component = self.get_effects(term)["component"]
        if component.any():
            warn(
                f"These ranks span {component.nunique():,} components, which cannot be compared. "
                "Rank within `component`, or fit with sample='connected'."
            )
        return table.assign(component=component)

    def is_total(self, term: str | None = None) -> bool:
        """Whether every two levels can be compared, without conflict.

        Parameters
        ----------
        term : str, optional
            The focal term by default.

        Returns
        -------
        bool
        """
        return self._order(term).is_total

    def compare(self, first: Hashable, second: Hashable, term: str | None = None) -> float:
        """Compare two levels.

        Parameters
        ----------
        first, second : id
        term : str, optional
            The focal term by default.

        Returns
        -------
        float
            1 if `first` ranks above `second`, −1 if below, 0 if tied, and NaN if nothing says.
        """
        order = self._order(term)
        at = order.table.index.get_indexer([first, second])
        if (at < 0).any():
            raise InputError(f"{(first, second)[int(at[0] >= 0)]!r} is not a level in the sample.")
        return order.compare(*at)
