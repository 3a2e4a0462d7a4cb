"""Results read back from a file."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from netreg._errors import Absent, InputError
from netreg.design._sample import Sample, SampleCounts
from netreg.models._reported import ParamNames, Reported
from netreg.models._variance_components import VarianceComponents
from netreg.models._views import ByTerm
from netreg.report import _archive
from netreg.report._columns import Profile
from netreg.report._content import Block, Content, summarize

if TYPE_CHECKING:
    from netreg.report._summary import Summary


def _content(state: dict[str, Any]) -> Content:
    fields: dict[str, Any] = state | {"blocks": [Block(**block) for block in state["blocks"]]}
    return Content(**fields)


@dataclass(frozen=True)
class _SavedModel:
    formula: str
    endog_names: str
    data: ParamNames


@dataclass(frozen=True, repr=False)
class _SavedNetwork:
    _content: Content

    def summary(self) -> "Summary":
        return summarize(self._content)


class SavedResults(Reported):
    """What `load` returns: the figures of a fit, without its data.

    Coefficients, their tests, summaries, tables and plots work as they did. Whatever needs the
    rows, such as `resid` or a new decomposition, does not.

    Attributes
    ----------
    rsquared, rsquared_adj : float
        NaN if the summary did not show them.
    """

    def __init__(self, state: dict[str, Any]) -> None:
        params, covariance = state["params"], state["covariance"]
        self._has_errors = covariance is not None
        if covariance is None:
            covariance = np.full((len(params), len(params)), np.nan)
        super().__init__(
            params, covariance, state["cov_type"], state["use_t"], state["df_inference"]
        )
        self.df_resid, self._nobs, self._focal = state["df_resid"], state["nobs"], state["focal"]
        self._sample, self._effects = SampleCounts(**state["sample"]), state["effects"]
        self._saved_profile = profile = Profile(**state["profile"])
        self.rsquared, self.rsquared_adj = profile.rsquared, profile.rsquared_adj
        self.model = _SavedModel(profile.formula, profile.outcome, ParamNames(list(params.index)))
        self._summary = _content(state["summary"])
        self._network = None if state["network"] is None else _content(state["network"])
        self._decompositions = [VarianceComponents._restored(s) for s in state["decompositions"]]

    @property
    def sample(self) -> Sample:
        """The numbers of rows kept and dropped. It has no `mask`."""
        return self._sample

    @property
    def nobs(self) -> int:
        return self._nobs

    @property
    def effects(self) -> Mapping[str, pd.Series]:
        """The effects that were saved."""
        return ByTerm(self._effects, lambda name: self._effects[name].copy())

    @property
    def network(self) -> _SavedNetwork:
        """Has `summary()`, if that was computed before saving."""
        if self._network is None:
            raise Absent("The file has no network summary. Call network.summary() before save().")
        return _SavedNetwork(self._network)

    @property
    def decompositions(self) -> list[VarianceComponents]:
        """Every decomposition that was computed before saving, the latest last."""
        return list(self._decompositions)

    def variance_components(self, **options: Any) -> VarianceComponents:
        """The decomposition that was computed with these options before saving."""
        wanted = {k: v for k, v in options.items() if k not in ("progress", "client")}
        for saved in self._decompositions:
            if saved._defaults | wanted == saved._defaults | saved._options:
                return saved
        calls = [
            f"variance_components({', '.join(f'{k}={v!r}' for k, v in saved._options.items())})"
            for saved in self._decompositions
        ]
        raise InputError(
            f"The file holds no such decomposition; it has {' and '.join(calls) or 'none'}. "
            "Compute it before save()."
        )

    def _profile(self) -> Profile:
        return self._saved_profile

    def _content(self, alpha: float) -> Content:
        if alpha != 0.05:
            raise InputError("The summary was saved at alpha=0.05. conf_int(alpha) takes any.")
        return self._summary

    def _focal_name(self) -> str | None:
        return self._focal

    def _network_content(self) -> Content | None:
        return self._network

    def __repr__(self) -> str:
        return f"<SavedResults of {self._saved_profile.estimator}: {self.model.formula}>"


def load(path: str | os.PathLike[str]) -> SavedResults:
    """Read a file that `Results.save` wrote. Nothing in it is run as code.

    Raises
    ------
    InputError
        If the file is damaged, is of another kind, or has a newer format.
    """
    return _archive.read(path, SavedResults)
