"""The tables in the summary of a variance decomposition."""

from typing import Any

import pandas as pd

from netreg._quantities import Kind, by_label
from netreg.report._content import Block, Content
from netreg.report._counts import Recorded
from netreg.report._format import Aside
from netreg.report._words import Words
from netreg.results._figures import Figures

# With more estimators than this, a table leads with the one to report.
_FEW_ESTIMATORS = 4
_ABOUT_ERRORS = {
    False: "The standard errors are about the effects in this sample, and not a wider population.",
    True: "The standard errors are about the population from which the workers were sampled.",
}


def _oddities(figures: Figures, table: pd.DataFrame) -> list[str]:
    """Notes on figures that a reader might take for mistakes."""
    table, notes = table[table.index.isin(figures.table.index)], []
    variances = table[table.index.isin(figures.rows_of(Kind.VARIANCE))]
    if negative := [
        f"{row} ({', '.join(map(Words(None).heading, v.index[v < 0])).lower()})"
        for row, v in variances.iterrows()
        if (v < -1e-9 * variances.abs().max(axis=None)).any()
    ]:
        notes.append(
            "An unbiased estimate of a small variance can be negative, as here: "
            f"{'; '.join(negative)}. It is not clipped, and a correlation that needs it is NaN."
        )
    if (table[table.index.isin(figures.rows_of(Kind.CORRELATION))].abs() > 1 + 1e-9).any(axis=None):
        notes.append(
            "A corrected correlation is larger than one in size, because its parts are imprecise."
        )
    return notes


def _estimates(figures: Figures, errors: pd.Series | None, beside: pd.DataFrame) -> list[Block]:
    """The estimators side by side, with the last one's errors beneath, and any columns `beside`."""
    (table, keys), last = figures.printed(), figures.table.columns[-1]

    def by_printed_row(values: Any, fill: object) -> Any:
        found = values.astype(object).reindex(list(keys.values()), fill_value=fill)
        return found.set_axis(list(keys)).reindex(table.index, fill_value=fill)

    others = list(table.columns[1:-1]) if table.shape[1] > _FEW_ESTIMATORS else []
    main = table[[last, table.columns[0]]] if others else table
    values = pd.concat([main.astype(object), by_printed_row(beside, "")], axis=1)
    below = None if errors is None else by_printed_row(errors, float("nan")).to_frame(last)
    n_own = sum(key != row for key, row in keys.items())
    shared: dict[str, Any] = figures.sets | {"rules": list(table.index[n_own : n_own + 1])}
    blocks = [Block.of_estimates(values, below, **shared)]
    if others:
        title = "Other estimators, for comparison"
        known = by_label(figures.all_quantities)
        rows = [
            key
            for key in table.index
            if known[key].is_of_effects and known[key].kind is Kind.VARIANCE
        ]
        frame = table.loc[rows[: n_own or None], others].T.rename(Words(None).heading)
        blocks.append(Block(frame, title, on_screen=list(frame), **figures.sets))
    return blocks


def decomposition_content(
    figures: Figures, errors: pd.Series | None = None, roots: pd.Series | None = None
) -> Content:
    """With any standard `errors` and standard deviations. The last block is that of `as_frame`."""
    plain, beside = figures.table.copy(), pd.DataFrame(index=figures.table.index)
    if errors is not None:
        plain["std err"] = errors.astype(object).reindex(plain.index, fill_value="")
    if roots is not None:
        beside["std dev"] = roots.astype(object).reindex(plain.index, fill_value="")
    if figures.draws:
        beside["mc error"] = figures.mc_error
    plain = plain.join(beside)
    if figures.over_rows is not None and figures.left_out is None:
        plain = figures.over_rows  # which is what NetworkRobust's `as_frame` has always given
    algorithm = f"projection, {figures.draws:,} draws" if figures.draws else "exact"
    facts = figures.printed_facts() | {"Algorithm": algorithm}
    tables = _estimates(figures, errors, beside)
    leading = figures.table[figures.table.columns.intersection(tables[0].frame.columns)]
    notes = [*figures.notes_with(errors is not None), *_oddities(figures, leading)]
    probed = None if errors is None else figures.computed.get("bse_mc_error")
    if probed is not None and (share := (probed / errors).max()) > 0:
        text = "The standard errors use random probes, whose simulation error is at most"
        notes.append(Aside(f"{text} {max(share, 0.001):.1%} of each."))
    if errors is not None and figures.call.values.get("errors") == "split_sample":
        facts["Standard errors"] = "split samples for the focal variance"
    if errors is not None and figures.left_out is not None:
        notes.append(_ABOUT_ERRORS[figures.call.values.get("errors") == "sampled_workers"])
    # What only the other estimators use goes with them.
    technical = [
        key for key, v in figures.facts.items() if len(tables) > 1 and isinstance(v, float)
    ]
    return Content(
        "Effects on two outcomes" if figures.outcomes else "Variance components",
        [
            Block.of_facts(facts, on_screen=technical),
            *tables,
            Block(plain, is_shown=False, **figures.sets),
        ],
        notes,
        backing=figures.backing or Recorded.of_levels(figures.counts.as_sets()),
        dropped=figures.sample.dropped,
        quantities=[own for q in figures.all_quantities for own in (q, q.in_sum)],
    )
