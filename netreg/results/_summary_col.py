"""One table of several results."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np
import pandas as pd

from netreg._boundary import public
from netreg._errors import Doubt, InputError, check_integer, count, suggestion
from netreg.report._columns import Column, Profile, dummies_among, side_by_side
from netreg.report._content import Block, Content
from netreg.report._counts import ALL_FIGURES, Backing
from netreg.report._disclosure import MASK, Disclosure, rule_from
from netreg.report._late import summarize
from netreg.report._screen import Screen, finished
from netreg.report._style import DIGITS, Style
from netreg.results._decomposition_tables import decomposition_content
from netreg.results._figures import DOUBTS, Figures
from netreg.results._reported import Reported, content_of, described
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
        dummies=dummies_among(model.data.param_names),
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


def _by_row(fit: Any, fits: list[Any]) -> dict[str, str]:
    """The option that makes a fit count observations, if any other column does so by default."""

    def default(own: Any) -> Any:
        parameters = inspect.signature(own.variance_components).parameters
        return parameters["weighting"].default if "weighting" in parameters else "observation"

    others = {default(own) for own in fits if hasattr(own, "variance_components")}
    return {"weighting": "observation"} if default(fit) == "level" and len(others) > 1 else {}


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
                own = fit.variance_components(**_by_row(fit, fits))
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
        if any("<values" in str(value) for value in figures.call.options.values()):
            raise InputError(
                "The latest decomposition took values by row, which the fit does not keep. For its "
                "standard errors, pass the pair (fit, decomposition)."
            )
        said = {name: v for name, v in figures.call.values.items() if name == "leave_out"}
        vc = fit.variance_components(**said | figures.call.options)
    figures.computed["bse"] = errors_of(vc)
    figures.computed[DOUBTS] = figures_of(vc).computed.get(DOUBTS, {})


def _components(figures: Figures, errors: bool) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The last estimator with any errors: under its own keys, and as `Figures.printed` has it."""
    known, (table, keys) = (
        dict(figures.computed.get("bse", {})) if errors else {},
        figures.printed(),
    )

    def with_errors(values: pd.Series, labels: Mapping[str, str]) -> pd.DataFrame:
        own = pd.Series([known.get(labels.get(key)) for key in values.index], values.index, object)
        return pd.DataFrame({"b": values.astype(object), "se": own})

    same, printed = {row: row for row in figures.table.index}, with_errors(table.iloc[:, -1], keys)
    if figures.outcomes:  # whose own keys would pass for those of a decomposition
        return printed, printed
    return with_errors(figures.table.iloc[:, -1], same), printed


def _told_apart(
    shown: Sequence[VarianceComponents | None], names: Sequence[str]
) -> list[VarianceComponents | None]:
    """With rows of their own for figures that differ in their outcomes or their target weights."""
    own = {at: figures_of(vc) for at, vc in enumerate(shown) if vc is not None}
    if len({(figures.target, *figures.outcomes) for figures in own.values()}) < 2:
        return list(shown)
    words: dict[str | None, str] = {None: ""}
    for at, figures in own.items():
        how = (
            f"by {figures.target}"
            if figures.target == figures.target_name
            else f"as in {names[at]}"
        )
        words.setdefault(figures.target, f"weighted {how}")
        own[at] = replace(figures, apart=words[figures.target])
    return [VarianceComponents(own[at]) if at in own else None for at in range(len(shown))]


def _column(name: str, fit: Any, vc: VarianceComponents | None, errors: bool) -> Column:
    notes = list(content_of(fit).notes) if isinstance(fit, Reported) else []
    doubts = [note for note in notes if isinstance(note, Doubt)]
    if vc is None:
        return Column(name, *_coefficients(fit), doubts=doubts)
    figures = figures_of(vc)
    errors, method = errors or figures.shows_errors, figures.method()
    if fit is None:
        profile, table = Profile("", "", "", vc.nobs, figures.counts.levels), pd.DataFrame()
        method["Observations decomposed"] = None
    else:
        profile, table = _coefficients(fit)
    for own in (note for note in figures.notes_with(errors) if isinstance(note, Doubt)):
        same = doubts.pop(doubts.index(own)) if own in doubts else own
        rows = dict.fromkeys([*same.rows, *own.rows]) if same.rows and own.rows else ()
        doubts.append(Doubt(own, rows, own.withholds))
    return Column(
        name, profile, table, *_components(figures, errors), method, figures.all_quantities, doubts
    )


def _masked(
    column: Column, fit: Any, vc: Any, rule: Disclosure
) -> tuple[Column, list[pd.DataFrame], list[str]]:
    """The column under a rule, the counts behind it, and the legends of the rule."""
    counts, legends = [], []

    def screened(backing: Backing, part: str, *blocks: Block) -> tuple[Screen, list[pd.DataFrame]]:
        screen = Screen(backing, rule)
        own = screen.counts(blocks).rename({ALL_FIGURES: part})
        counts.append(own.rename(lambda key: f"{column.name}: {key}"))
        legends.append(screen.legend())
        return screen, [screen.masked(block).frame for block in blocks]

    def masked_facts(facts: Mapping[str, Any]) -> dict[str, Any]:
        return screen.masked(Block.of_facts(facts)).frame["value"].to_dict()

    if fit is not None:
        content = (
            content_of(fit) if isinstance(fit, Reported) else Content("", [Block(pd.DataFrame())])
        )
        _refuse_released(content)
        main, table = content.blocks[content.main], column.coefficients
        block = Block(table, rests_on=main.rests_on, gives_back=main.gives_back)
        screen, (masked,) = screened(content.backing, "fit", block)
        if "p" in masked:
            masked["p"] = masked["p"].where(masked["b"] != MASK, 1.0)
        column = replace(column, coefficients=masked)
    if vc is not None:
        figures = figures_of(vc)
        _refuse_released(figures.shown)
        blocks = (Block(own, **figures.sets) for own in (column.components, column.printed))
        own, (components, printed) = screened(
            decomposition_content(figures).backing, "decomposition", *blocks
        )
        screen = own if fit is None else screen
        column = replace(
            column, components=components, printed=printed, method=masked_facts(column.method)
        )
    profile = column.profile
    plain = masked_facts({"nobs": profile.nobs, "covariance": profile.covariance})
    plain["rsquared"] = np.nan if screen.masks() else profile.rsquared
    profile = replace(
        profile, levels=masked_facts(profile.levels), facts=masked_facts(profile.facts), **plain
    )
    return replace(column, profile=profile), counts, legends


def _refuse_released(content: Content | None) -> None:
    if content is not None and content.rule is not None:
        raise InputError(
            "A column was saved under a rule of disclosure, and its counts are gone. It has passed "
            "that rule, so show it with disclosure=False."
        )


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
    fold: str | Sequence[str] = (),
    rows: Sequence[str] | str | None = None,
    notes: bool | Sequence[str] = True,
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
        those that are missing, with one weighting for all. False shows none, and a list gives each
        column's. The figures are those of the last estimator.
    errors : bool
        Compute the standard errors of the decompositions, and show them. Otherwise a decomposition
        shows them only if you have read its `bse`.
    fold : str or list of str
        Terms, such as ``"C(year)"``, whose coefficients become one row that says which columns have
        them.
    rows, notes, disclosure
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
    shown = _told_apart(shown, names)
    columns = [_column(*own, errors) for own in zip(names, fits, shown)]
    style, terms = (
        Style(labels, digits, rows, notes, grows=True),
        [fold] if isinstance(fold, str) else fold,
    )
    if (rule := rule_from(disclosure)) is None:
        return summarize(
            side_by_side(columns, order, drop_omitted, stars, labels or {}, terms), style
        )
    masked, counts, legends = zip(*(_masked(*own, rule) for own in zip(columns, fits, shown)))
    order = [name for name in order if any(name in own.coefficients.index for own in masked)]
    content = side_by_side(masked, order, drop_omitted, stars, labels or {}, terms)
    listed = pd.concat([frame for own in counts for frame in own]).fillna("")
    last = list(dict.fromkeys(legend for own in legends for legend in own))
    return summarize(
        finished(content, rule, listed, last, None if digits == DIGITS else digits), style
    )
