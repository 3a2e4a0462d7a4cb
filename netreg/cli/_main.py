"""Run the command: read, fit, decompose, check and write."""

import argparse
import re
import sys
import unicodedata
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

import netreg as nr
from netreg.cli._files import DataFile, open_file
from netreg.cli._options import id_columns, needed_columns, parse

_TABLES = "coefficients", "components", "checks"
_OUTPUTS = [f"{name}.{kind}" for name in _TABLES for kind in ("csv", "tex")]
_OUTPUTS += ["summary.txt", "effects.dta", "effects.parquet", "effects.csv"]


def _given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names if getattr(options, name) is not None}


def _fit(options: argparse.Namespace, data: pd.DataFrame) -> Any:
    rows = _given(options, "time", "weights", "subset", "sample", "main_job")
    if options.model == "tukey":
        instruments = dict(pair.split("=", 1) for pair in options.instrument or ())
        rows |= _given(options, "seed") | {"instruments": instruments}
        return nr.tukey(options.formula, data, eval_env={}, **rows).fit()
    covariance: dict[str, Any] = _given(options, "cov_type") | {"progress": not options.quiet}
    if options.cluster:
        groups = options.cluster[0] if len(options.cluster) == 1 else options.cluster
        covariance |= {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    if options.model == "twfe":
        return nr.twfe(options.formula, data, eval_env={}, **rows).fit(**covariance)
    model = nr.network_robust(options.formula, data, eval_env={}, **rows)
    return model.fit(**covariance, **_given(options, "draws", "seed"))


def _decompose(options: argparse.Namespace, results: Any) -> nr.VarianceComponents:
    names = "leave_out", "groups", "weighting", "target_weights", "errors", "algorithm"
    given = _given(options, *names)
    if options.model == "twfe":
        given |= _given(options, "draws", "seed") | {"progress": not options.quiet}
    return results.variance_components(**given)


def _rule(options: argparse.Namespace) -> nr.Disclosure | bool:
    if not options.disclosure:
        return False
    least = {
        k.removeprefix("min_"): v for k, v in _given(options, "min_workers", "min_firms").items()
    }
    return nr.Disclosure(**least, **_given(options, "worker_id", "firm_id"))


def _stata_names(names: Sequence[str]) -> list[str]:
    """Of at most 32 letters, digits and underscores, and all different."""
    found: list[str] = []
    for name in names:
        plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
        plain = re.sub(r"\W+", "_", plain).strip("_")[:32]
        found.append(f"{plain[:28]}_{len(found)}" if plain in found else plain)
    return found


def _row_effects(
    results: Any, components: nr.VarianceComponents, data: pd.DataFrame, ids: Sequence[str]
) -> pd.DataFrame:
    """One row for each of the file's, in its order."""
    if isinstance(results, nr.TWFEResults):
        effects = results.row_effects().reindex(data.index)
    else:
        effects = pd.DataFrame(index=data.index)
        for term in (term for term in results.effects if term in data):
            effects[f"fe({term})"] = results.effects[term].reindex(data[term]).to_numpy()
    effects = effects.rename(
        columns=lambda name: name if name.startswith("fe(") else f"netreg_{name}"
    )
    flags = {
        "netreg_row": np.arange(1, len(data) + 1),
        "in_sample": np.asarray(results.sample.mask, np.int8),
        "in_decomposition": np.asarray(components.sample.mask, np.int8),
    }
    added = pd.concat([pd.DataFrame(flags, data.index), effects], axis=1)
    return pd.concat([data[list(ids)], added.set_axis(_stata_names(list(added)), axis=1)], axis=1)


def _read(options: argparse.Namespace) -> tuple[DataFile, pd.DataFrame, list[str]]:
    try:
        file = open_file(options.file, options.sep, options.decimal, options.encoding)
        columns = file.columns()
        ids = id_columns(options, columns)
        return file, file.read(needed_columns(options, columns), ids), ids
    except nr.NetregError:
        raise
    except Exception as error:  # Each reader has its own ways to fail on a damaged file.
        raise nr.InputError(f"{options.file} cannot be read: {error}") from None


def _check_folder(options: argparse.Namespace) -> None:
    if options.out.exists() and not options.out.is_dir():
        raise nr.InputError(f"{options.out} is a file, and --out must name a folder.")
    old = [options.out / name for name in _OUTPUTS if (options.out / name).exists()]
    if options.file.exists() and any(path.samefile(options.file) for path in old):
        raise nr.InputError(f"The results would replace {options.file}. Choose another folder.")
    if old and not options.overwrite:
        raise nr.InputError(f"{old[0]} exists. Choose another folder, or pass --overwrite.")


def _run(options: argparse.Namespace, say: Callable[[str], None]) -> None:
    _check_folder(options)
    rule = _rule(options)
    say(f"Reading {options.file}")
    file, data, ids = _read(options)
    say("Fitting the model")
    results = _fit(options, data)
    summaries = {"coefficients": results.summary(disclosure=rule)}
    say("Decomposing the variance")
    components, has_errors = _decompose(options, results), options.model != "tukey"
    frames = {"coefficients": results.tidy(), "components": components.table}
    if has_errors:
        say("Computing the standard errors")
        errors = components.bse.rename("std err")
        frames["components"] = components.table.join([errors, components.conf_int()])
    summaries["components"] = components.summary(errors=has_errors, disclosure=rule)
    if options.model == "twfe":
        say("Checking the assumptions")
        checks = results.check()
        frames["checks"], summaries["checks"] = checks.table, checks.summary(disclosure=rule)
    if rule:
        frames = {name: summary.as_frame() for name, summary in summaries.items()}
    effects = _row_effects(results, components, data, ids) if options.effects else None

    options.out.mkdir(parents=True, exist_ok=True)
    for name in _OUTPUTS:  # so that no file of an earlier run is taken for one of this run
        (options.out / name).unlink(missing_ok=True)
    for name, summary in summaries.items():
        table = frames[name].rename_axis(name.removesuffix("s"))
        table.to_csv(options.out / f"{name}.csv")
        (options.out / f"{name}.tex").write_text(summary.as_latex(), encoding="utf-8")
    text = "\n\n".join(summary.as_text() for summary in summaries.values())
    (options.out / "summary.txt").write_text(f"{text}\n", encoding="utf-8")
    if effects is not None:
        file.write(effects, options.out / f"effects{file.suffix}")
    written = [name for name in _OUTPUTS if (options.out / name).exists()]
    say(f"Wrote {', '.join(written)} in {options.out}")


def _print(text: object) -> None:
    print(" ".join(str(text).split()), file=sys.stderr, flush=True)


def main(arguments: Sequence[str] | None = None) -> int:
    """The status is zero on success, and one after an error, which takes one line."""
    try:
        options = parse(arguments)
        with warnings.catch_warnings():
            warnings.simplefilter("default", nr.NetregWarning)
            warnings.showwarning = lambda message, *rest, **more: _print(f"Warning: {message}")
            _run(options, (lambda text: None) if options.quiet else _print)
    except (nr.NetregError, OSError, MemoryError) as error:
        _print(f"netreg: {str(error) or 'The machine ran out of memory.'}")
        return 1
    except KeyboardInterrupt:
        _print("netreg: Interrupted.")
        return 130
    return 0
