"""`TWFE` on a Dask DataFrame."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import pandas as pd

from netreg._errors import InputError
from netreg._progress import showing
from netreg.design._census import Choice
from netreg.design._graphs import current_client, unsupported
from netreg.design._reduction import Reduced
from netreg.inference import _partitioned
from netreg.inference._decomposition import Decomposition, Request
from netreg.inference._least_squares import LeastSquares
from netreg.models._cov_types import check_options, covariance
from netreg.models._dask_base import ReducedModel, needs_rows
from netreg.models._dask_sums import PartitionSums
from netreg.models._decomposable import Decomposable
from netreg.models._linear import fit_linear, residual_df
from netreg.models._twfe import TWFE, TWFEResults
from netreg.models._variance_components import VarianceComponents
from netreg.models._views import ByTerm


class DaskTWFE(ReducedModel, TWFE):
    _title = "TWFE"

    def __init__(self, whole: Choice, sample: str | None = None) -> None:
        self._reduced = Reduced.of(whole.select(self.default_sample if sample is None else sample))
        self._data = self._reduced.data

    def fit(  # type: ignore[override]
        self,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        *,
        progress: bool | None = None,
    ) -> "DaskTWFEResults":
        options, data = check_options(cov_type, cov_kwds), self._data
        if cov_type in ("HC2", "HC3", "leave_out"):
            options.setdefault("client", current_client())
        with showing(progress):
            fit = fit_linear(data)
            df_resid, notes = residual_df(data, fit, self.nobs - self._reduced.n_merged)
            cov = covariance(PartitionSums(self._reduced, fit), df_resid, cov_type, options)
        return DaskTWFEResults(
            self, fit, cov, df_resid=df_resid, cov_type=cov_type, use_t=use_t, notes=notes
        )


class DaskTWFEResults(Decomposable):
    """As `TWFEResults`. `resid`, `fittedvalues` and the workers' effects are lazy Dask Series."""

    model: DaskTWFE

    @cached_property
    def _firm_side(self) -> LeastSquares:
        return _partitioned.firm_side(self.model._reduced, self._fit, self._effects)

    @property
    def resid(self) -> Any:
        return self.model._reduced.choice.by_row("resid", _partitioned.residuals, self._firm_side)

    @property
    def fittedvalues(self) -> Any:
        choice = self.model._reduced.choice
        return choice.by_row("fitted", _partitioned.fitted_values, self._firm_side)

    @property
    def effects(self) -> Mapping[str, Any]:
        own, choice = super().effects, self.model._reduced.choice

        def make(name: str) -> Any:
            if name == self._data.focal.name:
                return own[name]
            return choice.by_worker(_partitioned.worker_effects, self._firm_side)

        return ByTerm(own, make)

    def get_effects(
        self, term: str | None = None, normalize: str = "weighted", reference: Any = None
    ) -> pd.DataFrame:
        if self._data.term(term) is not self._data.focal:
            raise unsupported(f"get_effects({term!r})", f"effects[{term!r}] is a lazy Series.")
        choice = self.model._reduced.choice
        rows = pd.Series(choice.census.movers.rows[choice.matches]).groupby(
            choice.census.movers.firm[choice.matches]
        )
        of_movers = rows.sum().reindex(range(len(choice.firms)), fill_value=0).to_numpy(int)
        nobs = (choice.stayer_rows + of_movers)[choice.firms]
        return super().get_effects(term, normalize, reference).assign(nobs=nobs)

    def predict(self, newdata: Any = None) -> Any:
        if newdata is not None:
            raise unsupported("Predicting new rows", "Merge them with the effects instead.")
        return self.fittedvalues

    def _no_method(self, method: str | None) -> InputError:
        return unsupported("Inference on single effects of TWFE", "NetworkRobust has it.")

    def _decompose(self, request: Request, sample: str) -> VarianceComponents:
        others = {
            f"leave_out={request.level!r}": request.level != "match",
            "weighting='level'": request.by_level,
            "controls='joint'": request.joint,
        }
        for option in (option for option, asked in others.items() if asked):
            raise unsupported(option)
        components = self._described(self._pruned_and_decomposed(request, sample), request)
        components._no_inference = str(unsupported("Inference on variance components"))
        return components

    def _pruned_and_decomposed(self, request: Request, sample: str) -> Decomposition:
        fitted = self.model._reduced
        choice = fitted.choice.select(sample)
        if choice is fitted.choice:
            return _partitioned.decompose(lambda: (fitted, self._fit), request)
        self._data.layout.projector.release()
        return _partitioned.decompose(lambda: _partitioned.refit(choice), request)


for _name in dir(TWFEResults):
    if not _name.startswith("_") and not hasattr(DaskTWFEResults, _name):
        setattr(DaskTWFEResults, _name, needs_rows(_name))
