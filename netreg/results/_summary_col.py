"""One table of several results."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np
import pandas as pd

from netreg._boundary import public
from netreg._errors import InputError, check_integer, count, suggestion
from netreg.report._columns import Column, Profile, side_by_side
from netreg.report._counts import ALL_FIGURES
from netreg.report._disclosure import MASK, Disclosure, rule_from
from netreg.report._late import summarize
from netreg.results._released import is_withheld, masked_coefficients
from netreg.results._reported import Reported, counted, described
from netreg.results._variance_components import VarianceComponents, errors_of, figures_of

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


def _split(item: Any) -> tuple[Any, VarianceComponents | None]:
    """A column's fit, and any decomposition that came with it."""
    if isinstance(item, VarianceComponents):
        return None, item
    if not isinstance(item, tuple | list):
        return item, None
    if len(item) != 2 or not isinstance(item[1], VarianceComponents):
        raise InputError("A pair in summary_col must be a fit and its VarianceComponents.")
    return item[0], item[1]


def _decompositions(fits: list[Any], given: list[Any], wanted: Any) -> list[Any]:
    if isinstance(wanted, list | tuple):
        if len(wanted) == len(fits) and all(
            isinstance(v, VarianceComponents | None) for v in wanted
        ):
            return [own or other for own, other in zip(given, wanted)]
    elif wanted is None or isinstance(wanted, bool):
        found = []
        for fit, own in zip(fits, given):
            known = described(fit)[2] if wanted is not False and isinstance(fit, Reported) else []
            if own is None and known:
                own = VarianceComponents(known[-1])
            elif own is None and wanted and hasattr(fit, "variance_components"):
                own = fit.variance_components()
            found.append(own)
        return found
    raise InputError(
        "variance_components must be None, True, False, or a list with a VarianceComponents or "
        f"None for each of the {count(len(fits), 'result')}."
    )


def _with_errors(fit: Any, vc: VarianceComponents) -> None:
    """A fit keeps only the figures of its decompositions, so it may have to make one again."""
    figures = figures_of(vc)
    if figures.lacks_errors or "bse" in figures.computed:
        return
    if figures.inference is None and figures.later is None and fit is not None:
        vc = fit.variance_components(**figures.call.options)
    figures.computed["bse"] = errors_of(vc)


def _column(name: str, fit: Any, vc: VarianceComponents | None, errors: bool) -> Column:
    if vc is None:
        return Column(name, *_coefficients(fit))
    figures = figures_of(vc)
    components, bse, method = figures.column(errors)
    if fit is None:
        profile, table = Profile("", "", "", vc.nobs, figures.counts.levels), pd.DataFrame()
        method["Observations decomposed"] = None
    else:
        profile, table = _coefficients(fit)
    return Column(name, profile, table, components, bse, method, list(figures.quantities.values()))


def _released(column: Column, fit: Any, vc: Any, rule: Disclosure) -> tuple[Column, pd.DataFrame]:
    """With what rests on too few masked; and the counts behind it."""
    counts: dict[str, Any] = {}
    if fit is not None:
        if not isinstance(fit, Reported):
            raise InputError("The counts behind a result of statsmodels are not known.")
        content, table = counted(fit), column.coefficients.astype(object)
        masked = masked_coefficients(content, table.index, rule)
        table.loc[masked, [name for name in ("b", "se") if name in table]] = MASK
        profile = column.profile
        if is_withheld(content.counts, rule):
            facts = {k: MASK if isinstance(v, float) else v for k, v in profile.facts.items()}
            profile = replace(profile, rsquared=np.nan, facts=facts)
        column = replace(column, coefficients=table, profile=profile)
        for own in (content.counts, *(block.counts for block in content.blocks)):
            counts |= {} if own is None else own.rename({ALL_FIGURES: "fit"}).to_dict("index")
    if vc is not None:
        own = figures_of(vc).counts_table
        if is_withheld(own, rule):
            components, errors = (
                dict.fromkeys(d, MASK) for d in (column.components, column.errors)
            )
            column = replace(column, components=components, errors=errors)
        counts["decomposition"] = own.to_dict("records")[0]  # type: ignore[union-attr]
    found = pd.DataFrame(
        list(counts.values()), [f"{column.name}: {key}" for key in counts], dtype=object
    )
    return column, found


class FitLike(Protocol):
    """A result of netreg or of statsmodels."""

    @property
    def params(self) -> Any: ...


Shown: TypeAlias = FitLike | VarianceComponents | tuple[FitLike, VarianceComponents]


@public
def summary_col(
    results: Shown | Sequence[Shown] | Mapping[str, Shown],
    *,
    model_names: Sequence[str] | None = None,
    stars: bool = False,
    digits: int = 4,
    regressor_order: Sequence[str] = (),
    drop_omitted: bool = False,
    labels: Mapping[str, str] | None = None,
    variance_components: bool | Sequence[VarianceComponents | None] | None = None,
    errors: bool = False,
    disclosure: bool | Disclosure = False,
) -> "Summary":
    """Set results side by side, with rows for their effects, samples and variance components.

    Parameters
    ----------
    results : list, or mapping of names to results
        Each is a fit of netreg or of statsmodels, a decomposition, or a pair of a fit and the
        decomposition to show with it.
    model_names : list of str, optional
        The default is (1), (2) and so on.
    stars : bool
        Mark p-values below 0.1, 0.05 and 0.01.
    digits : int
        Decimals. A column with a coefficient too small for them gets more.
    regressor_order : list of str
        Coefficients to show first.
    drop_omitted : bool
        Show no others.
    labels : mapping, optional
        Text for any row or name. That for a term reaches every row that names it.
    variance_components : bool or list, optional
        By default, a bare fit shows its latest decomposition, and names its options. True computes
        those that are missing, False shows none, and a list gives each column's. The figures are
        those of the last estimator.
    errors : bool
        Compute the standard errors of the decompositions, and show them. Otherwise a decomposition
        shows them only if you have read its `bse`.
    disclosure : bool or Disclosure
        As in `Results.summary`.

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
    check_integer("digits", digits, 1, 100)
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
    fits, given = map(list, zip(*map(_split, fits)))
    known = [name for fit in fits if fit is not None for name in _coefficients(fit)[1].index]
    order = [regressor_order] if isinstance(regressor_order, str) else list(regressor_order)
    if unknown := [name for name in order if name not in known]:
        name = unknown[0]
        raise InputError(f"No result has a coefficient {name!r}.{suggestion(name, known)}")
    shown = _decompositions(fits, given, variance_components)
    for fit, vc in zip(fits, shown):
        if errors and vc is not None:
            _with_errors(fit, vc)
    columns, counts = [_column(*own, errors) for own in zip(names, fits, shown)], None
    if (rule := rule_from(disclosure)) is not None:
        both = [_released(*own, rule) for own in zip(columns, fits, shown)]
        columns, counts = [column for column, _ in both], pd.concat([own for _, own in both])
    content = side_by_side(columns, order, drop_omitted, stars, labels or {})
    content = replace(content, blocks=[replace(content.blocks[0], counts=counts)])
    return summarize(content, labels, digits, disclosure, grows=True)
