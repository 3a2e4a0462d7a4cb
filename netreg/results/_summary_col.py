"""One table of several results."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd

from netreg._errors import InputError, check_integer, count, suggestion
from netreg.report._columns import Column, Profile, side_by_side
from netreg.report._late import summarize
from netreg.results._figures import Figures
from netreg.results._reported import Reported, described
from netreg.results._variance_components import VarianceComponents, figures_of

if TYPE_CHECKING:
    from netreg.report._summary import Summary


def _coefficients(results: Any) -> tuple[Profile, pd.DataFrame]:
    if not all(hasattr(results, name) for name in ("params", "bse", "pvalues", "nobs", "model")):
        raise InputError(
            f"summary_col takes results of netreg or statsmodels; got a {type(results).__name__}."
            + (" Call fit() on it first." if hasattr(results, "fit") else "")
        )
    table = pd.DataFrame({"b": results.params, "se": results.bse, "p": results.pvalues})
    if isinstance(results, Reported):
        profile, has_errors, _ = described(results)
        return profile, table if has_errors else table[["b"]]
    model = results.model
    profile = Profile(
        type(model).__name__,
        str(model.endog_names),
        "",
        int(results.nobs),
        rsquared=getattr(results, "rsquared", np.nan),
        covariance=getattr(results, "cov_type", ""),
    )
    return profile, table.set_axis(model.data.param_names)


def _decompositions(fits: list[Any], wanted: Any) -> list[Figures | None]:
    if isinstance(wanted, list | tuple):
        if len(wanted) == len(fits) and all(
            isinstance(v, VarianceComponents | None) for v in wanted
        ):
            return [vc and figures_of(vc) for vc in wanted]
    elif wanted is None or isinstance(wanted, bool):
        found = []
        for fit in fits:
            known = described(fit)[2] if wanted is not False and isinstance(fit, Reported) else []
            if wanted and not known and hasattr(fit, "variance_components"):
                known = [figures_of(fit.variance_components())]
            found.append(known[-1] if known else None)
        return found
    raise InputError(
        "variance_components must be None, True, False, or a list with a VarianceComponents or "
        f"None for each of the {count(len(fits), 'result')}."
    )


class FitLike(Protocol):
    """A result of netreg or of statsmodels."""

    @property
    def params(self) -> Any: ...


def summary_col(
    results: FitLike | Sequence[FitLike] | Mapping[str, FitLike],
    *,
    model_names: Sequence[str] | None = None,
    stars: bool = False,
    digits: int = 4,
    regressor_order: Sequence[str] = (),
    drop_omitted: bool = False,
    labels: Mapping[str, str] | None = None,
    variance_components: bool | Sequence[VarianceComponents | None] | None = None,
) -> "Summary":
    """Set results side by side, with rows for their effects, samples and variance components.

    Parameters
    ----------
    results : list, or mapping of names to results
        Of any netreg model, fitted or loaded, or of statsmodels.
    model_names : list of str, optional
        The default is (1), (2) and so on.
    stars : bool
        Mark p-values below 0.1, 0.05 and 0.01.
    digits : int
        Decimals. A number too small for them gets more.
    regressor_order : list of str
        Coefficients to show first.
    drop_omitted : bool
        Show no others.
    labels : mapping, optional
        Text to show for outcomes, coefficients, terms and rows.
    variance_components : bool or list, optional
        By default, each result's latest decomposition, if it has one. True computes those that
        are missing, False shows none, and a list gives each column's. The figures are those of
        the last estimator, with standard errors if `bse` has been computed.

    Returns
    -------
    Summary
        With `as_text`, `as_html`, `as_latex`, `as_markdown`, `as_csv` and `as_frame`.

    Examples
    --------
    >>> import netreg as nr
    >>> model = nr.twfe("wage ~ age | worker + firm", nr.datasets.simulate_panel(200, 10))
    >>> table = nr.summary_col({"Plain": model.fit(), "Robust": model.fit("HC1")})
    >>> table.as_frame().loc[("Standard errors", "")].tolist()
    ['nonrobust', 'HC1']
    """
    check_integer("digits", digits, 1)
    if isinstance(results, Mapping):
        model_names = list(results) if model_names is None else model_names
        results = list(results.values())
    fits = list(results) if isinstance(results, list | tuple) else [results]
    names = [f"({k + 1})" for k in range(len(fits))] if model_names is None else list(model_names)
    if not fits or len(names) != len(fits):
        raise InputError(
            f"summary_col needs at least one result, and one name for each; got "
            f"{count(len(fits), 'result')} and {count(len(names), 'name')}."
        )
    tables = [_coefficients(fit) for fit in fits]
    known = [name for _, table in tables for name in table.index]
    order = [regressor_order] if isinstance(regressor_order, str) else list(regressor_order)
    if unknown := [name for name in order if name not in known]:
        name = unknown[0]
        raise InputError(f"No result has a coefficient {name!r}.{suggestion(name, known)}")
    columns = [
        Column(name, *parts, *(() if vc is None else vc.column()))
        for name, parts, vc in zip(names, tables, _decompositions(fits, variance_components))
    ]
    return summarize(side_by_side(columns, order, drop_omitted, stars, digits, labels or {}))
