"""The arguments of the command, and the columns that they name."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

import netreg as nr

# The options that only some models take.
_ONLY_FOR = {
    "leave_out": ["twfe"],
    "groups": ["twfe"],
    "errors": ["twfe"],
    "algorithm": ["twfe"],
    "weighting": ["twfe", "network-robust"],
    "draws": ["twfe", "network-robust"],
    "cluster": ["twfe", "network-robust"],
    "cov_type": ["twfe", "network-robust"],
    "instrument": ["tukey"],
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise nr.InputError(f"{message}. See netreg --help.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="netreg",
        description="Fit fixed effects to a file, and decompose the variance of the outcome.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("file", type=Path, help="a Stata (.dta), SAS (.sas7bdat, .xpt), Parquet or CSV file")
    add("formula", help='such as "wage ~ fe(worker) + fe(firm) + fe(year)"')
    add("--out", type=Path, required=True, metavar="DIR", help="the folder for the results")
    add("--effects", action="store_true", help="also write each row's effects")
    add("--overwrite", action="store_true", help="replace the results of an earlier run")
    add("--quiet", action="store_true", help="print warnings and errors only")
    add("--version", action="version", version=nr.__version__)

    add = parser.add_argument_group("the model and its rows").add_argument
    add("--model", choices=["twfe", "network-robust", "tukey"], default="twfe")
    add("--time", metavar="COLUMN", help="the period, which moves and most checks need")
    add("--weights", metavar="COLUMN", help="precision weights")
    add("--subset", metavar="CONDITION", help='such as "age >= 20 and age < 60"')
    add("--main-job", action="store_true", help="keep each worker's best-paid job in each period")
    add("--sample", help="all, connected, leave_out, leave_match_out or leave_two_out")
    add("--cluster", action="append", metavar="COLUMN", help="give it twice to cluster two ways")
    add("--cov-type", help="the covariance of the coefficients, such as HC1")
    add("--instrument", action="append", metavar="TERM=COLUMN", help="what ranks a side, for tukey")

    add = parser.add_argument_group("the decomposition").add_argument
    add("--leave-out", choices=["match", "observation", "worker", "cluster"])
    add("--groups", metavar="COLUMN", help="the clusters to leave out")
    add("--weighting", choices=["observation", "level"])
    add("--target-weights", metavar="COLUMN", help="how much each row counts in the variances")
    add("--errors", choices=["model", "sampled_workers", "split_sample"])
    add("--algorithm", choices=["auto", "exact", "projection"])
    add("--draws", type=int, help="the number of random draws")
    add("--seed", type=int)

    add = parser.add_argument_group("a rule of disclosure").add_argument
    add("--disclosure", action="store_true", help="round and mask; so does any option below")
    add("--worker-id", metavar="COLUMN")
    add("--firm-id", metavar="COLUMN")
    add("--min-workers", type=int, metavar="N", help="the fewest workers behind a figure (15)")
    add("--min-firms", type=int, metavar="N", help="the fewest firms behind a figure (3)")

    add = parser.add_argument_group("a CSV file, whose form is otherwise detected").add_argument
    add("--sep", help="the separator")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal point or comma")
    add("--encoding", help="such as latin-1")
    return parser


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    options = _parser().parse_args(arguments)
    for name, models in _ONLY_FOR.items():
        if getattr(options, name) is not None and options.model not in models:
            raise nr.InputError(f"--{name.replace('_', '-')} is not for --model {options.model}.")
    if options.cluster and options.cov_type not in (None, "cluster"):
        raise nr.InputError("Give either --cluster or --cov-type.")
    if any("=" not in pair for pair in options.instrument or ()):
        raise nr.InputError("Write an instrument as TERM=COLUMN, such as worker=schooling.")
    rule = options.worker_id, options.firm_id, options.min_workers, options.min_firms
    options.disclosure |= any(value is not None for value in rule)
    if options.disclosure and options.effects:
        raise nr.InputError(
            "--effects writes each worker's effect, which a rule of disclosure bars."
        )
    return options


def _named(texts: Sequence[str | None], columns: Sequence[str]) -> list[str]:
    given = [text for text in texts if text]
    words = {word.strip("`") for text in given for word in re.findall(r"`[^`]+`|\w+", text)}
    dotted = {word for text in given for word in re.findall(r"[\w.]+", text)}
    return [name for name in columns if name in {*words, *dotted, *given}]


def id_columns(options: argparse.Namespace, columns: Sequence[str]) -> list[str]:
    """Those that hold ids, which must be read exactly."""
    terms = re.findall(r"\b(?:fe|edge)\(([^)]*)\)", options.formula)
    after_bar = re.findall(r"\|([^|()]*)$", re.sub(r"\[[^\]]*\]", "", options.formula))
    more = options.groups, options.worker_id, options.firm_id, *(options.cluster or ())
    return _named([*terms, *after_bar, *more], columns)


def needed_columns(options: argparse.Namespace, columns: Sequence[str]) -> list[str]:
    """All of them if the formula has a dot, which stands for the rest."""
    if re.search(r"[~+]\s*\.\s*([-+|]|$)", options.formula):
        return list(columns)
    instruments = [pair.partition("=")[2] for pair in options.instrument or ()]
    texts = options.formula, options.time, options.weights, options.subset, options.target_weights
    found = {*_named([*texts, *instruments], columns), *id_columns(options, columns)}
    if not found:
        raise nr.InputError(
            f"The formula names no column of the file, whose columns start with {columns[:8]}."
        )
    # Ceilings on the outcome are looked for by year, even in a model without one.
    return [name for name in columns if name in found or name == "year"]
