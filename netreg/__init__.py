"""Fixed-effect regressions on network data.

The public API is the names in `__all__`. Modules that start with an underscore are internal.
"""

import importlib as _importlib
import typing as _typing

from netreg._errors import ConvergenceError, InputError, NetregError, NetregWarning, TooLargeError
from netreg._version import __version__

if _typing.TYPE_CHECKING:
    from netreg import datasets
    from netreg.design._sample import Sample
    from netreg.models._blm import BLM, BLMResults
    from netreg.models._comparison import EffectComparison, compare_effects
    from netreg.models._hypothesis import HypothesisTest
    from netreg.models._match_model import MatchModel
    from netreg.models._model import Model
    from netreg.models._network import Network
    from netreg.models._network_robust import NetworkRobust, NetworkRobustResults
    from netreg.models._projection import ProjectionResults
    from netreg.models._results import Results
    from netreg.models._saved import SavedResults, load
    from netreg.models._seriation import Seriation, SeriationResults
    from netreg.models._summary_col import summary_col
    from netreg.models._tukey import Tukey, TukeyResults
    from netreg.models._twfe import TWFE, TWFEResults
    from netreg.models._variance_components import VarianceComponents

    tukey = Tukey.from_formula
    twfe = TWFE.from_formula
    network_robust = NetworkRobust.from_formula

# These load on first use, because they bring in pandas, scipy and numba.
_HOMES = {
    "design._sample": ("Sample",),
    "models._comparison": ("EffectComparison", "compare_effects"),
    "models._hypothesis": ("HypothesisTest",),
    "models._match_model": ("MatchModel",),
    "models._model": ("Model",),
    "models._network": ("Network",),
    "models._network_robust": ("NetworkRobust", "NetworkRobustResults"),
    "models._projection": ("ProjectionResults",),
    "models._results": ("Results",),
    "models._saved": ("SavedResults", "load"),
    "models._summary_col": ("summary_col",),
    "models._tukey": ("Tukey", "TukeyResults"),
    "models._twfe": ("TWFE", "TWFEResults"),
    "models._variance_components": ("VarianceComponents",),
    "models._blm": ("BLM", "BLMResults"),
    "models._seriation": ("Seriation", "SeriationResults"),
}
_SHORTCUTS = {"twfe": "TWFE", "tukey": "Tukey", "network_robust": "NetworkRobust"}

__all__ = [
    "BLM",
    "TWFE",
    "BLMResults",
    "ConvergenceError",
    "EffectComparison",
    "HypothesisTest",
    "InputError",
    "MatchModel",
    "Model",
    "NetregError",
    "NetregWarning",
    "Network",
    "NetworkRobust",
    "NetworkRobustResults",
    "ProjectionResults",
    "Results",
    "Sample",
    "SavedResults",
    "Seriation",
    "SeriationResults",
    "TWFEResults",
    "TooLargeError",
    "Tukey",
    "TukeyResults",
    "VarianceComponents",
    "__version__",
    "compare_effects",
    "datasets",
    "load",
    "network_robust",
    "summary_col",
    "tukey",
    "twfe",
]


def _load(name: str) -> _typing.Any:
    if name == "datasets":
        return _importlib.import_module("netreg.datasets")
    if name in _SHORTCUTS:
        return _load(_SHORTCUTS[name]).from_formula
    for module, names in _HOMES.items():
        if name in names:
            return getattr(_importlib.import_module(f"netreg.{module}"), name)
    raise AttributeError(f"module 'netreg' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)


if not _typing.TYPE_CHECKING:  # so that a type checker still reports a misspelt name

    def __getattr__(name: str) -> _typing.Any:
        return globals().setdefault(name, _load(name))
