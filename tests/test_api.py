"""The public surface: what was released stays, and all of it is typed and documented."""

import doctest
import importlib
import inspect
import json
import re
from pathlib import Path

import pytest

import netreg as nr
from tests.support import surface

RELEASES = sorted((Path(__file__).parent / "fixtures").glob("api_*.json"))
SOURCE = Path(nr.__file__).parent
WITH_EXAMPLES = [path for path in sorted(SOURCE.rglob("*.py")) if ">>>" in path.read_text("utf-8")]
# Defaults that a correction has changed. The changelog says which figures move.
CORRECTED = {"KEYWORD_ONLY controls='partial'": "KEYWORD_ONLY controls='auto'"}


@pytest.fixture(scope="module")
def members():
    return surface.members()


@pytest.fixture(scope="module")
def calls(members):
    return {path: f for path, f in members.items() if f and f.__module__.startswith("netreg")}


def keeps(released, now):
    """Every call that was valid still is, and means the same."""
    released = [CORRECTED.get(parameter, parameter) for parameter in released]
    positional = [p for p in released if p.startswith("POSITIONAL")]
    added = [p for p in now if p not in released]
    return (
        now[: len(positional)] == positional
        and set(released) <= set(now)
        and all("=" in p or "*" in p for p in added)
    )


def test_the_check_of_signatures_notices_each_kind_of_break():
    def of(function):
        return surface.signature(function)

    released = of(lambda a, b=1, *, c=2: None)
    assert keeps(released, of(lambda a, b=1, d=0, *, e=0, c=2: None))
    breaks = [lambda a, b=1: 0, lambda a, d=0, b=1, *, c=2: 0, lambda a, b=2, *, c=2: 0]
    assert not any(keeps(released, of(f)) for f in [*breaks, lambda a, b=1, *, c=2, d: 0])


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_released_names_and_signatures_stay(members, release):
    released = json.loads(release.read_text())
    assert len(released) > 500
    assert [path for path in released if path not in members] == []
    changed = [
        p for p, old in released.items() if old and not keeps(old, surface.signature(members[p]))
    ]
    assert changed == []


def test_every_public_call_documents_its_parameters_and_what_it_returns(members, calls):
    gaps = set()
    for path, function in calls.items():
        owner, name = path.split(".")
        text = inspect.getdoc(getattr(nr, owner) if name == "__init__" else function) or ""
        section = text.partition("Parameters\n----------\n")[2].partition("\n\n")[0]
        listed = re.findall(r"\w+", " ".join(re.findall(r"^[^ :][^:\n]*", section, re.MULTILINE)))
        wanted = set(inspect.signature(function).parameters) - {"self"}
        if wanted - set(listed) or (name != "__init__" and "Returns\n-------" not in text):
            gaps.add(function.__qualname__)
    assert gaps == set()


def test_options_are_literals_and_no_named_argument_is_any(calls):
    options = (
        "algorithm controls cov_type engine leave_out method missing normalize sample weighting"
    )
    loose = {
        f"{function.__qualname__}({p.name})"
        for function in calls.values()
        for p in inspect.signature(function).parameters.values()
        if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
        and (
            str(p.annotation) == "typing.Any"
            or (p.name in options.split() and p.annotation in (str, str | None))
        )
    }
    assert loose == {"Results.__init__(cov_type)"}  # which is free text


def test_each_model_and_its_fit_have_an_example():
    models = [nr.TWFE, nr.NetworkRobust, nr.Tukey, nr.BLM, nr.Seriation, nr.CRE]
    models += [nr.GroupedBLM, nr.Sorkin, nr.BorovickovaShimer]
    assert all(">>>" in item.__doc__ for model in models for item in (model, model.fit))


@pytest.mark.parametrize("path", WITH_EXAMPLES, ids=lambda path: str(path.relative_to(SOURCE)))
def test_the_examples_in_docstrings_hold(path):
    name = ".".join(path.relative_to(SOURCE.parent).with_suffix("").parts)
    found = doctest.testmod(importlib.import_module(name))
    assert found.attempted > 0 and found.failed == 0
