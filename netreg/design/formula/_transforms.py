"""The functions that a formula may call. Those that learn from the data skip missing values."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from netreg._types import Bools
from netreg.design.table._values import is_numeric, to_floats

LEARNING = ("center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc")


def stateful(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a function to which formulaic must pass its `_state`."""
    function.__is_stateful_transform__ = True  # type: ignore[attr-defined]
    return function


def _spread(result: Any, finite: Bools, rest: np.ndarray) -> Any:
    """From the finite rows to all rows. The others keep their NaN or their infinity."""
    from formulaic import FactorValues

    inner = getattr(result, "__wrapped__", result)
    if isinstance(inner, dict):
        whole: Any = {key: _spread(column, finite, rest) for key, column in inner.items()}
    else:
        values = np.asarray(inner, float)
        whole = np.empty((len(finite), *values.shape[1:]))
        whole[finite], whole.T[..., ~finite] = values, rest
    return whole if inner is result else FactorValues(whole, result.__formulaic_metadata__)


def skipping_missing(transform: Callable[..., Any]) -> Callable[..., Any]:
    @stateful
    def on_finite_rows(x: Any, *args: Any, **kwargs: Any) -> Any:
        if isinstance(x, pd.Series) and not is_numeric(x):
            to_floats(x, "The column")  # which refuses text and dates
        if np.ndim(x) != 1 or (finite := np.isfinite(values := np.asarray(x, float))).all():
            return transform(x, *args, **kwargs)
        return _spread(transform(values[finite], *args, **kwargs), finite, values[~finite])

    return on_finite_rows


def from_patsy(value: Any) -> Any:
    """One of patsy's stateful transforms as one of formulaic's. Anything else stays as it is."""
    kind = getattr(value, "__patsy_stateful_transform__", None) if callable(value) else None
    if kind is None:
        return value

    def transform(*args: Any, _state: dict[str, Any], **kwargs: Any) -> Any:
        kwargs = {key: item for key, item in kwargs.items() if not key.startswith("_")}
        learner = kind()
        if not _state:  # its attributes, since patsy's objects refuse to be pickled
            learner.memorize_chunk(*args, **kwargs)
            learner.memorize_finish()
            _state["learned"] = vars(learner)
        vars(learner).update(_state["learned"])
        return learner.transform(*args, **kwargs)

    return skipping_missing(transform)


@cache
def functions_of(engine: str) -> Mapping[str, Any]:
    if engine == "patsy":
        import patsy.builtins

        found = {name: from_patsy(getattr(patsy.builtins, name)) for name in patsy.builtins.__all__}
        return found | {"np": np}
    from formulaic.transforms import TRANSFORMS

    return TRANSFORMS | {name: skipping_missing(TRANSFORMS[name]) for name in LEARNING}
