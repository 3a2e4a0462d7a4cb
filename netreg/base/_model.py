"""The base class of models."""

import inspect
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from netreg._boundary import public
from netreg._errors import InputError, count, unsupported
from netreg._lookups import fresh, read_only
from netreg._options import (
    ColumnOrValues,
    CovKwds,
    CovType,
    Engine,
    EvalEnv,
    Missing,
    SampleRule,
    Subset,
    TableLike,
)
from netreg._pointers import ARGUMENTS, refuse_arguments
from netreg._progress import showing
from netreg._types import Floats
from netreg.base._arguments import read_covariance
from netreg.base._backends import backend_for
from netreg.base._design import Design
from netreg.base._memory_rows import MemoryRows
from netreg.base._rows import Rows
from netreg.base._solver import EffectSolver, checked
from netreg.base._target import read_target
from netreg.descriptive._network import Network
from netreg.design import _build
from netreg.design.formula._traits import ColumnTraits
from netreg.design.rows._sample import Sample
from netreg.inference.regression._cov_types import Covariance
from netreg.inference.regression._moment_covariance import moment_covariance
from netreg.linalg._algorithm import Algorithm
from netreg.linalg._columns import Columns
from netreg.results._reported import ParamNames, Reported

M = TypeVar("M", bound="Model")


class Compiled(Mapping[str, Any]):
    """The `effects` argument that `from_formula` passes, which carries the whole checked rows."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows

    def __getitem__(self, name: str) -> pd.Index:
        term = {term.name: term for term in self.rows.data.terms}[name]
        return term.levels[term.codes]

    def __iter__(self) -> Iterator[str]:
        return (spec.name for spec in self.rows.formula.effects)

    def __len__(self) -> int:
        return len(self.rows.formula.effects)

    def with_arrays(self, endog: Any, exog: Any) -> Rows:
        """The rows, with whatever a subclass has made of the arrays on their way here."""
        if endog is None:
            return self.rows
        data = self.rows.data
        if endog is not data.endog:
            data = replace(data, endog=np.array(endog, float).reshape(data.nobs))
        if exog is not data.exog:
            values = np.empty((data.nobs, 0)) if exog is None else np.array(exog, float, order="F")
            names = data.exog_names
            if values.shape != data.exog.shape:
                names = tuple(f"x{j + 1}" for j in range(values.shape[1]))
            source = replace(
                data.source, traits=ColumnTraits.of_numbers(names, values), categories={}
            )
            data = replace(data, covariates=Columns.of(values), exog_names=names, source=source)
        return self.rows.replaced(data)


@public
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
    sample : {"all", "connected", "leave_out", "leave_match_out", "leave_two_out"}, optional
        Which rows to fit. The default is the class's `default_sample`.
    missing : {"drop", "raise"}
        Rows with a missing value are dropped and counted in `sample`, or refused.
    main_job : bool, str or array_like
        Keep one firm for each worker and `time`: that with the largest outcome, or the largest of
        these values, such as hours. The other rows are counted in `sample`.
    columns : list of str, or mapping of str to array_like, optional
        Further columns that the model needs, such as instruments. A row that lacks one counts as
        missing, before the sample is chosen. `column` gives their values.

    Examples
    --------
    >>> import netreg as nr
    >>> class Means(nr.Model):
    ...     def fit(self):
    ...         fitted = self.endog - self.solver.residualize(self.endog)
    ...         effects = self.solver.effects(self.endog)
    ...         return nr.Results(self, effects=effects, fittedvalues=fitted)
    >>> res = Means.from_formula("y ~ fe(g)", {"y": [1, 3, 7], "g": ["a", "a", "b"]}).fit()
    >>> res.predict({"g": ["b", "a"]}).round(6).tolist()
    [7.0, 2.0]
    """

    default_sample: ClassVar[SampleRule] = "all"
    # If not, the formula needs no left side, and `endog` is zero.
    needs_outcome: ClassVar[bool] = True
    # Each class must say so itself, since a subclass may do anything with its rows.
    _takes_partitions: ClassVar[bool] = False
    _network: Network | None = None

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
    ) -> None:
        if isinstance(effects, Compiled):
            rows = effects.with_arrays(endog, exog)
        else:
            reading = _build.Reading(weights, time, main_job, missing)
            rows = MemoryRows(_build.from_arrays(endog, exog, effects, reading))
        if len(columns):
            rows = rows.replaced(_build.with_columns(rows.held("columns="), columns))
        self._rule = self.default_sample if sample is None else sample
        self._rows = self._select(rows, self._rule)

    def _select(self, rows: Rows, sample: str) -> Rows:
        return rows.select(sample)

    @classmethod
    def from_formula(
        cls: type[M],
        formula: str,
        data: TableLike,
        *,
        weights: ColumnOrValues | None = None,
        time: ColumnOrValues | None = None,
        sample: SampleRule | None = None,
        missing: Missing = "drop",
        engine: Engine = "formulaic",
        eval_env: EvalEnv = 0,
        main_job: bool | ColumnOrValues = False,
        subset: Subset | None = None,
        freq_weights: ColumnOrValues | None = None,
        drop_singletons: bool = False,
        **kwargs: Any,
    ) -> M:
        """Build the model from a formula and a table.

        Parameters
        ----------
        formula : str
            Such as ``"wage ~ age + fe(worker) + fe(firm)"``. It runs Python code, so it must
            come from someone you trust.
        data : DataFrame
            A pandas, polars or pyarrow table, which is never changed. Of a polars LazyFrame, a
            DuckDB relation or an Arrow dataset, only the columns that are needed are collected.
            `TWFE`, `NetworkRobust` and `Tukey` also take a Dask DataFrame.
        weights, time : str or array_like, optional
            A column, or one value a row.
        sample, missing, main_job
            As in the class.
        engine : {"formulaic", "patsy"}
            The library that reads the covariates.
        eval_env : int or mapping
            Where names that are not columns are found: so many frames above the caller, or in
            this mapping.
        subset : str, array_like or callable, optional
            The rows to use: a condition such as ``"year > 2000"``; True or False for each, or a
            function of the table or a polars expression that gives those; or labels of the index.
            Lags and transforms still see the other rows.
        freq_weights : str or array_like, optional
            How many identical rows each stands for. They are repeated, in `sample` and `resid` too.
            In a model of moves, it is how many identical careers each stands for.
        drop_singletons : bool
            Drop rows that are alone at a level, again and again, as reghdfe and pyfixest do.
        **kwargs
            Passed on to the class.

        Returns
        -------
        Model
            Of this class, and not yet fitted.

        Examples
        --------
        >>> import netreg as nr
        >>> df = nr.datasets.simulate_panel(200, 10, 3)
        >>> nr.TWFE.from_formula("wage ~ I(age ** 2) | worker + firm", df)
        <TWFE: wage ~ I(age ** 2) | worker + firm, 600 rows>
        """
        of_rows = subset, freq_weights, drop_singletons
        reading = _build.Reading(weights, time, main_job, missing, engine, *of_rows)
        is_ours = cls.__module__.startswith("netreg.")
        if foreign := {name: None for name in kwargs if name in ARGUMENTS}:
            own = {k for base in cls.__mro__[:-1] for k in inspect.signature(base).parameters}
            refuse_arguments(
                {k: None for k in foreign if is_ours and k not in own}, "from_formula()"
            )
        if sample is not None:
            kwargs["sample"] = sample
        with showing():
            if (backend := backend_for(data)) is None:
                built = _build.from_formula(formula, data, reading, eval_env, cls.needs_outcome)
                # Only a user's subclass looks at the arrays, whose dummies would have to be dense.
                arrays: Any = (None,) if is_ours else (built.endog, built.exog)
                return cls(*arrays, effects=Compiled(MemoryRows(built)), **kwargs)
            if not vars(cls).get("_takes_partitions"):
                raise unsupported(f"{cls.__name__}, unlike TWFE, NetworkRobust and Tukey,")
            if subset is not None or freq_weights is not None or drop_singletons:
                raise unsupported("Any of subset, freq_weights and drop_singletons")
            rows = backend.read(formula, data, reading, eval_env)
            return cls(None, effects=Compiled(rows), **kwargs)  # type: ignore[arg-type]

    def fit(self, *args: Any, **kwargs: Any) -> Reported:
        """Estimate the model. A subclass must write this.

        Parameters
        ----------
        *args, **kwargs
            The subclass's own options.

        Returns
        -------
        Results
        """
        raise NotImplementedError(f"{type(self).__name__} must define fit() and return a Results.")

    @property
    def formula(self) -> str:
        return self._rows.formula.text

    @property
    def endog(self) -> Floats:
        """The outcome, for the rows of the sample."""
        return read_only(self._rows.held("endog").endog)

    @property
    def exog(self) -> Floats:
        """The covariates, for the rows of the sample. There may be no columns."""
        return read_only(self._rows.held("exog").exog)

    @property
    def weights(self) -> Floats:
        """The weights, which are ones if none were given."""
        weights = self._rows.held("weights").weights
        return np.broadcast_to(1.0, self.nobs) if weights is None else read_only(weights)

    @property
    def endog_names(self) -> str:
        return self._rows.data.endog_name

    @property
    def exog_names(self) -> list[str]:
        return list(self._rows.data.exog_names)

    def _param_names(self) -> list[str]:
        """Those that `fit` is expected to report."""
        return self.exog_names

    @fresh
    def data(self) -> Any:
        """Where statsmodels' `summary_col` finds the names of the coefficients."""
        return ParamNames(self._param_names())

    @property
    def nobs(self) -> int:
        return self._rows.nobs

    @property
    def index(self) -> pd.Index:
        """The user's index, for the rows of the sample."""
        return self._rows.held("index").index

    @property
    def sample(self) -> Sample:
        """Which input rows are used, and why the others are not."""
        return self._rows.sample

    @property
    def design(self) -> Design:
        """Each term's codes, labels and sparse incidence matrix."""
        return Design(self._rows.held("design"))

    @property
    def solver(self) -> EffectSolver:
        """Least squares on the effects, from one shared factorization."""
        return EffectSolver(self._rows.held("solver"))

    @fresh
    def network(self) -> Network:
        """The diagnostics of the graph."""
        if self._network is None:
            self._network = Network(self._rows.data, self._rows.panel)
        return self._network

    def column(self, name: ColumnOrValues) -> pd.Series:
        """Any column of the input table.

        Parameters
        ----------
        name : str or array_like
            Or its values, one for each row of that table.

        Returns
        -------
        Series
            A copy, for the rows of the sample.
        """
        role = name if isinstance(name, str) else "column"
        return self._rows.held("column()").column(name, role).set_axis(self.index).copy()

    def target_weights(self, given: ColumnOrValues) -> Floats:
        """Read and check the weights that a user gives to a decomposition.

        Parameters
        ----------
        given : str or array_like
            A column, or values for the rows of the input table.

        Returns
        -------
        ndarray
            For the rows of the sample. None is negative, and some are not zero.
        """
        target = read_target(self._rows, given, self.sample)
        if target is None:
            raise InputError("target_weights must be a column, or values by row; got None.")
        return target[self.sample.mask]

    def covariance(
        self,
        regressors: ArrayLike,
        resid: ArrayLike,
        cov_type: CovType = "nonrobust",
        cov_kwds: CovKwds | None = None,
        use_t: bool | None = None,
        *,
        bread: ArrayLike | None = None,
    ) -> Covariance:
        """The covariance of coefficients that err by ``bread @ X'Wε``, by any type of `TWFE.fit`.

        Parameters
        ----------
        regressors : array_like
            X, rows by coefficients, from which the effects are taken off here. For two-stage
            least squares, it is the fitted first stage.
        resid : array_like
            The unweighted residuals of your estimator.
        cov_type, cov_kwds, use_t
            As in `TWFE.fit`. Leverages are those of least squares on the effects and X.
        bread : array_like, optional
            (X'WX)⁻¹ by default.

        Returns
        -------
        Covariance
            Pass it to `Results` as `cov_params`.

        Examples
        --------
        >>> import netreg as nr
        >>> model = nr.twfe("wage ~ I(age ** 2) | worker", nr.datasets.simulate_panel(200, 10))
        >>> found = model.covariance(model.exog, model.fit().resid, "cluster", {"groups": "worker"})
        >>> found.description, found.df_inference
        ('clustered by worker (200)', 199)
        """
        data = self._rows.held("covariance()")
        options = read_covariance(cov_type, cov_kwds, Algorithm())
        x = checked(data.in_order(regressors), self.nobs, "rows").reshape(self.nobs, -1)
        errors = checked(data.in_order(resid), self.nobs, "rows").reshape(self.nobs)
        k = x.shape[1]
        if bread is not None and np.shape(bread) != (k, k):
            raise InputError(f"bread must be {k} by {k}; got shape {np.shape(bread)}.")
        outer = None if bread is None else np.asarray(bread, float)
        with showing():
            return moment_covariance(data, x, errors, outer, options, use_t)

    def subset(self: M, keep: ArrayLike, reason: str) -> M:
        """The same model on fewer rows.

        Parameters
        ----------
        keep : array_like of bool
            One for each row of the sample.
        reason : str
            Under which `sample.dropped` counts the others.

        Returns
        -------
        Model
        """
        data = self._rows.held("subset()", "Filter the Dask DataFrame instead.")
        mask = np.asarray(data.in_order(keep))
        if mask.dtype != bool or mask.shape != (self.nobs,) or not mask.any():
            raise InputError(
                f"keep must be True or False for each of {count(self.nobs, 'row')}, and True for "
                "some."
            )
        smaller = copy(self)  # since the constructor of a subclass is unknown
        smaller._use_rows(self._rows.replaced(data.narrowed({reason: mask})))
        return smaller

    def _use_rows(self, rows: Rows) -> None:
        """Take these rows, and forget what this class or a subclass computed from the old ones."""
        self._rows, self._network = rows, None
        for name, _ in inspect.getmembers(type(self), lambda m: isinstance(m, cached_property)):
            with suppress(AttributeError):  # if it was never computed
                delattr(self, name)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.formula}, {count(self.nobs, 'row')}>"


def rows_of(model: Model) -> Rows:
    """How results reach the rows, which are no part of a model's public face."""
    return model._rows


def network_if_built(model: Model) -> Network | None:
    return model._network


def rule_of(model: Model) -> str:
    """The `sample=` that chose its rows."""
    return model._rule


def reporting(model: M, names: list[Any]) -> M:
    """The model as statsmodels must see it beside coefficients of these names: itself if it
    expects them, and otherwise a copy that does."""
    if not isinstance(model.data, ParamNames) or model.data.param_names == names:
        return model
    twin = copy(model)
    twin.data = ParamNames(names)
    return twin
