"""What the effects and further covariates do to a coefficient."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from netreg._boundary import public
from netreg._errors import InputError, check_choice, count
from netreg._options import ColumnOrValues, EvalEnv
from netreg._progress import showing
from netreg._quantities import Quantity
from netreg._types import Floats
from netreg.design.arguments._observables import with_observables
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._support import PackedSample, RowSets, covariate_sets, unusual_rows
from netreg.design.rows._terms import Term
from netreg.inference.effects._gelbach import FittedRows, added_parts, split_change
from netreg.inference.regression._cov_types import cluster_codes
from netreg.inference.regression._hypothesis import critical_value, symmetric_bounds
from netreg.inference.regression._linear_fit import fit_rows
from netreg.linalg._columns import Columns
from netreg.models.twfe._results import TWFEResults, clusters_of, refits_of
from netreg.report._counts import ALL_FIGURES, Counts
from netreg.results._analyses import GapSplit
from netreg.results._backing import JointBacking, RowBacking
from netreg.results._summary_col import FitLike


def split_table(parts: Mapping[str, Sequence[float]], whole: str, alpha: float) -> pd.DataFrame:
    """From each part's estimate and error."""
    table = pd.DataFrame.from_dict(dict(parts), "index", columns=["estimate", "std err"])
    bounds = symmetric_bounds(table["estimate"], table["std err"], critical_value(alpha))
    return table.join(bounds).assign(share=table["estimate"] / table.loc[whole, "estimate"])


def _with_constant(full: CodedRows, exog: Floats, names: Sequence[str]) -> FittedRows:
    varies = np.ptp(exog, axis=0) > 0
    if varies.all():
        raise InputError("The base model needs a constant, since the effects include one.")
    data = replace(
        full,
        covariates=Columns.of(np.asfortranarray(exog[:, varies])),
        exog_names=tuple(name for name, keep in zip(names, varies) if keep),
        terms=(Term("", "", np.zeros(len(exog), np.int32), pd.RangeIndex(1)),),
        source=replace(full.source, traits=None),
    )
    return FittedRows(data, fit_rows(data))


def _read_base(base: Any, full: CodedRows, eval_env: EvalEnv) -> FittedRows:
    if isinstance(base, TWFEResults):
        refits = refits_of(base, "gelbach")
        _check_same(refits.data.endog, refits.data.weights, full)
        return FittedRows(refits.data, refits.fit)
    if isinstance(base, str):
        if "fe(" in base or "|" in base:
            raise InputError("Fit a base model that has fe() terms, and pass its results.")
        found = with_observables(full, base, eval_env)
        _check_same(found.endog, found.weights, full)
        return _with_constant(full, found.exog, found.exog_names)
    if not hasattr(getattr(base, "model", None), "wexog"):
        raise InputError(
            "The base must be a formula, or the results of TWFE or of statsmodels' OLS or WLS; "
            f"got a {type(base).__name__}."
        )
    _check_same(base.model.endog, getattr(base.model, "weights", None), full)
    return _with_constant(full, base.model.exog, base.model.exog_names)


def _check_same(endog: Floats, weights: Any, full: CodedRows) -> None:
    if len(endog) != full.nobs:
        raise InputError(
            f"The base model has {count(len(endog), 'row')} and the full one {full.nobs:,}. Fit "
            "both on the same, such as data[full.sample.mask]."
        )
    first, second = (1.0 if own is None else own / np.mean(own) for own in (weights, full.weights))
    if not (np.allclose(endog, full.endog) and np.allclose(first, second)):
        raise InputError("The two models need the same outcome and weights, in the same order.")


def _part_sets(parts: Mapping[str, Sequence[str]], data: CodedRows) -> Iterator[RowSets]:
    for name, members in parts.items():
        columns = np.flatnonzero(np.isin(data.exog_names, members))
        terms = [term for term in data.terms if Quantity.effects(term.name).label in members]
        if any(term in data.sides and term.size > 2 for term in terms):
            yield RowSets.of(name, data)
        else:
            yield RowSets.of(name, data, unusual_rows(data.covariates.select(columns), terms))


@public
def gelbach(
    base: "str | FitLike",
    full: TWFEResults,
    coefficient: str | None = None,
    *,
    groups: Mapping[str, Sequence[str]] | None = None,
    cluster: ColumnOrValues | None = None,
    alpha: float = 0.05,
    eval_env: EvalEnv = 0,
) -> GapSplit:
    """Split the change in a coefficient among what the full model adds (Gelbach, 2016).

    The parts do not depend on any order of entry. A covariate that the effects absorb, such as a
    worker's sex, has a coefficient of zero in the full model, which may leave it out.

    Parameters
    ----------
    base : str or results
        The short regression: a formula without effects, or the results of `TWFE`, or of
        statsmodels' OLS or WLS, on the rows of `full`.
    full : TWFEResults
    coefficient : str, optional
        The base model's first by default.
    groups : mapping of str to list of str, optional
        Covariates and terms, such as ``"fe(firm)"``, to show as one part. By default each term of
        the formula is one.
    cluster : str or array_like, optional
        What the errors are clustered by: as in `full`, or else by its first term.
    alpha : float
        One minus the coverage of the intervals.
    eval_env : int or mapping
        As in `Model.from_formula`.

    Returns
    -------
    GapSplit
        With the rows `base`, each part, their sum `explained`, and `full`.

    Examples
    --------
    >>> import netreg as nr
    >>> full = nr.twfe("wage ~ fe(worker) + fe(firm)", nr.datasets.simulate_panel(600, 12)).fit()
    >>> list(nr.gelbach("wage ~ schooling", full).table.index)
    ['base', 'fe(worker)', 'fe(firm)', 'explained', 'full']
    """
    if not isinstance(full, TWFEResults):
        raise InputError(f"full must be the results of TWFE.fit(); got a {type(full).__name__}.")
    refits = refits_of(full, "gelbach")
    data, short = refits.data, _read_base(base, refits.data, eval_env)
    if not short.names:
        raise InputError("The base model has no coefficient to explain.")
    check_choice("coefficient", coefficient := coefficient or short.names[0], short.names)
    by: Any = next(iter(clusters_of(full)), None) if cluster is None else cluster
    clusters, name = data.terms[0].codes, data.terms[0].name
    if by is not None:
        name, clusters, _ = cluster_codes(data, by)
    with showing():
        long = FittedRows(data, refits.fit)
        parts = split_change(short, long, coefficient, groups or {}, clusters)
    notes = ["Each part is the base model's coefficient for that part of the full fit."]
    frames = {"table": split_table(parts, "base", alpha)}
    # The parts add up to the change, so each figure rests on the coefficient and on every part.
    members, whole = (
        added_parts(short, long, groups or {}),
        [(ALL_FIGURES, PackedSample.of(data.sample))],
    )
    column = short.data.covariates.select(np.array([short.data.exog_names.index(coefficient)]))
    own = replace(data, covariates=column, exog_names=(coefficient,))
    of_coefficient = RowBacking(
        data if coefficient in data.exog_names else own,
        whole,
        [partial(covariate_sets, names=[coefficient])],
    )
    return GapSplit(
        f"Parts of the coefficient of {coefficient}",
        frames,
        {"Clustered by": name},
        notes,
        {"cite": ["gelbach2016"], "rests_on": dict.fromkeys(parts, [coefficient, *members])},
        backing=JointBacking(
            [RowBacking(data, whole, [partial(_part_sets, members)]), of_coefficient]
        ),
        counts=Counts(rows=data.nobs, levels={term.name: term.size for term in data.sides}),
        quantities=[Quantity.effects(term.name) for term in data.terms],
    )
