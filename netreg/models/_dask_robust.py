"""`NetworkRobust` on a Dask DataFrame. Its edges are of the size of the movers, and are in
memory."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from netreg.design import _graphs
from netreg.design._census import Choice
from netreg.design._data import Data
from netreg.design._graphs import current_client, unsupported
from netreg.design._reduction import Reduced
from netreg.design._sample import Sample
from netreg.design._spells import Spells
from netreg.inference import _partitioned
from netreg.inference._parts import Part
from netreg.inference._shock_decomposition import Target, panel_target
from netreg.inference._shock_response import EdgeSystem
from netreg.models._dask_base import ReducedNetwork
from netreg.models._model import Compiled
from netreg.models._network import Network
from netreg.models._network_robust import NetworkRobust, NetworkRobustResults
from netreg.models._views import ByTerm


class DaskNetworkRobustResults(NetworkRobustResults):
    """As `NetworkRobustResults`. The workers' effects are a lazy Dask Series."""

    model: "DaskNetworkRobust"

    @cached_property
    def _choice(self) -> Choice:
        whole = self.model._whole
        firms = whole.census.firms.isin(self._data.focal.levels)
        return whole.narrowed("outside the mover network", firms=firms)

    @cached_property
    def _reduced(self) -> Reduced:
        return Reduced.of(self._choice)

    @property
    def _panel(self) -> Data:
        return self._reduced.data

    def _levels(self) -> dict[str, int]:
        return self._reduced.levels

    def _lazy_effects(self) -> Any:
        none = np.empty((0, 0))
        fit = replace(self._fit, coefs=self._effects, resid=none, within=none, loadings=none)
        return self._choice.by_worker(_partitioned.worker_effects, fit)

    @property
    def effects(self) -> Mapping[str, Any]:
        own = self._normalization.series(self._effects, self._data.focal)
        names = [spec.name for spec in self._data.source.formula.effects]
        return ByTerm(names, lambda name: own if name == self._name else self._lazy_effects())

    def predict(self, newdata: Any = None) -> pd.Series:
        if newdata is not None:
            raise unsupported("Predicting new rows", "Merge them with the effects instead.")
        return self.fittedvalues

    def _target(self, system: EdgeSystem, by_level: bool) -> Target:
        target = panel_target(system, self._panel, by_level, self._reduced.copies)
        if by_level:  # the reduced panel keeps the spread of the stayers under their weights only
            worker = self._panel.sides[0].name
            (spread,) = _graphs.compute(self._lazy_effects().var(ddof=0))
            target.plugin[Part(worker, worker, True)] = float(spread)
        return target


class DaskNetworkRobust(NetworkRobust):
    _title = "NetworkRobust"
    _results = DaskNetworkRobustResults

    def __init__(self, whole: Choice, **options: Any) -> None:
        self._whole, self._spells = whole, Spells(whole)
        panel = self._spells.panel
        super().__init__(panel.endog, panel.exog, effects=Compiled(panel), **options)

    @cached_property
    def sample(self) -> Sample:
        assert self._moves is not None
        return self._spells.rows_of(self._moves.record(self._data))

    def _new_network(self) -> Network:
        return ReducedNetwork(self._data)

    def _default_client(self) -> Any:
        return current_client()
