"""No public call fails with anything but a `NetregError`, whatever it is given."""

import inspect
import typing
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest

import netreg as nr
from tests.support import surface
from tests.support.fits import panel

FORMULA = "wage ~ fe(worker) + fe(firm)"
WRONG = [object(), "nonsense", [None, "a"], {"a": object()}, 1.5, 10**12, -(10**12), np.nan]
# These fetch or read files, or are statsmodels' own.
SKIPPED = ("load_", "add_table_")


def required(owner, name, res):
    """A right value for each argument that has no default."""
    df, n = panel(), res.nobs
    rows = np.ones(getattr(owner, "nobs", n))
    return {
        **dict.fromkeys(("res_a", "res_b", "full", "results"), res),
        **dict.fromkeys(("data", "newdata"), df),
        **dict.fromkeys(("values", "resid", "regressors"), rows),
        "formula": "np.log(size)" if name == "project" else FORMULA,
        "endog": df["wage"],
        "effects": {"worker": df["worker"], "firm": df["firm"]},
        "model": res.model,
        "base": "wage ~ schooling",
        "path": "file",
        "r_matrix": np.ones((1, max(len(getattr(owner, "params", "a")), 1))),
        "weights": {0: 1, 1: -1},
        "function": np.square,
        "matrix": np.eye(12),
        "term": "firm",
        "column": "year",
        "name": "year",
        "window": 5,
        "keep": rows > 0,
        "reason": "test",
        "reference": 0,
        "components": res.variance_components() if name == "add_decomposition" else None,
        "table": {"a": {"var(firm)": 1.0}},
        "sample": res.sample,
        "etext": ["note"],
        "rhs": np.zeros(612),
        "first": 0,
        "second": 1,
    }


def options_of(parameter):
    """The names that ``**options`` stands for."""
    inner = next(iter(typing.get_args(parameter.annotation)), None)
    return list(inner.__annotations__) if typing.is_typeddict(inner) else []


def calls():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        owners = surface.objects()
    seen = set()
    for label, owner in owners.items():
        is_module = inspect.ismodule(owner)
        for name in owner.__all__ if is_module else [n for n in dir(type(owner)) if n[0] != "_"]:
            member = getattr(owner if is_module else type(owner), name)
            is_model = inspect.isclass(member) and issubclass(member, nr.Model | nr.Disclosure)
            key = getattr(member, "__func__", member)
            is_call = inspect.isfunction(key) or is_model or member is nr.Results
            if is_call and key not in seen and not name.startswith(SKIPPED):
                seen.add(key)
                yield f"{label}.{name}", owner, getattr(owner, name), owners["TWFEResults"]


def failures(path, owner, call, res):
    parameters = inspect.signature(call).parameters.values()
    right = required(owner, path.split(".")[1], res)
    named = [p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    base = {p.name: right.get(p.name, 1) for p in named if p.default is p.empty}
    names = [p.name for p in named] + [name for p in parameters for name in options_of(p)]
    for name in [*names, "unknown"]:
        for value in WRONG[:1] if name == "unknown" else WRONG:
            try:
                call(**base | {name: value})
            except (nr.NetregError, NotImplementedError):
                pass
            except Exception as error:
                if not (name == "path" and isinstance(error, FileNotFoundError)):
                    yield f"{path}({name}={value!r:.20}): {type(error).__name__}: {error}"[:200]
            plt.close("all")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("part", range(4))
def test_a_wrong_type_or_an_absurd_size_is_a_netreg_error(part, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    every = list(calls())
    assert len(every) > 120
    found = [text for item in every[part::4] for text in failures(*item)]
    assert found == [], "\n".join(found)


def test_the_error_names_the_argument_and_what_it_must_be():
    model = nr.twfe(FORMULA, panel())
    with pytest.raises(nr.InputError, match="labels must be a mapping .* got 5"):
        model.fit().summary(labels=5)
    with pytest.raises(nr.InputError, match="drop_singletons must be True or False; got 'no'"):
        nr.twfe(FORMULA, panel(), drop_singletons="no")
    with pytest.raises(TypeError, match="Did you mean 'draws'"):
        model.fit().variance_components(draw=5)
    with pytest.raises(nr.TooLargeError, match="draws must be at most"):
        model.fit().variance_components(draws=10**9)


def test_a_fault_in_the_users_own_function_stays_what_it_is():
    with pytest.raises(ZeroDivisionError):
        nr.twfe(FORMULA, panel()).fit().effect_mean(lambda effects: 1 / 0)
