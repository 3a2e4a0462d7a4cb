"""Fixed-effect regressions on network data.

The public API is the names in `__all__`. Modules that start with an underscore are internal.
"""

import importlib as _importlib
import typing as _typing

from netreg._errors import ConvergenceError, InputError, NetregError, NetregWarning, TooLargeError
from netreg._pointers import FUNCTIONS as _FUNCTIONS
from netreg._version import __version__

if _typing.TYPE_CHECKING:
    from netreg import datasets
    from netreg.base._match_model import MatchModel
    from netreg.base._model import Model
    from netreg.base._move_model import MoveModel
    from netreg.base._results import Results
    from netreg.descriptive._network import Network
    from netreg.design.rows._sample import Sample
    from netreg.inference.regression._cov_types import Covariance
    from netreg.inference.regression._hypothesis import HypothesisTest
    from netreg.models._blm import BLM, BLMResults
    from netreg.models._borovickova_shimer import BorovickovaShimer, BorovickovaShimerResults
    from netreg.models._seriation import Seriation, SeriationResults
    from netreg.models._sorkin import Sorkin, SorkinResults
    from netreg.models.grouped._classes import classify, plot_classes
    from netreg.models.grouped._cre import CRE, CREResults
    from netreg.models.grouped._grouped_blm import GroupedBLM, GroupedBLMResults
    from netreg.models.network_robust._model import NetworkRobust
    from netreg.models.network_robust._results import NetworkRobustResults
    from netreg.models.tukey._model import Tukey
    from netreg.models.tukey._results import TukeyResults
    from netreg.models.twfe._comparison import EffectComparison, compare_effects
    from netreg.models.twfe._gelbach import gelbach
    from netreg.models.twfe._model import TWFE
    from netreg.models.twfe._results import TWFEResults
    from netreg.models.twfe._second_stage import EffectRegressionResults, ProjectionResults
    from netreg.report._disclosure import Disclosure
    from netreg.report._format import Latex
    from netreg.results._analyses import Checks, EventStudy, GapSplit, GoodnessOfFit
    from netreg.results._analysis import Analysis
    from netreg.results._grouped_components import Attrition, GroupedComponents
    from netreg.results._league import RankedEffects, Shrinkage
    from netreg.results._saved import SavedResults, load
    from netreg.results._summary_col import summary_col
    from netreg.results._variance_components import VarianceComponents

    tukey = Tukey.from_formula
    twfe = TWFE.from_formula
    network_robust = NetworkRobust.from_formula

# These load on first use, because they bring in pandas, scipy and numba.
_HOMES = {
    "base._match_model": ("MatchModel",),
    "base._move_model": ("MoveModel",),
    "base._model": ("Model",),
    "base._results": ("Results",),
    "descriptive._network": ("Network",),
    "design.rows._sample": ("Sample",),
    "inference.regression._cov_types": ("Covariance",),
    "inference.regression._hypothesis": ("HypothesisTest",),
    "models._blm": ("BLM", "BLMResults"),
    "models._seriation": ("Seriation", "SeriationResults"),
    "models.network_robust._model": ("NetworkRobust",),
    "models.network_robust._results": ("NetworkRobustResults",),
    "models.tukey._model": ("Tukey",),
    "models.tukey._results": ("TukeyResults",),
    "models.twfe._comparison": ("EffectComparison", "compare_effects"),
    "models.twfe._model": ("TWFE",),
    "models.twfe._results": ("TWFEResults",),
    "models.twfe._second_stage": ("EffectRegressionResults", "ProjectionResults"),
    "results._analysis": ("Analysis",),
    "results._analyses": ("Checks", "EventStudy", "GapSplit", "GoodnessOfFit"),
    "results._league": ("RankedEffects", "Shrinkage"),
    "results._grouped_components": ("Attrition", "GroupedComponents"),
    "models.twfe._gelbach": ("gelbach",),
    "models.grouped._classes": ("classify", "plot_classes"),
    "models.grouped._cre": ("CRE", "CREResults"),
    "models.grouped._grouped_blm": ("GroupedBLM", "GroupedBLMResults"),
    "models._sorkin": ("Sorkin", "SorkinResults"),
    "models._borovickova_shimer": ("BorovickovaShimer", "BorovickovaShimerResults"),
    "report._format": ("Latex",),
    "report._disclosure": ("Disclosure",),
    "results._saved": ("SavedResults", "load"),
    "results._summary_col": ("summary_col",),
    "results._variance_components": ("VarianceComponents",),
}
_SHORTCUTS = {"twfe": "TWFE", "tukey": "Tukey", "network_robust": "NetworkRobust"}

__all__ = [
    "BLM",
    "CRE",
    "TWFE",
    "Analysis",
    "Attrition",
    "BLMResults",
    "BorovickovaShimer",
    "BorovickovaShimerResults",
    "CREResults",
    "Checks",
    "ConvergenceError",
    "Covariance",
    "Disclosure",
    "EffectComparison",
    "EffectRegressionResults",
    "EventStudy",
    "GapSplit",
    "GoodnessOfFit",
    "GroupedBLM",
    "GroupedBLMResults",
    "GroupedComponents",
    "HypothesisTest",
    "InputError",
    "Latex",
    "MatchModel",
    "Model",
    "MoveModel",
    "NetregError",
    "NetregWarning",
    "Network",
    "NetworkRobust",
    "NetworkRobustResults",
    "ProjectionResults",
    "RankedEffects",
    "Results",
    "Sample",
    "SavedResults",
    "Seriation",
    "SeriationResults",
    "Shrinkage",
    "Sorkin",
    "SorkinResults",
    "TWFEResults",
    "TooLargeError",
    "Tukey",
    "TukeyResults",
    "VarianceComponents",
    "__version__",
    "classify",
    "compare_effects",
    "datasets",
    "gelbach",
    "load",
    "network_robust",
    "plot_classes",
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
    hint = f". Use {_FUNCTIONS[name]}." if name in _FUNCTIONS else ""
    raise AttributeError(f"module 'netreg' has no attribute {name!r}{hint}")


def __dir__() -> list[str]:
    return list(__all__)


if not _typing.TYPE_CHECKING:  # so that a type checker still reports a misspelt name

    def __getattr__(name: str) -> _typing.Any:
        return globals().setdefault(name, _load(name))
