"""The tables that describe the sample, and that ask whether the model fits."""

from dataclasses import asdict, replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from netreg._errors import InputError, check_integer, collecting, warn
from netreg._quantities import Quantity
from netreg._types import Floats
from netreg.base._rows import Rows
from netreg.descriptive._event_study import as_analysis
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._jobs import Jobs
from netreg.design.rows._sample import Sample
from netreg.design.rows._support import PackedSample
from netreg.design.selection._selection import OnlyMatchesCanLeave
from netreg.inference.effects import _lack_of_fit
from netreg.inference.leave_out._controls import net_of_controls
from netreg.inference.leave_out._moments import check_intercepts
from netreg.inference.regression._exact_fit import fits_exactly
from netreg.inference.regression._hypothesis import HypothesisTest
from netreg.inference.regression._least_squares import LeastSquares, mean, variance
from netreg.inference.regression._linear_fit import residual_df
from netreg.linalg._algorithm import Algorithm
from netreg.report._counts import ALL_FIGURES, Backing, Counts
from netreg.report._format import Numbers
from netreg.results._analyses import EventStudy, GoodnessOfFit
from netreg.results._analysis import Analysis
from netreg.results._backing import RowBacking, SumBacking, summed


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
    samples, notes = {"full": whole}, []
    for rule in ["connected", *rules]:
        try:
            with collecting():
                samples[rule] = whole.chosen(rule)
        except InputError as error:
            if isinstance(error, OnlyMatchesCanLeave):
                return sample_table(fitted, ["leave_match_out"])
            notes.append(str(error))
            warn(notes[-1])
    columns = {name: _described(rows) for name, rows in samples.items()}
    table = pd.DataFrame(
        {name: pd.Series(n.facts() | more, dtype=object) for name, (n, more) in columns.items()}
    )
    # The means of two samples give back that of the rows which one of them lacks.
    pairs = [(a, b) for a, b in combinations(samples, 2) if samples[a].nobs != samples[b].nobs]
    names: dict[str, Any] = {
        "cite": ["kline2020"],
        "rests_on": {own: [f"The {own} sample"] for own in samples},
    }
    names["gives_back"] = {
        own: [f"{a} against {b}" for a, b in pairs if b == own] for own in samples
    }
    return Analysis(
        "Samples",
        {"table": table},
        {},
        notes,
        names,
        counts=Counts(dropped=whole.sample.dropped),
        backing=_sample_backing(samples, pairs),
    )


def _sample_backing(samples: dict[str, Rows], pairs: list[tuple[str, str]]) -> Backing:
    whole = samples["full"]
    named = {ALL_FIGURES: whole} | {f"The {own} sample": rows for own, rows in samples.items()}
    if not whole.is_held:
        worker = whole.data.sides[0].name
        sums = {
            k: summed(v.levels[worker], v.data.focal.totals(v.data.weights))
            for k, v in named.items()
        }
        return SumBacking(whole.data, pd.DataFrame.from_dict(sums, "index"))
    sets = [(name, PackedSample.of(rows.sample)) for name, rows in named.items()]
    for a, b in pairs:
        apart = Sample(samples[a].sample.mask ^ samples[b].sample.mask, {})
        sets.append((f"{a} against {b}", PackedSample.of(apart)))
    return RowBacking(whole.data, sets)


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
    samples = [(ALL_FIGURES, PackedSample.of(data.sample))]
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
        samples.append((ALL_FIGURES, PackedSample.of_rows(data, found.used)))
        facts[f"{name.capitalize()} with several {unit}, on cycles"] = found.cells
        facts[f"p-value that {null}"] = Numbers.p_value(pvalue)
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
        backing=RowBacking(data, samples),
        quantities=list(rows),
    )


def _net_outcome(fit: LeastSquares, data: CodedRows) -> CodedRows:
    return replace(data, endog=net_of_controls(data, fit).endog)


def event_study(data: CodedRows, fit: LeastSquares, window: int | None) -> EventStudy:
    note = "The outcome is net of the fitted controls. "
    return as_analysis(data, window, partial(_net_outcome, fit), note)
