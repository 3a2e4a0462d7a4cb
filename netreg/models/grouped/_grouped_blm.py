"""The static finite mixture of worker types in classes of firms."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from netreg._boundary import public
from netreg._errors import (
    MAX_REPEATS,
    InputError,
    check_choice,
    check_fraction,
    check_integer,
    warn,
)
from netreg._lookups import fresh
from netreg._options import ColumnOrValues, Constraint
from netreg._progress import showing
from netreg._types import Floats, Ints
from netreg.base._move_model import MoveModel
from netreg.base._results import Results
from netreg.inference.grouped._careers import SpellTable
from netreg.inference.grouped._mixture_fit import MixtureFit, MixtureOptions
from netreg.models.grouped._classes import ClassModel, spells_with_target
from netreg.report._disclosure import Disclosure
from netreg.results import _mixture_plots
from netreg.results._variance_components import VarianceComponents

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DRAWS = 100
_ENDS = ["origin", "destination"]


@public
class GroupedBLM(ClassModel):
    """Workers of a few types, whose outcomes have their own mean and variance in each class of
    firms. The types are learned from movers, and nothing need add up.

    Parameters
    ----------
    types : int
        The number of types of workers.
    classes : int or Series
        The number of classes for `classify` to find, or each firm's own, on the firms' ids. Firms
        that it lacks are dropped.
    endog, exog, **options
        As in `Model`. It needs `time`.
    max_gap : int, optional
        The most periods for which a worker may be unseen between two spells, if the change is to
        count as a move. With 0, the two must follow each other directly. The default is any number.

    References
    ----------
    Bonhomme, Lamadon and Manresa (2019), the static model.

    Examples
    --------
    >>> import netreg as nr
    >>> df = nr.datasets.simulate_panel(2000, 60, 3, move_rate=0.3)
    >>> formula = "wage ~ fe(worker) + fe(firm)"
    >>> model = nr.GroupedBLM.from_formula(formula, df, time="year", classes=4, types=3)
    >>> model.fit().means.shape
    (4, 3)
    """

    def __init__(
        self, endog: ArrayLike, exog: ArrayLike | None = None, *, types: int = 6, **options: Any
    ) -> None:
        check_integer("types", types, 1, 1_000)
        super().__init__(endog, exog, **options)
        self._types = types

    def fit(
        self,
        *,
        starts: int = 8,
        constraints: Constraint | Sequence[Constraint] = (),
        tolerance: float = 1e-7,
        max_iterations: int = 3000,
        seed: int = 0,
        progress: bool | None = None,
    ) -> "GroupedBLMResults":
        """Maximize the movers' likelihood by EM, and then find the stayers' shares of types.

        Parameters
        ----------
        starts : int
            They come from the data and run side by side, and the likeliest is kept.
        constraints : str or list of str
            On the means: ``"additive"`` in type and class, ``"monotone"`` in the type within each
            class, or ``"stationary"``, the same before and after a move.
        tolerance : float
            EM stops when a step adds less to the mean log-likelihood.
        max_iterations : int
            For each start.
        seed : int
            Of the classes and of the starts.
        progress : bool, optional
            As in `TWFE.fit`.

        Returns
        -------
        GroupedBLMResults

        Examples
        --------
        >>> import netreg as nr
        >>> df = nr.datasets.simulate_panel(2000, 60, 3, move_rate=0.3)
        >>> formula = "wage ~ fe(worker) + fe(firm)"
        >>> model = nr.GroupedBLM.from_formula(formula, df, time="year", classes=4, types=3)
        >>> model.fit(constraints=["additive", "stationary"], starts=2).converged
        True
        """
        chosen = [constraints] if isinstance(constraints, str) else list(constraints)
        for name in chosen:
            check_choice("A constraint", name, Constraint)
        check_integer("starts", starts, 1, MAX_REPEATS)
        check_integer("max_iterations", max_iterations, 1)
        check_fraction("tolerance", tolerance)
        options = MixtureOptions(self._types, frozenset(chosen), tolerance, max_iterations)
        with showing(progress):
            model, spells, codes, labels = self._classified(seed)
            if len(spells.origin) < 2 * self._types * len(labels) or not spells.variance > 0:
                raise InputError(
                    f"There are too many classes or types: {len(labels)} × {self._types}, for "
                    f"{len(spells.origin):,} moves whose outcomes must vary. Use fewer of either."
                )
            found = MixtureFit(spells, codes, options, starts, seed, model.design.terms[:2])
        return GroupedBLMResults(model, found, codes, labels)


@public
class GroupedBLMResults(Results):
    """The results of `GroupedBLM.fit`. `effects` gives each firm the additive effect of its class.
    Types are numbered by rising mean.

    Attributes
    ----------
    classes : Series
        Each firm's.
    llf : float
        The log-likelihood of the moves.
    converged : bool
    """

    model: GroupedBLM
    _saved_attributes = ("means", "type_shares", "parameters", "starts", "likelihood_path")
    _saved_by_level, _saved_calls = ("classes",), (("reallocation", {}),)

    def __init__(self, model: GroupedBLM, found: MixtureFit, codes: Ints, labels: pd.Index) -> None:
        firm, self._found, self._labels = model.design.focal, found, labels
        self.classes = pd.Series(labels[codes], model.design.levels[firm])
        self.llf, self.converged = float(found.path[-1]), found.converged
        self._counts = {
            "Classes": len(labels),
            "Types": found.options.types,
            "Moves": found.n_moves,
        }
        info: dict[str, object] = {"Log-likelihood": self.llf, "Converged": self.converged}
        info["Constraints"] = ", ".join(sorted(found.options.constraints)) or "none"
        notes = list(found.doubts())
        for note in notes:
            warn(note)
        effects = {firm: found.population.additive()[1][codes]}
        super().__init__(
            model, effects=effects, info=self._counts | info | model.move_facts, notes=notes
        )
        self.variance_components()  # so that summary_col and save have it

    def _by_class(self, values: Floats) -> pd.DataFrame:
        return pd.DataFrame(values, self._labels, copy=True).rename_axis(columns="type")

    def _by_end(self, values: Floats) -> pd.DataFrame:
        return pd.concat(dict(zip(_ENDS, map(self._by_class, values))), names=["end"])

    @fresh
    def means(self) -> pd.DataFrame:
        """The mean outcome by class and type, over both ends of a move."""
        return self._by_class(self._found.population.mean[2])

    @fresh
    def type_shares(self) -> pd.DataFrame:
        """Each type's share of the rows of each class, with movers and stayers together."""
        mass = self._found.population.mass.sum(axis=0)
        return self._by_class(mass / mass.sum(axis=1, keepdims=True))

    @fresh
    def parameters(self) -> dict[str, pd.DataFrame]:
        """By type: the `means` and the `variances` of a row, by end of the move and class; the
        shares of `movers`, by pair of classes; and those of `stayers`, by class."""
        found, pairs = self._found, pd.MultiIndex.from_product([self._labels] * 2, names=_ENDS)
        return {
            "means": self._by_end(found.population.mean),
            "variances": self._by_end(found.population.variance),
            "movers": pd.DataFrame(found.moves.share, pairs, copy=True).rename_axis(columns="type"),
            "stayers": self._by_class(found.stayers.share),
        }

    @fresh
    def starts(self) -> pd.DataFrame:
        """Where each start ended, the likeliest first: its `llf`, and its components among
        movers."""
        return self._found.starts.copy()

    @fresh
    def likelihood_path(self) -> pd.Series:
        """The log-likelihood along the best start, which never falls."""
        return pd.Series(self._found.path, name="llf", copy=True)

    def reallocation(self) -> pd.DataFrame:
        """The distribution of the outcome if types were spread over the classes at random.

        Returns
        -------
        DataFrame
            The mean, variance and quantiles as `fitted` and as `reallocated`, and their `change`.
        """
        population = self._found.population
        table = pd.DataFrame(
            {
                "fitted": population.distribution(),
                "reallocated": population.reallocated().distribution(),
            }
        )
        return table.assign(change=table["reallocated"] - table["fitted"])

    def bootstrap(
        self, draws: int = _DRAWS, seed: int = 0, *, progress: bool | None = None
    ) -> pd.DataFrame:
        """Simulate the fitted model on the same moves and classes, and fit it again.

        Parameters
        ----------
        draws : int
        seed : int
        progress : bool, optional
            As in `TWFE.fit`.

        Returns
        -------
        DataFrame
            A row for each draw: the components, the changes of `reallocation`, and `means`.
        """
        check_integer("draws", draws, 2, MAX_REPEATS)
        with showing(progress):
            return self._found.bootstrap(draws, seed, self._labels)

    def _errors(self, emphasis: Floats | None) -> pd.Series:
        if emphasis is None:
            return self.bootstrap().iloc[:, :4].std()
        return self._found.reweighted(emphasis, _DRAWS).std()

    def variance_components(
        self, *, target_weights: ColumnOrValues | None = None
    ) -> VarianceComponents:
        """The decomposition over rows, from the best additive fit to the means, in closed form.

        Parameters
        ----------
        target_weights : str or array_like, optional
            How much each row counts in these figures. The fit does not change.

        Returns
        -------
        VarianceComponents
            Its errors are those of `bootstrap` at its defaults. Under target weights, they come
            from as many refits with a random weight for each worker.
        """
        emphasis, total, given = None, self._found.data.spells.variance, {}
        if target_weights is not None:
            spells, total = spells_with_target(cast(MoveModel, self.model), target_weights)
            emphasis, given = SpellTable.of(spells).emphasis, {"target_weights": target_weights}
        rows, errors = self._found.components(emphasis), partial(self._errors, emphasis)
        explained = np.dot([1, 1, 2], list(rows.values())[:3])
        note = (
            "The residual includes what does not add up, and all that varies within types and "
            "classes. The outcome is net of any controls."
        )
        table = {"mixture": rows | {"var(resid)": total - explained, "var(y)": total}}
        found = VarianceComponents.from_table(
            table, self.sample, bse=errors, info=self._counts, notes=[note]
        )
        return self.add_decomposition(found, **given)

    def plot_means(
        self,
        *,
        labels: Mapping[str, str] | None = None,
        disclosure: bool | Disclosure = False,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot each type's mean outcome by class.

        Parameters
        ----------
        labels, disclosure
            As in `Results.plot_coefficients`.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        return _mixture_plots.plot_means(self, labels=labels, disclosure=disclosure, ax=ax)

    def plot_type_shares(
        self,
        *,
        labels: Mapping[str, str] | None = None,
        disclosure: bool | Disclosure = False,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot the shares of the types in each class.

        Parameters
        ----------
        labels, disclosure
            As in `Results.plot_coefficients`.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        return _mixture_plots.plot_type_shares(self, labels=labels, disclosure=disclosure, ax=ax)
