"""Results read back from a file."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from netreg._boundary import public
from netreg._errors import Absent, InputError, warn
from netreg._lookups import ByTerm
from netreg._types import Ints
from netreg.design.formula._traits import EventSeries
from netreg.design.rows._sample import Sample, SampleCounts
from netreg.report import _archive
from netreg.report._columns import Profile
from netreg.report._content import Block, Content
from netreg.report._late import summarize
from netreg.report._network import network_labels
from netreg.results._analyses import EventStudy, GapSplit, GoodnessOfFit, Shrinkage
from netreg.results._analysis import Analysis
from netreg.results._figures import Figures
from netreg.results._grouped_components import Attrition, GroupedComponents
from netreg.results._migration import events_named, upgraded_analysis, upgraded_content
from netreg.results._reported import ParamNames, Reported
from netreg.results._variance_components import VarianceComponents

if TYPE_CHECKING:
    from netreg.report._summary import Summary


def _read_content(state: dict[str, Any]) -> Content:
    blocks = [Block(**block) for block in state["blocks"]]
    fields: dict[str, Any] = upgraded_content(state) | {"blocks": blocks}
    return Content(**fields)


def _read_analysis(state: dict[str, Any]) -> Analysis:
    kinds = Analysis, Attrition, EventStudy, GapSplit, GoodnessOfFit, GroupedComponents, Shrinkage
    kind = {kind.__name__: kind for kind in kinds}[state["kind"]]
    return kind(**upgraded_analysis(state["arguments"]))


@dataclass(frozen=True)
class _SavedModel:
    formula: str
    endog_names: str
    data: ParamNames


@public
@dataclass(frozen=True, repr=False)
class _SavedNetwork:
    _content: Content

    def summary(
        self, *, labels: Mapping[str, str] | None = None, digits: int | None = None
    ) -> "Summary":
        return summarize(self._content, network_labels(labels), digits)


@public
class SavedResults(Reported):
    """What `load` returns: the figures of a fit, without its data.

    Coefficients, their tests, summaries, tables and plots work as they did. Whatever needs the
    rows, such as `resid` or a new decomposition, does not.

    Attributes
    ----------
    rsquared : float
        NaN if the summary did not show it.
    rsquared_adj : float
        Likewise.
    """

    def __init__(self, state: dict[str, Any]) -> None:
        params = state["params"]
        super().__init__(
            params,
            state["covariance"],
            state["cov_type"],
            state["use_t"],
            state["df_resid"],
            state["df_inference"],
            [Figures.restored(saved) for saved in state["decompositions"]],
        )
        found = state.get("analyses", {})
        self._analyses = {call: (set(), _read_analysis(saved)) for call, saved in found.items()}
        self._saved_components = state.get("components", {})
        self._at_mean, self._saved_pvalues = state.get("effects_at_mean", {}), state.get("pvalues")
        events = state["events"] if "events" in state else events_named(params.index)
        self._saved_events = [EventSeries(**series) for series in events]
        self._nobs, self._focal = state["nobs"], state["focal"]
        self._sample, self._effects = SampleCounts(**state["sample"]), state["effects"]
        self._saved_profile = profile = Profile(**state["profile"])
        self._log.levels = profile.levels
        self.rsquared, self.rsquared_adj = profile.rsquared, profile.rsquared_adj
        self.model = _SavedModel(profile.formula, profile.outcome, ParamNames(list(params.index)))
        self._summary = _read_content(state["summary"])
        self._network = None if state["network"] is None else _read_content(state["network"])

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
        return [VarianceComponents(figures) for figures in self._log.entries]

    @property
    def analyses(self) -> Mapping[str, Analysis]:
        """The other results that were computed before saving, by the call that made each, such as
        ``"components_by('year')"``."""
        return ByTerm(self._analyses, lambda call: self._analyses[call][1])

    def variance_components(self, **options: object) -> VarianceComponents:
        """A decomposition that was computed before saving.

        Parameters
        ----------
        **options
            Those that it was computed with.

        Returns
        -------
        VarianceComponents
        """
        wanted = {k: v for k, v in options.items() if k not in ("progress", "client")}
        for saved in self._log.entries:
            if saved.call.defaults | wanted == saved.call.values:
                return VarianceComponents(saved)
        for saved in self._log.entries:  # "auto" answers for what it chose
            ran = {"controls": "joint" if saved.joint else "partial"}
            if "controls" in wanted and saved.call.defaults | wanted == saved.call.values | ran:
                return VarianceComponents(saved)
        calls = [str(saved.call) for saved in self._log.entries]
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

    @property
    def pvalues(self) -> pd.Series:
        """Those of the fit."""
        return super().pvalues if self._saved_pvalues is None else self._saved_pvalues.copy()

    @property
    def effects_at_mean(self) -> Mapping[str, pd.Series]:
        """Those that were saved, of `Tukey` and `BLM`."""
        return {name: values.copy() for name, values in self._at_mean.items()}

    def _components(self, term: str) -> Ints | None:
        tables = [block.frame for block in self._summary.blocks if "components" in block.frame]
        if term not in self._saved_components and any(
            t["components"].get(term, 1) > 1 for t in tables
        ):
            warn(
                f"The effects of {term!r} lie in several components, which cannot be compared, and "
                "this file does not say which is in which. Fit and save again."
            )
        return self._saved_components.get(term)

    def _events(self) -> list[EventSeries]:
        return self._saved_events

    def _focal_name(self) -> str | None:
        return self._focal

    def _network_content(self) -> Content | None:
        return self._network

    def __repr__(self) -> str:
        return f"<SavedResults of {self._saved_profile.estimator}: {self.model.formula}>"


def _read(state: dict[str, Any]) -> Any:
    if "kind" not in state:
        return SavedResults(state)
    if state["kind"] == "VarianceComponents":
        return VarianceComponents(Figures.restored(state["arguments"]))
    return _read_analysis(state)


@public
def load(path: str | os.PathLike[str]) -> Any:
    """Read a file that any `save` wrote. Nothing in it is run as code.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    SavedResults, VarianceComponents or Analysis
        The first for a fit, and otherwise what was saved.

    Raises
    ------
    InputError
        If the file is damaged, is of another kind, or has a newer format.

    Examples
    --------
    >>> import tempfile
    >>> import netreg as nr
    >>> res = nr.twfe("wage ~ age | worker + firm", nr.datasets.simulate_panel(200, 10)).fit()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     res.save(f"{folder}/fit.netreg")
    ...     nr.load(f"{folder}/fit.netreg").params.equals(res.params)
    True
    """
    return _archive.read(path, _read)
