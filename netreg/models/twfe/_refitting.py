"""Decompositions that each take a fit of their own: on windows of time, and on fewer movers."""

import numbers
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from netreg._errors import (
    MAX_REPEATS,
    Doubt,
    InputError,
    check_choice,
    check_integer,
    collecting,
    warn,
)
from netreg._progress import track
from netreg._quantities import Quantity
from netreg._types import Bools, Ints
from netreg.design.rows._coded_rows import CodedRows
from netreg.design.rows._packed import unpacked
from netreg.design.rows._support import PackedSample, control_sets
from netreg.design.table._time import RENUMBER, check_spacing
from netreg.inference.leave_out._moments import check_intercepts, decomposition
from netreg.inference.leave_out._subsamples import Subsample, thinned
from netreg.inference.leave_out_se._inference import FormInference
from netreg.models.twfe._description import unidentified_note
from netreg.models.twfe._request import Request, algorithm_fact, outcome_sets
from netreg.report._counts import ALL_FIGURES, Backing
from netreg.report._format import label as text_of
from netreg.results._analysis import Frames
from netreg.results._backing import RowBacking
from netreg.results._figures import controls_fact
from netreg.results._grouped_components import Attrition, GroupedComponents

# Windows are refused if there are so many times more periods than anybody has.
_MOST_EMPTY = 20
# Windows are unlike if the shares of their firms that they keep differ by more than this.
_UNLIKE = 0.15
# The rows of each window, under its label.
Windows: TypeAlias = dict[str, Bools]


def _frame(found: Subsample) -> pd.DataFrame:
    table = found.estimates.table
    frame = pd.DataFrame(table.values, [row.label for row in table.rows], list(table.columns))
    return frame.assign(mc_error=table.mc_error).rename_axis("component")


def _counts(found: Subsample) -> dict[str, Any]:
    return {"rows": found.sample.nobs, **found.levels, "movers": found.movers}


def _errors(request: Request, found: Subsample) -> pd.DataFrame:
    design, algorithm = found.design(request.refits, request.errors), request.errors.algorithm
    inference = FormInference.of(design, decomposition(design), found.estimates, algorithm)
    return inference.standard_errors().reindex(_frame(found).index).to_frame()


def _quantities(found: Sequence[Subsample]) -> list[Quantity]:
    return list(dict.fromkeys(row.quantity for one in found for row in one.estimates.rows))


def _described(request: Request, found: Sequence[Subsample]) -> tuple[dict[str, Any], list[str]]:
    facts: dict[str, Any] = {"Left out": request.errors.level}
    facts |= request.target_facts()
    if ran := {controls_fact(one.joint) for one in found if one.joint is not None}:
        facts["Controls"] = " or ".join(sorted(ran))
    facts["Algorithm"] = " or ".join(sorted({algorithm_fact(one.estimates.draws) for one in found}))
    notes = [
        unidentified_note(one.unidentified, _quantities([one])) for one in found if one.unidentified
    ]
    for note in notes[:1]:
        warn(note)
    return facts, list(notes[:1])


def _backing(request: Request, found: Iterable[tuple[Any, Subsample]]) -> Backing:
    data = request.refits.data
    samples = [(ALL_FIGURES, PackedSample.of(request.counted(data.sample)))]
    movers: dict[str, int] = {}
    for name, one in found:
        samples.append((text_of(name), PackedSample.of(request.counted(one.sample))))
        if one.movers is not None:
            movers[text_of(name)] = min(movers.get(text_of(name), one.movers), one.movers)
    if (target := request.errors.target) is not None:
        data = data.with_values(weights=target[data.sample.mask])
    return RowBacking(data, samples, [control_sets, outcome_sets], movers)


def _shown(data: CodedRows) -> list[str]:
    names = [term.name for term in data.sides]
    covariance = [f"cov({', '.join(names)})"] if len(names) == 2 else []
    return [f"var({name})" for name in reversed(names)] + covariance


def _periods(data: CodedRows, time: Any) -> tuple[Ints, dict[int, str]]:
    """Each row's period, from zero; and the name of each period that some row has."""
    if time is None and data.time is None:
        raise InputError("Windows need a time. Pass time= here, or when building the model.")
    labels, clock = (
        data.column(data.source.time if time is None else time, "time"),
        data.periods(time),
    )
    if np.isnan(clock).any():
        raise InputError(f"The time is missing in {np.isnan(clock).sum():,} of the fitted rows.")
    period = (clock - clock.min()).astype(np.int64)
    known, heads = np.unique(period, return_index=True)
    if known[-1] > _MOST_EMPTY * len(known):
        raise InputError(f"Nearly all periods of {labels.name!r} would be empty. {RENUMBER}")
    names = [f"{v:.10g}" if isinstance(v, float) else str(v) for v in labels.iloc[heads]]
    return period, dict(zip(known.tolist(), names))


def _windows(names: dict[int, str], window: int, step: int) -> tuple[dict[str, range], list[str]]:
    """The periods of each window under its label, and notes on what the windows miss."""
    if window > (n := max(names) + 1):
        raise InputError(f"The window of {window} is longer than the {n} periods.")
    windows, notes = {}, []
    for start in range(0, n - window + 1, step):
        periods = range(start, start + window)
        if own := [names[at] for at in periods if at in names]:
            windows[f"{own[0]} to {own[-1]}"] = periods
    if short := [label for label, own in windows.items() if not names.keys() >= set(own)]:
        notes.append(f"Nobody has one or more of the periods of the windows {', '.join(short)}.")
    if left := [name for at, name in names.items() if at >= periods.stop]:
        notes.append(
            f"The last periods are in no window, since they do not fill one: {', '.join(left)}. "
            "Change window or step to cover them."
        )
    return windows, notes


def _sliding(data: CodedRows, window: int, step: int, time: Any) -> tuple[Windows, list[str]]:
    check_integer("window", window, 1)
    check_integer("step", step, 1)
    period, names = _periods(data, unpacked(time))
    if len(data.sides) == 2:
        worker, order = data.sides[0], np.lexsort((period, data.sides[0].codes))
        about = worker.group, time if isinstance(time, str) else str(data.source.time or "time")
        check_spacing(
            worker.codes[order], period[order].astype(float), max(window - 1, 1), about, "a window"
        )
    windows, missed = _windows(names, window, step)
    return {k: (period >= own.start) & (period < own.stop) for k, own in windows.items()}, missed


def _chosen(data: CodedRows, periods: Any, time: Any) -> Windows:
    """From the user's pairs of a first and a last time."""
    _periods(data, time := unpacked(time))
    times, windows = data.column(data.source.time if time is None else time, "time"), {}
    try:
        for first, last in periods:
            rows = times.between(first, last).to_numpy(bool)
            # The label goes no further than the data do.
            first = times.min() if rows.any() and (times > first).all() else first
            last = times.max() if rows.any() and (times < last).all() else last
            windows[f"{first} to {last}"] = rows
    except (TypeError, ValueError):
        windows = {}
    if not windows:
        raise InputError(
            "window must be a number of periods, or a list of pairs of a first and a last time, "
            f"such as [(1985, 1991), (1990, 1996)]; got {periods!r}."
        )
    if empty := [label for label, rows in windows.items() if not rows.any()]:
        raise InputError(
            f"No row lies in the window {empty[0]}. The times run from {times.min()} to "
            f"{times.max()}."
        )
    return windows


def _at_common_firms(request: Request, windows: Windows) -> Bools:
    """The rows at the largest set of firms that every window's leave-out sample keeps."""
    data, firms = request.refits.data, request.refits.data.focal
    if firms.origin is not None:
        raise InputError("firms='common' is for fe() terms, and not for an edge().")
    kept, n = np.ones(firms.size, bool), 0
    while n != (n := int(kept.sum())):
        for label, rows in windows.items():
            try:
                with collecting():
                    own = data.narrowed({"": rows & kept[firms.codes]})
                    sample = request.refits.on(own).design(request.errors, request.sample).sample
            except InputError as error:
                raise InputError(
                    f"No levels of {firms.name!r} are in the leave-out sample of every window. "
                    f"In the window {label}: {error}"
                ) from None
            kept &= np.bincount(firms.codes, sample.mask[data.sample.mask], firms.size) > 0
    return kept[firms.codes]


def _unlike_samples(data: CodedRows, windows: Windows, found: dict[str, Subsample]) -> list[str]:
    """A warning if pruning takes far more from one window than from another."""
    firms, shares = data.focal, {}
    for label, one in found.items():
        present = np.count_nonzero(firms.totals(windows[label].astype(float)))
        shares[label] = one.levels[firms.group] / present
    low, high = (choose(shares, key=shares.__getitem__) for choose in (min, max))
    if shares[high] - shares[low] <= _UNLIKE:
        return []
    return [
        f"The windows describe different samples: that of {high} keeps {shares[high]:.0%} of its "
        f"levels of {firms.name}, and that of {low} keeps {shares[low]:.0%}. A change in the "
        "components may then only reflect which levels have enough movers. Pass firms='common' to "
        "compare the same ones."
    ]


def rolling(request: Request, window: Any, step: int, time: Any, firms: str) -> GroupedComponents:
    check_choice("firms", firms, ("all", "common"))
    data, refits = request.rows.held("rolling_components"), request.refits
    if pd.api.types.is_list_like(window):
        if step != 1:
            raise InputError("step goes with a number of periods, and not with chosen windows.")
        title, missed = "Variance components in chosen periods", list[str]()
        windows = _chosen(data, window, time)
    else:
        title = f"Variance components in windows of {window} periods"
        windows, missed = _sliding(data, window, step, time)
    common = (
        {"not in every window": _at_common_firms(request, windows)} if firms == "common" else {}
    )
    said: dict[str, Doubt] = {}
    found = {}
    for label, own in track(windows.items(), "Windows"):
        rows = data.narrowed({"outside the window": own} | common)
        try:
            with collecting() as messages:
                found[label] = Subsample.of(refits, rows, request.errors, request.sample)
        except InputError as error:
            messages = [f"It is left out. {error}"]
        for message in messages:
            if message not in said:
                own_rows = message if isinstance(message, Doubt) else Doubt(message, [label])
                said[message] = own_rows.reworded(f"In the window {label}: {message}")
            elif not isinstance(message, Doubt):
                said[message] = Doubt(said[message], [*said[message].rows, label])
    if not found:
        raise InputError(f"No window can be decomposed. {next(iter(said.values()))}")
    missed += [] if common else _unlike_samples(data, windows, found)
    for message in (*(Doubt(note, [None]) for note in missed), *said.values()):
        warn(message)
    table = pd.concat({label: _frame(one) for label, one in found.items()}, names=["window"])
    counts = pd.DataFrame(list(map(_counts, found.values())), pd.Index(found, name="window"))
    frames = {"table": table.iloc[:, :-1], "random": table.iloc[:, -1:], "counts": counts}

    def errors() -> Frames:
        each = {label: _errors(request, one) for label, one in found.items()}
        return {"errors": pd.concat(each, names=["window"])}

    facts, notes = _described(request, list(found.values()))
    notes += ["Each window has its own fit and its own leave-out sample.", *missed, *said.values()]
    if common:
        notes.append(f"Every window has the same levels of {data.focal.name}.")
    return GroupedComponents(
        title,
        frames,
        facts,
        notes,
        {"plot": _shown(data), "cite": ["kline2020", "lachowska2023"], "periods": True},
        errors,
        backing=_backing(request, found.items()),
        quantities=_quantities(list(found.values())),
    )


def attrition(request: Request, shares: Sequence[float], repeats: int) -> Attrition:
    check_integer("repeats", repeats, 2, MAX_REPEATS)
    given = np.ravel(np.array(shares, object))
    are_numbers = all(isinstance(value, numbers.Real) for value in given)
    data, kept = (
        request.rows.held("attrition"),
        sorted(set(map(float, given))) if are_numbers else [],
    )
    check_intercepts(data, "attrition", 2)
    if len(kept) < 2 or not 0 < kept[0] < kept[-1] <= 1:
        raise InputError(f"shares must be two or more numbers above 0, up to 1; got {shares!r}.")
    found = thinned(request.refits, kept, request.errors, request.sample, repeats)

    def over_repeats(read: Any) -> Any:
        each = [pd.concat(dict(zip(kept, map(read, run))), names=["share"]) for run in found]
        return pd.concat(each).groupby(level=[0, 1], sort=False)

    figures = over_repeats(_frame)
    counts = pd.DataFrame([_counts(one) for run in found for one in run], kept * repeats)
    frames = {
        "table": figures.mean().iloc[:, :-1],
        "spread": figures.std().iloc[:, :-1],
        "random": (figures.std()["leave_out"] / repeats**0.5).to_frame("mc_error"),
        "counts": counts.groupby(level=0).mean().round().astype(np.int64).rename_axis("share"),
    }
    facts, notes = _described(request, found[0])
    notes.append(
        f"Means of {repeats} random orders in which movers are dropped. Stayers remain, and the "
        f"levels of {data.focal.name} are those that survive at the smallest share."
    )
    return Attrition(
        "Variance components as movers are dropped",
        frames,
        facts,
        notes,
        {"plot": _shown(data), "cite": ["kline2020", "bonhomme2023"]},
        lambda: {"errors": over_repeats(partial(_errors, request)).mean()},
        backing=_backing(request, (pair for run in found for pair in zip(kept, run))),
        quantities=_quantities(found[0]),
    )
