"""Fixed-effect regressions on network data.

The public API is the names in `__all__`. Modules that start with an underscore are internal.
"""

from netreg import datasets
from netreg._errors import ConvergenceError, InputError, NetregError, NetregWarning, TooLargeError
from netreg._version import __version__
from netreg.design._sample import Sample
from netreg.models._comparison import EffectComparison, compare_effects
from netreg.models._hypothesis import HypothesisTest
from netreg.models._match_model import MatchModel
from netreg.models._model import Model
from netreg.models._network import Network
from netreg.models._network_robust import NetworkRobust, NetworkRobustResults
from netreg.models._projection import ProjectionResults
from netreg.models._results import Results
from netreg.models._saved import SavedResults, load
from netreg.models._summary_col import summary_col
from netreg.models._tukey import Tukey, TukeyResults
from netreg.models._twfe import TWFE, TWFEResults
from netreg.models._variance_components import VarianceComponents

# isort: split
# These two are written as a user's models would be, against the names above.
from netreg.models._blm import BLM, BLMResults
from netreg.models._seriation import Seriation, SeriationResults

tukey = Tukey.from_formula
twfe = TWFE.from_formula
network_robust = NetworkRobust.from_formula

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
