"""`from_formula` for a Dask DataFrame."""

from typing import Any

from netreg.design._census import Census
from netreg.design._graphs import unsupported
from netreg.design._partitions import Partitions
from netreg.models._dask_robust import DaskNetworkRobust
from netreg.models._dask_tukey import DaskTukey
from netreg.models._dask_twfe import DaskTWFE
from netreg.models._network_robust import NetworkRobust
from netreg.models._tukey import Tukey
from netreg.models._twfe import TWFE

_MODELS: dict[type, Any] = {TWFE: DaskTWFE, NetworkRobust: DaskNetworkRobust, Tukey: DaskTukey}


def from_dask(
    model: type, formula: str, frame: Any, reading: dict[str, Any], options: dict[str, Any]
) -> Any:
    """A subclass may do anything with its rows, so only netreg's own three models qualify."""
    if model not in _MODELS:
        raise unsupported(f"{model.__name__}, unlike TWFE, NetworkRobust and Tukey,")
    return _MODELS[model](Census(Partitions(formula, frame, **reading)).whole(), **options)
