"""The tables that describe the sample, and that ask whether the model fits."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from netreg._errors import InputError, check_integer, collecting, warn
from netreg._quantities import Quantity
from netreg._types import Floats
from netreg.base._rows import Rows
from netreg.descriptive._event_study import with_errors
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._jobs import Jobs
from netreg.design.selection._selection import OnlyMatchesCanLeave
from netreg.inference.effects import _lack_of_fit
from netreg.inference.leave_out._controls import net_of_controls
from netreg.inference.leave_out._moments import check_intercepts
from netreg.inference.regression._exact_fit import fits_exactly
from netreg.inference.regression._hypothesis import HypothesisTest
from netreg.inference.regression._least_squares import LeastSquares, mean, variance
from netreg.inference.regression._linear_fit import residual_df
from netreg.linalg._algorithm import Algorithm
from netreg.report._counts import Counts
from netreg.results._analyses import EventStudy, GoodnessOfFit
from netreg.results._analysis import Analysis


def _described(rows: Rows) -> tuple[Counts, dict[str, float]]:
    """The counts of a sample, and the moments of its outcome."""
    data = rows.data
    movers = int(Jobs.of(data).is_mover.sum()) if len(data.sides) == 2 else None
    levels = {term.name: rows.levels[term.name] for term in data.sides}
    return Counts(rows=rows.nobs, levels=levels, movers=movers), {
        f"Mean of {data.endog_name}": mean(data.endog, data.weights),
        f"Variance of {data.endog_name}": variance(data.endog, data.weights),
    }


def sample_table(fitted: Rows, rules: list[str]) -> Analysis:
    """Table I of Kline, Saggio and Sølvsten (2020)."""
    whole = fitted.unselected()
    columns, notes = {"full": _described(whole)}, []
    for rule in ["connected", *rules]:
        try:
            with collecting():
                columns[rule] = _described(whole.chosen(rule))
        except InputError as error:
            if isinstance(error, OnlyMatchesCanLeave):
                return sample_table(fitted, ["leave_match_out"])
            notes.append(str(error))
            warn(notes[-1])
    table = pd.DataFrame(
        {name: pd.Series(n.facts() | more, dtype=object) for name, (n, more) in columns.items()}
    )
    counts = pd.concat([n.table(name) for name, (n, _) in columns.items()])
    return Analysis(
        "Samples",
        {"table": table, "counts": counts},
        {},
        notes,
        {"cite": ["kline2020"]},
        counts=Counts(dropped=whole.sample.dropped),
    )


def residual_table(data: CodedRows, fit: LeastSquares, effects: Floats, bins: int) -> pd.DataFrame:
    check_integer("bins", bins, 2, 1_000)
    check_intercepts(data, "The table of residuals", 2)
    word = "Decile" if bins == 10 else "Bin"
    first, second = (
        pd.RangeIndex(1, bins + 1, name=f"{word} of {t.name} effect") for t in data.sides
    )
    return pd.DataFrame(_lack_of_fit.residuals_by_bins(data, fit, effects, bins), first, second)


def _models(data: CodedRows, fit: LeastSquares) -> pd.DataFrame:
    total = variance(data.endog, data.weights)
    scale = data.nobs if data.weights is None else data.weights.sum()
    fits = {"additive": (fit.rss, residual_df(data, fit)[0])}
    fits["match"] = _lack_of_fit.match_model(data, fit)
    columns = {}
    for name, (rss, df) in fits.items():
        adjusted = rss / scale * data.nobs / df if df else np.nan
        unexplained = np.array([rss / scale, adjusted * (1 - 1 / data.nobs)]) / total
        columns[name] = [*(1 - unexplained), np.sqrt(adjusted)]
    return pd.DataFrame(columns, ["R-squared", "Adjusted R-squared", "Root mean squared error"])


def goodness_of_fit(
    data: CodedRows, fit: LeastSquares, effects: Floats, algorithm: Algorithm
) -> GoodnessOfFit:
    check_intercepts(data, "goodness_of_fit", 2)
    net, firm = net_of_controls(data, fit), data.focal.name
    kinds = {
        "matches": (_lack_of_fit.of_matches, "there are no match effects", "rows"),
        "edges": (_lack_of_fit.of_edges, f"changes between levels of {firm} add up", "moves"),
    }
    rows: dict[Quantity, list[float]] = {}
    tests: dict[str, Any] = {}
    notes: list[str] = []
    facts: dict[str, Any] = {}
    levels = {term.name: term.size for term in data.sides}
    if fits_exactly(fit.rss, data.endog, data.weights):
        kinds, notes = {}, ["The model fits exactly, so there is no lack of fit to test."]
    for name, (measure, null, unit) in kinds.items():
        if (found := measure(net, algorithm)) is None:
            notes.append(f"The {name} that have several {unit} form no cycle, and so test nothing.")
            continue
        pvalue = float(special.ndtr(-found.statistic))
        test = HypothesisTest(null, found.statistic, pvalue, "normal", found.restrictions)
        rows |= found.rows
        tests[name] = asdict(test)
        levels = {key: min(n, found.levels[at]) for at, (key, n) in enumerate(levels.items())}
        facts[f"{name.capitalize()} with several {unit}, on cycles"] = found.cells
        facts[f"p-value that {null}"] = f"{pvalue:.3f}"
    if not tests:
        warn(" ".join(notes))
    if data.time is None:
        notes.append(
            "With no time=, edges have no direction, and come from those with two matches."
        )
    notes.append("Both measures take the fitted controls as known, and allow for uneven noise.")
    labelled = {quantity.label: figures for quantity, figures in rows.items()}
    table = pd.DataFrame.from_dict(labelled, "index", float, ["plugin", "leave_out", "std err"])
    names: dict[str, Any] = {"cite": ["card2013", "kline2024"]}
    residuals = residual_table(data, fit, effects, 10)
    frames = {"table": table, "models": _models(data, fit), "residuals": residuals}
    return GoodnessOfFit(
        "Goodness of fit",
        frames,
        facts,
        notes,
        tests | names,
        counts=Counts(rows=data.nobs),
        fewest=Counts(levels=levels),
        quantities=list(rows),
    )


def event_study(data: CodedRows, fit: LeastSquares, window: int | None) -> EventStudy:
    net = net_of_controls(data, fit)
    frames = with_errors(replace(data, endog=net.endog), window)
    notes = [
        f"The outcome is net of the fitted controls. Quartiles are those of the mean outcome of "
        f"the coworkers, and errors are clustered by {data.sides[0].name}."
    ]
    return EventStudy(
        f"{data.endog_name} around moves",
        frames,
        {"Moves": int(frames["table"]["moves"].sum())},
        notes,
        {"outcome": data.endog_name, "cite": ["card2013"]},
    )
