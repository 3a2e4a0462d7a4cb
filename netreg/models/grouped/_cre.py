"""Correlated random effects."""

from functools import partial

import numpy as np
import pandas as pd

from netreg._boundary import public
from netreg._options import ColumnOrValues
from netreg._types import Ints
from netreg.base._results import Results
from netreg.inference.grouped._careers import SpellTable, jackknife, with_correlation
from netreg.inference.grouped._random_effects import FirmPosterior, RandomEffects, random_effects
from netreg.models.grouped._classes import ClassModel, spells_with_target
from netreg.results._variance_components import VarianceComponents


@public
class CRE(ClassModel):
    """Additive effects that are random around the means of classes of firms.

    It needs no connected set of firms, and takes the variance within classes to be one number.

    Parameters
    ----------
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
    Bonhomme, Holzheu, Lamadon, Manresa, Mogstad and Setzler (2023).

    Examples
    --------
    >>> import netreg as nr
    >>> df = nr.datasets.simulate_panel(2000, 60, 3, move_rate=0.3)
    >>> model = nr.CRE.from_formula("wage ~ fe(worker) + fe(firm)", df, time="year", classes=5)
    >>> round(model.fit().variance_components()["var(firm)"], 2)
    0.03
    """

    def fit(self, *, seed: int = 0) -> "CREResults":
        """Estimate the variances, and each firm's posterior mean.

        Parameters
        ----------
        seed : int
            Of the classes, and of the groups of the jackknife.

        Returns
        -------
        CREResults

        Examples
        --------
        >>> import netreg as nr
        >>> df = nr.datasets.simulate_panel(2000, 60, 3, move_rate=0.3)
        >>> res = nr.CRE.from_formula("wage ~ fe(worker) + fe(firm)", df, time="year").fit()
        >>> len(res.effects["firm"]), len(res.class_effects)
        (60, 10)
        """
        return CREResults(*self._classified(seed), seed)


def _rows(found: RandomEffects, names: list[str]) -> dict[str, float]:
    return with_correlation(names, found.worker_variance, found.firm_variance, found.covariance)


def _statistic(classes: Ints, names: list[str], spells: pd.DataFrame) -> dict[str, float]:
    return _rows(random_effects(SpellTable.of(spells), classes), names)


@public
class CREResults(Results):
    """The results of `CRE.fit`. `effects` has the firms' posterior means, given all the moves.

    Attributes
    ----------
    classes : Series
        Each firm's.
    class_effects : Series
        The mean effect in each class.
    within_variance : float
        That of the firms' effects within classes.
    """

    model: CRE
    _saved_attributes, _saved_by_level = ("class_effects",), ("classes",)

    def __init__(
        self, model: CRE, spells: SpellTable, codes: Ints, labels: pd.Index, seed: int
    ) -> None:
        self._found = found = random_effects(spells, codes)
        self._codes, self._seed, self._total, firm = (
            codes,
            seed,
            spells.variance,
            model.design.focal,
        )
        self.classes = pd.Series(labels[codes], model.design.levels[firm])
        self.class_effects = pd.Series(found.class_effects, labels, name=firm)
        self.within_variance, effects, notes = found.within, found.class_effects[codes], []
        if found.within > 0:
            effects = FirmPosterior(spells, codes, found).mean
        else:
            notes.append(
                "The variance within classes is not positive, so each firm's posterior effect is "
                "that of its class."
            )
        effects = effects - np.average(effects[spells.firm], weights=spells.weight)
        self._counts = {"Classes": len(labels), "Moves": len(spells.origin)}
        info = self._counts | {"Variance within classes": found.within} | model.move_facts
        super().__init__(model, effects={firm: effects}, info=info, notes=notes)
        self.variance_components()  # so that summary_col and save have it

    def variance_components(
        self, *, target_weights: ColumnOrValues | None = None
    ) -> VarianceComponents:
        """The decomposition over rows, of the outcome net of any controls.

        Parameters
        ----------
        target_weights : str or array_like, optional
            How much each row counts in these figures. The fit does not change.

        Returns
        -------
        VarianceComponents
            Its errors are by a jackknife over groups of workers, with the classes held fixed.
        """
        found, names, total = self._found, self.model.design.terms[:2], self._total
        spells, given = None, {}
        if target_weights is not None:
            spells, total = spells_with_target(self.model, target_weights)
            found = random_effects(SpellTable.of(spells), self._codes)
            given = {"target_weights": target_weights}
        explained = found.worker_variance + found.firm_variance + 2 * found.covariance
        rows = _rows(found, names) | {"var(resid)": total - explained, "var(y)": total}
        table = VarianceComponents.from_table(
            {"cre": rows}, self.sample, bse=partial(self._errors, spells), info=self._counts
        )
        return self.add_decomposition(table, **given)

    def _errors(self, spells: pd.DataFrame | None) -> pd.Series:
        statistic = partial(_statistic, self._codes, self.model.design.terms[:2])
        spells = self.model.spells_and_moves() if spells is None else spells
        return jackknife(spells, statistic, self._seed)
