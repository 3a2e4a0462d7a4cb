"""What all least-squares results share: effects, their normalizations, and predictions."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from netreg._errors import check_choice, count, warn
from netreg._types import Floats, Ints
from netreg.design._data import Data
from netreg.design._new_rows import NewRows, code_new_rows
from netreg.design._values import first_label
from netreg.inference._least_squares import LeastSquares, least_squares, variance
from netreg.inference._normalization import Normalization, null_direction
from netreg.inference._rank import effects_rank
from netreg.models._cov_types import Covariance, blank
from netreg.models._model import Model
from netreg.models._results import Results
from netreg.models._views import ByTerm
from netreg.report._content import Block


def collinear_note(names: list[str]) -> str:
    return f"Dropped as collinear with the effects or with earlier covariates: {', '.join(names)}."


def collinear_names(names: tuple[str, ...], kept: Ints) -> list[str]:
    return [names[j] for j in np.setdiff1d(np.arange(len(names)), kept)]


def fit_linear(data: Data) -> LeastSquares:
    """Least squares, with a warning that names each covariate dropped."""
    fit = least_squares(data.layout.projector, data.endog, data.exog, data.absorbs_intercept)
    if dropped := collinear_names(data.exog_names, fit.kept):
        warn(collinear_note(dropped))
    return fit


def residual_df(data: Data, fit: LeastSquares, nobs: int | None = None) -> tuple[int, list[str]]:
    """The residual degrees of freedom of `nobs` rows, and a note if they are only a bound."""
    rank, exact = effects_rank(data.terms, data.layout.projector.solver)
    note = "The residual degrees of freedom are a lower bound: the effects may overlap further."
    return max((nobs or data.nobs) - rank - len(fit.kept), 0), [] if exact else [note]


def predict_rows(
    data: Data, rows: NewRows, kept: Ints, params: Floats, effects: Floats
) -> pd.Series:
    direction, tolerance = null_direction(data)
    prediction = rows.exog[:, kept] @ params
    drift, allowed = np.zeros(len(prediction)), np.zeros(len(prediction))
    for term in rows.terms:
        own, incidence = data.layout.columns[term.name], term.incidence()
        prediction += incidence @ effects[own]
        drift += incidence @ direction[own]
        allowed += abs(incidence) @ tolerance[own]
    if (loose := rows.known & (np.abs(drift) > allowed)).any():
        warn(
            f"The prediction is NaN in {count(int(loose.sum()), 'row')}, such as row "
            f"{first_label(loose, rows.index)}, whose ids lie in different components, or have "
            "effects that the data do not identify."
        )
    return pd.Series(
        np.where(rows.known & ~loose, prediction, np.nan), rows.index, name="predicted"
    )


class LinearResults(Results):
    """Results of least squares on effects and covariates.

    Attributes
    ----------
    collinear : list of str
        The covariates that were dropped.
    """

    def __init__(
        self,
        model: Model,
        fit: LeastSquares,
        covariance: Covariance,
        *,
        df_resid: int,
        cov_type: str,
        use_t: bool | None,
        notes: list[str],
    ) -> None:
        self._fit, self._data = fit, model._data
        names = [self._data.exog_names[j] for j in fit.kept]
        self.collinear = collinear_names(self._data.exog_names, fit.kept)
        why = (
            f"the {cov_type} estimate of their variance is negative, as it can be in small samples"
        )
        super().__init__(
            model,
            pd.Series(fit.params, pd.Index(names, dtype=object)),
            blank(covariance.matrix, covariance.matrix.diagonal() < 0, names, why),
            df_resid=df_resid,
            cov_type=cov_type,
            use_t=covariance.use_t if use_t is None else use_t,
            info={"Covariance": covariance.description} if names else {},
            notes=[*notes, *covariance.notes]
            + [collinear_note(self.collinear)] * bool(self.collinear),
        )
        self.df_resid_inference = covariance.df

    _has_fit = True

    def _residuals(self) -> Floats:
        return self._fit.resid

    @property
    def df_model(self) -> float:
        """The rank of the design, less one for a constant."""
        return self.nobs - self.df_resid - self._has_constant

    @cached_property
    def _normalization(self) -> Normalization:
        return Normalization(self._data)

    @cached_property
    def _effects(self) -> Floats:
        """All effects side by side, with an arbitrary value where one is not identified."""
        return self._normalization.apply(self._normalization.raw(self._fit))

    @property
    def effects(self) -> Mapping[str, pd.Series]:
        """The estimated effects of each term, indexed by the user's ids.

        Within each connected component, every term but the first has observation-weighted mean
        zero, and the first carries the level. `edge()` effects have degree-weighted mean zero.
        """
        names = [term.name for term in self._data.terms]
        return ByTerm(
            names, lambda name: self._normalization.series(self._effects, self._data.term(name))
        )

    def get_effects(
        self, term: str | None = None, normalize: str = "weighted", reference: Any = None
    ) -> pd.DataFrame:
        """One term's effects, with the `component` and the number of rows (`nobs`) of each level.

        Parameters
        ----------
        term : str, optional
            The focal term by default.
        normalize : {"weighted", "mean"}
            Whether the means that are set to zero count each row, or each level once.
        reference : optional
            An id whose effect is set to zero instead. Levels in other components cannot be
            compared with it, and are NaN.
        """
        check_choice("normalize", normalize, ("weighted", "mean"))
        chosen, normalization = self._data.term(term), self._normalization
        effect = normalization.series(normalization.apply(self._effects, normalize), chosen)
        component = normalization.components(chosen)
        if reference is not None:
            at = chosen.positions([reference])[0]
            if (apart := component != component[at]).any():
                warn(
                    f"{count(int(apart.sum()), 'level')} of {chosen.name!r}, such as "
                    f"{first_label(apart, chosen.levels)}, lie in another component than the "
                    f"reference {reference!r}, and are NaN."
                )
            effect = (effect - effect.iloc[at]).mask(apart)
        nobs = chosen.totals(None).astype(np.int64)
        return pd.DataFrame({"effect": effect, "component": component, "nobs": nobs})

    def _comparable(self, term: str) -> Any:
        if term not in self.model._levels:
            return super()._comparable(term)
        component = self._normalization.components(self._data.term(term))
        return component == np.bincount(component).argmax()

    def predict(self, newdata: Any = None) -> pd.Series:
        """Predict for a table with the columns of the formula, or for the sample itself.

        The prediction is NaN, with a warning, for an id that was not in the sample, and for ids
        whose sum the data do not identify, such as a worker and a firm in different components.
        """
        if newdata is None:
            return self.fittedvalues
        return self._predict(self._data, self._effects, newdata)

    def _predict(self, data: Data, effects: Floats, newdata: Any) -> pd.Series:
        return predict_rows(
            data, code_new_rows(data, newdata), self._fit.kept, self._fit.params, effects
        )

    def _effect_blocks(self, alpha: float) -> list[Block]:
        normalization, rows = self._normalization, {}
        for term in self._data.terms:
            weights = normalization.weights(term)
            values = self._effects[self._data.layout.columns[term.name]]
            spread = np.sqrt(variance(values, weights)) if weights.any() else np.nan
            components = int(normalization.components(term).max()) + 1
            rows[term.name] = (self.model._levels[term.name], components, spread)
        frame = pd.DataFrame.from_dict(rows, "index", columns=["levels", "components", "std dev"])
        return [Block.of(frame, "Fixed effects")]

    def _all_notes(self) -> list[str]:
        notes = super()._all_notes()
        notes.append(
            "The std dev of the effects is weighted by rows and includes estimation noise; "
            "variance_components() removes it."
        )
        if any(shift.component.any() for shift in self._normalization.shifts):
            notes.append(
                "Effects can be compared only within a component. sample='connected' keeps the "
                "largest."
            )
        if free := int(self._normalization.free.sum()):
            notes.append(f"Not identified, and reported as NaN: {count(free, 'effect')}.")
        return notes
