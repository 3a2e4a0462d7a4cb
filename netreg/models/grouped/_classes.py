"""Classes of firms, and the base of the models that rest on them."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from netreg._boundary import public
from netreg._errors import InputError, check_integer, count, warn
from netreg._options import ClassFeatures, ColumnOrValues, TableLike
from netreg._types import Bools, Ints
from netreg.base._match_model import MatchModel
from netreg.base._move_model import MoveModel
from netreg.inference.grouped._careers import SpellTable
from netreg.inference.grouped._kmeans import FirmFeatures
from netreg.inference.regression._least_squares import variance
from netreg.linalg.matrices._components import connected_components
from netreg.report import _analysis_plots
from netreg.report._canvas import worded
from netreg.report._disclosure import Disclosure, refuse_under_rule

if TYPE_CHECKING:
    from matplotlib.axes import Axes

M = TypeVar("M", bound="ClassModel")
# Small firms get a warning if they can invent this much correlation, and there are enough matches
# to tell.
_SPURIOUS, _FEW_MATCHES = 0.08, 100


def _chosen_rows(model: MatchModel, held_out: ColumnOrValues) -> Bools:
    if isinstance(held_out, str) and held_out == "stayers":
        workers = model.design.codes[model.design.terms[0]]
        return np.bincount(model.matches()["worker"])[workers] == 1
    values = model.column(held_out)
    if not values.isin([True, False]).all() or not values.any():
        raise InputError("held_out must be 'stayers', or True or False by row and True for some.")
    return values.to_numpy(bool)


def _features(model: MatchModel, on: str, held_out: ColumnOrValues | None = None) -> FirmFeatures:
    design = model.design
    if held_out is None:
        matches = model.matches()
    else:
        columns = dict(zip(("worker", "firm"), design.codes.values()))
        rows = pd.DataFrame(
            columns | {"weight": model.weights, "sum": model.weights * model.net_endog}
        )
        matches = (
            rows[_chosen_rows(model, held_out)].groupby(["worker", "firm"]).sum().reset_index()
        )
        matches["outcome"] = matches["sum"] / matches["weight"]
    firm, outcome, weight = (matches[name].to_numpy() for name in ("firm", "outcome", "weight"))
    return FirmFeatures.of(firm, outcome, weight, len(design.levels[design.focal]), on)


def _warn_of_small_firms(model: MatchModel) -> None:
    """A small firm's mean outcome is partly the luck of who works there. Classes made of it sort
    firms on their workers' effects, which looks like sorting of workers to firms."""
    matches = model.matches()
    by_firm, weight = matches.groupby("firm")["outcome"], matches["weight"]
    gaps, size = matches["outcome"] - by_firm.transform("mean"), by_firm.transform("size")
    if (df := len(matches) - by_firm.ngroups) < _FEW_MATCHES:
        return
    within, means = gaps @ gaps / df, by_firm.transform("mean")
    between = np.average((means - np.average(means, weights=weight)) ** 2, weights=weight)
    spurious = np.sqrt(within / max(between, 1e-300)) * np.average(1 / size, weights=weight)
    if spurious > _SPURIOUS:
        warn(
            f"The levels of {model.design.focal!r} are small, with {size.median():.0f} workers in "
            "a typical one. Classes that are made of so few outcomes select on the workers' own "
            f"effects, and can show a correlation of about {min(spurious, 1):.1f} where there is "
            "no sorting. Make the classes from other workers or from other variables, or take "
            "the correlation from TWFE."
        )


@public
def classify(
    formula: str,
    data: TableLike,
    k: int = 10,
    *,
    on: ClassFeatures = "distribution",
    held_out: ColumnOrValues | None = None,
    seed: int = 0,
    **options: Any,
) -> pd.Series:
    """Group firms by k-means, weighted by size, as in Bonhomme, Lamadon and Manresa (2019).

    Parameters
    ----------
    formula : str
        Such as ``"wage ~ fe(worker) + fe(firm)"``. Any controls are taken off first.
    data : DataFrame
    k : int
        The number of classes. `plot_classes` helps to choose it.
    on : {"distribution", "moments"}
        A firm's features: its distribution function at the pooled deciles, or its mean and
        standard deviation. They are those of the means of its matches.
    held_out : "stayers", str or array_like of bool, optional
        Use only these rows, so that the classes do not depend on the noise of the others.
    seed : int
        Of the starts of k-means.
    **options
        `weights` and any others of `Model.from_formula`.

    Returns
    -------
    Series
        Each firm's class, from zero by rising mean outcome, on the firms' ids. A firm with no
        held-out row is left out, with a warning.

    Examples
    --------
    >>> import netreg as nr
    >>> df = {"y": [1, 9, 2, 8, 1, 9], "worker": [0, 0, 1, 1, 2, 2], "firm": list("abcdab")}
    >>> nr.classify("y ~ fe(worker) + fe(firm)", df, k=2, on="moments").to_dict()
    {'a': 0, 'b': 1, 'c': 0, 'd': 1}
    """
    model = MatchModel.from_formula(formula, data, **options)
    classes, firm = _features(model, on, held_out).classes(k, seed)[0], model.design.focal
    _warn_of_small_firms(model)
    if absent := int(np.sum(classes < 0)):
        warn(f"{count(absent, 'level')} of {firm!r} have no held-out row, and so no class.")
    return pd.Series(classes, model.design.levels[firm], name="class")[classes >= 0]


@public
def plot_classes(
    formula: str,
    data: TableLike,
    k: Iterable[int] = (2, 3, 4, 6, 8, 10, 15, 20),
    *,
    on: ClassFeatures = "distribution",
    held_out: ColumnOrValues | None = None,
    seed: int = 0,
    labels: Mapping[str, str] | None = None,
    disclosure: bool | Disclosure = False,
    ax: "Axes | None" = None,
    **options: Any,
) -> "Axes":
    """Plot the share of the variance of firms' features that is left within k classes.

    Parameters
    ----------
    formula, data, on, held_out, seed, **options
        As in `classify`.
    k : list of int
        The numbers of classes to try. Those beyond the number of distinct firms are skipped.
    labels, disclosure
        As in `Results.plot_coefficients`.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    refuse_under_rule(disclosure, "shares that no table lists")
    features = _features(MatchModel.from_formula(formula, data, **options), on, held_out)
    left = {n: features.classes(n, seed)[1] for n in sorted(k) if n <= len(features.points)}
    shares = pd.DataFrame({"Within classes": pd.Series(left, dtype=float)})
    return worded(
        _analysis_plots.profiles(ax, shares, shares * 0, "Classes", "Share of the variance"), labels
    )


@public
class ClassModel(MoveModel):
    """A model of moves between classes of firms."""

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | None = None,
        *,
        classes: int | pd.Series = 10,
        **options: Any,
    ) -> None:
        super().__init__(endog, exog, **options)
        if not isinstance(classes, pd.Series):
            check_integer("classes, unless it is a Series,", classes, 1)
        elif not classes.index.is_unique or (
            classes.index.equals(self.index) and self.nobs > len(self._firms)
        ):
            raise InputError(
                "classes must have one entry for each firm, on the firms' ids, and not one for "
                f"each row. Use .groupby(data[{self.design.focal!r}]).first()."
            )
        self._classes = classes.copy() if isinstance(classes, pd.Series) else classes

    @property
    def _firms(self) -> pd.Index:
        return self.design.levels[self.design.focal]

    def _classified(self: M, seed: int) -> tuple[M, SpellTable, Ints, pd.Index]:
        """The model on the firms that have a class, its spells, each firm's code, and the
        classes."""
        model, firm = self, self.design.focal
        if isinstance(self._classes, pd.Series):
            given = self._classes.reindex(self._firms)
            if given.isna().all():
                raise InputError(
                    f"classes has no entry for any level of {firm!r}, which look like "
                    f"{self._firms[:3].tolist()}. Its index must hold their ids."
                )
            if given.isna().any():
                model = self.subset(given.notna().to_numpy()[self.design.codes[firm]], "no class")
            codes, labels = pd.factorize(self._classes.loc[given.dropna().index], sort=True)
        else:
            codes = _features(self, "distribution").classes(self._classes, seed)[0]
            labels = pd.RangeIndex(self._classes)
            _warn_of_small_firms(self)
        spells, labels = SpellTable.of(model.spells_and_moves()), pd.Index(labels, name="class")
        _check_moves(codes[spells.firm[spells.ends]], labels)
        return model, spells, codes, labels


def _check_moves(classes: Ints, labels: pd.Index) -> None:
    k = len(labels)
    if k * k > max(classes.shape[1], 100) * 4:
        raise InputError(
            f"There are too many classes: {k:,}, for {count(classes.shape[1], 'move')}. Most pairs "
            "of classes would have none. Use fewer."
        )
    if len(empty := labels[np.bincount(classes.ravel(), minlength=k) == 0]):
        raise InputError(
            f"The class {empty.tolist()[0]!r} is empty: no mover enters or leaves it, as with "
            f"{len(empty):,} of the {k:,} classes. Merge it with another, or use fewer classes."
        )
    if (parts := connected_components(classes[0], classes[1], k)[0]) > 1:
        raise InputError(
            f"The classes fall into {parts} sets that no mover links. Use fewer classes, or "
            "sample='connected'."
        )


def spells_with_target(model: MoveModel, given: ColumnOrValues) -> tuple[pd.DataFrame, float]:
    """The spells with a column `target`, and the net outcome's variance under those weights."""
    target = model.target_weights(given)
    target = target / target.max()
    spells = model.spells_and_moves().assign(target=np.bincount(model.spell_codes, target))
    return spells, variance(model.net_endog, target)
