"""The base class of models, and the views of the design and the solver that it offers."""

from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np
import pandas as pd

from netreg._errors import InputError, count
from netreg._progress import showing
from netreg._types import Floats
from netreg.design import _build
from netreg.design._data import Data
from netreg.design._graphs import is_dask
from netreg.design._sample import Sample
from netreg.design._selection import select
from netreg.models._network import Network
from netreg.models._reported import ParamNames
from netreg.models._views import Design, EffectSolver, read_only

if TYPE_CHECKING:
    from netreg.models._results import Results

M = TypeVar("M", bound="Model")


class Compiled(Mapping[str, Any]):
    """The `effects` argument that `from_formula` passes, which carries the whole checked data."""

    def __init__(self, data: Data) -> None:
        self.data = data

    def __getitem__(self, name: str) -> pd.Index:
        term = {term.name: term for term in self.data.terms}[name]
        return term.levels[term.codes]

    def __iter__(self) -> Iterator[str]:
        return (term.name for term in self.data.terms)

    def __len__(self) -> int:
        return len(self.data.terms)

    def with_arrays(self, endog: Any, exog: Any) -> Data:
        """The data, with whatever a subclass has made of the arrays on their way here."""
        data = self.data
        if endog is not data.endog:
            data = replace(data, endog=np.array(endog, float).reshape(data.nobs))
        if exog is not data.exog:
            values = np.empty((data.nobs, 0)) if exog is None else np.array(exog, float, order="F")
            names = data.exog_names
            if values.shape != data.exog.shape:
                names = tuple(f"x{j + 1}" for j in range(values.shape[1]))
            data = replace(data, exog=values, exog_names=names)
        return data


class Model:
    """A model of an outcome, covariates and fixed effects. Subclasses write `fit`.

    Parameters
    ----------
    endog : array_like
        The outcome.
    exog : array_like, optional
        Covariates, without a constant.
    effects : mapping of str to array_like
        The ids of each set of effects. The first is the side that moves.
    weights : array_like, optional
        Precision weights, as in WLS.
    time : array_like, optional
        The order of each worker's rows, for models that need it.
    sample : {"all", "connected", "leave_out", "leave_two_out"}, optional
        Which rows to fit. The default is the class's `default_sample`.
    missing : {"drop", "raise"}
        Rows with a missing value are dropped and counted in `sample`, or refused.
    """

    default_sample: ClassVar[str] = "all"
    data: Any = ParamNames()

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        effects: Mapping[str, Any],
        weights: Any = None,
        time: Any = None,
        sample: str | None = None,
        missing: str = "drop",
    ) -> None:
        if isinstance(effects, Compiled):
            data = effects.with_arrays(endog, exog)
        else:
            data = _build.from_arrays(endog, exog, effects, weights, time, missing)
        self._data = self._select(data, self.default_sample if sample is None else sample)

    def _select(self, data: Data, sample: str) -> Data:
        return select(data, sample)

    @classmethod
    def from_formula(
        cls: type[M],
        formula: str,
        data: Any,
        *,
        weights: Any = None,
        time: Any = None,
        sample: str | None = None,
        missing: str = "drop",
        engine: str = "formulaic",
        eval_env: int | Mapping[str, Any] = 0,
        **kwargs: Any,
    ) -> M:
        """Build the model from a formula and a table.

        Parameters
        ----------
        formula : str
            Such as ``"wage ~ age + fe(worker) + fe(firm)"``. It runs Python code, so it must
            come from someone you trust.
        data : DataFrame
            A pandas, polars or pyarrow table, which is never changed. `TWFE`, `NetworkRobust` and
            `Tukey` also take a Dask DataFrame.
        weights, time : str or array_like, optional
            A column, or one value a row.
        sample, missing
            As in the class.
        engine : {"formulaic", "patsy"}
            The library that reads the covariates.
        eval_env : int or mapping
            Where names that are not columns are found: so many frames above the caller, or in
            this mapping.
        **kwargs
            Passed on to the class.
        """
        reading: dict[str, Any] = {
            "weights": weights,
            "time": time,
            "missing": missing,
            "engine": engine,
        }
        reading |= {"eval_env": eval_env}
        if sample is not None:
            kwargs["sample"] = sample
        with showing():
            if is_dask(data):
                from netreg.models._dask import from_dask

                return from_dask(cls, formula, data, reading, kwargs)
            built = _build.from_formula(formula, data, **reading)
            return cls(built.endog, built.exog, effects=Compiled(built), **kwargs)

    def fit(self, *args: Any, **kwargs: Any) -> "Results":
        """Estimate the model. A subclass must write this."""
        raise NotImplementedError(f"{type(self).__name__} must define fit() and return a Results.")

    @property
    def formula(self) -> str:
        return self._data.source.formula.text

    @property
    def endog(self) -> Floats:
        """The outcome, for the rows of the sample."""
        return read_only(self._data.endog)

    @property
    def exog(self) -> Floats:
        """The covariates, for the rows of the sample. There may be no columns."""
        return read_only(self._data.exog)

    @property
    def weights(self) -> Floats:
        """The weights, which are ones if none were given."""
        weights = self._data.weights
        return np.broadcast_to(1.0, self.nobs) if weights is None else read_only(weights)

    @property
    def endog_names(self) -> str:
        return self._data.endog_name

    @property
    def exog_names(self) -> list[str]:
        return list(self._data.exog_names)

    @property
    def nobs(self) -> int:
        return self._data.nobs

    @property
    def index(self) -> pd.Index:
        """The user's index, for the rows of the sample."""
        return self._data.index

    @property
    def sample(self) -> Sample:
        return self._data.sample

    @property
    def design(self) -> Design:
        """Each term's codes, labels and sparse incidence matrix."""
        return Design(self._data)

    @property
    def solver(self) -> EffectSolver:
        """Least squares on the effects, from one shared factorization."""
        return EffectSolver(self._data)

    @cached_property
    def network(self) -> Network:
        """The diagnostics of the graph."""
        return self._new_network()

    def _new_network(self) -> Network:
        return Network(self._data)

    def _default_client(self) -> Any:
        """Where random draws run if the user does not say."""
        return None

    @property
    def _estimator(self) -> str:
        """The name that summaries show."""
        return vars(type(self)).get("_title", type(self).__name__)

    @property
    def _levels(self) -> dict[str, int]:
        return {term.name: term.size for term in self._data.terms}

    @property
    def _is_weighted(self) -> bool:
        return self._data.weights is not None

    def column(self, name: str) -> pd.Series:
        """Any column of the input table, for the rows of the sample."""
        return self._data.column(name, name).set_axis(self.index).copy()

    def subset(self: M, keep: Any, reason: str) -> M:
        """The same model on the rows where `keep` is True. The others count under `reason`."""
        keep = np.asarray(keep)
        if keep.dtype != bool or keep.shape != (self.nobs,) or not keep.any():
            raise InputError(
                f"keep must be True or False for each of {count(self.nobs, 'row')}, and True for "
                "some."
            )
        smaller = copy(self)
        for name in list(vars(smaller)):
            if isinstance(getattr(type(self), name, None), cached_property):
                delattr(smaller, name)
        smaller._data = self._data.narrowed({reason: keep})
        return smaller

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.formula}, {count(self.nobs, 'row')}>"
