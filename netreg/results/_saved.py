"""Results read back from a file."""

import os
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from netreg._boundary import public
from netreg._errors import Absent, InputError, warn
from netreg._lookups import ByTerm
from netreg._options import EffectMethod, EffectOptions
from netreg._types import Ints
from netreg.design.formula._traits import EventSeries
from netreg.design.rows._sample import Sample, SampleCounts
from netreg.design.rows._terms import positions_of
from netreg.inference.regression._hypothesis import HypothesisTest, critical_value, symmetric_bounds
from netreg.report import _archive
from netreg.report._columns import Profile
from netreg.report._content import Content
from netreg.report._counts import Backing, Counts, Recorded
from netreg.report._disclosure import Disclosure
from netreg.report._late import summarize
from netreg.report._network import network_labels
from netreg.report._style import Style
from netreg.results._analyses import Checks, EventStudy, GapSplit, GoodnessOfFit
from netreg.results._analysis import Analysis
from netreg.results._compared import ComparedEffects
from netreg.results._figures import Figures
from netreg.results._grouped_components import Attrition, GroupedComponents
from netreg.results._kept import Kept, KeptResults
from netreg.results._league import RankedEffects, Shrinkage
from netreg.results._migration import events_named, old_call, upgraded_analysis, upgraded_content
from netreg.results._mixture_plots import MIXTURE_PLOTS
from netreg.results._reported import ParamNames, Reported
from netreg.results._variance_components import VarianceComponents

if TYPE_CHECKING:
    from netreg.report._summary import Summary


_ANALYSES = Analysis, Attrition, Checks, ComparedEffects, EventStudy, GapSplit, GoodnessOfFit
_KINDS = {kind.__name__: kind for kind in (*_ANALYSES, GroupedComponents, RankedEffects, Shrinkage)}


def _read_content(state: dict[str, Any], backing: Backing | None) -> Content:
    return replace(Content.restored(upgraded_content(state)), backing=backing or Recorded())


def _read_result(state: dict[str, Any]) -> Any:
    """Any but a fit."""
    kind, arguments = state["kind"], state["arguments"]
    if kind == "VarianceComponents":
        return VarianceComponents(Figures.restored(arguments))
    if kind in ("value", "HypothesisTest"):
        return arguments if kind == "value" else HypothesisTest(**arguments)
    arguments = upgraded_analysis(arguments)
    arguments["shown"] = arguments["shown"] and Content.restored(arguments["shown"])
    return _KINDS[kind](**arguments)


def _read_kept(state: dict[str, Any]) -> Kept:
    call = state["call"] if "call" in state else old_call(state["arguments"])
    return Kept(_read_result(state), **call | {"ids": frozenset(call["ids"])})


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
        self,
        *,
        labels: Mapping[str, str] | None = None,
        digits: int | None = None,
        rows: Sequence[str] | str | None = None,
        notes: bool | Sequence[str] = True,
        disclosure: bool | Disclosure = False,
    ) -> "Summary":
        return summarize(
            self._content, Style(network_labels(labels), digits, rows, notes), disclosure
        )


@public
class SavedResults(Reported):
    """What `load` returns: the figures of a fit, without its data.

    Coefficients, their tests, summaries, tables and plots work as they did, and so does every
    attribute of the fit that needs no rows. A call such as ``between_within()`` gives the result
    that was computed before saving. Whatever needs the rows, such as `resid`, does not work.
    """

    def __init__(self, state: dict[str, Any]) -> None:
        params, covariance = state["params"], state["covariance"]
        if (errors := state.get("errors")) is not None:  # all that a rule of disclosure keeps
            covariance = np.where(np.eye(len(errors)), errors**2, np.nan)
        super().__init__(
            params,
            covariance,
            state["cov_type"],
            state["use_t"],
            state["df_resid"],
            state["df_inference"],
            [Figures.restored(saved) for saved in state["decompositions"]],
        )
        found = state.get("analyses", {})
        self._analyses = KeptResults({call: _read_kept(saved) for call, saved in found.items()})
        self._calls = KeptResults(
            {str(at): _read_kept(own) for at, own in enumerate(state.get("calls", ()))}
        )
        ids = state.get("member_ids", {})
        self._members = {
            k: Kept(v, ids=frozenset(ids[k])) for k, v in state.get("members", {}).items()
        }
        self._saved_components = state.get("components", {})
        self._at_mean, self._saved_pvalues = state.get("effects_at_mean", {}), state.get("pvalues")
        events = state["events"] if "events" in state else events_named(params.index)
        self._saved_events = [EventSeries(**series) for series in events]
        self._nobs, self._focal = state["nobs"], state["focal"]
        self._sample, self._effects = SampleCounts(**state["sample"]), state["effects"]
        self._saved_profile = profile = Profile(**state["profile"])
        self._saved_papers = state.get("papers", [profile.estimator])
        self.rsquared, self.rsquared_adj = (
            self._members[name].result if name in self._members else getattr(profile, name)
            for name in ("rsquared", "rsquared_adj")
        )
        self.model = _SavedModel(profile.formula, profile.outcome, ParamNames(list(params.index)))
        backing = state.get("backing") or Recorded.of_levels(
            Counts(levels=profile.levels).as_sets()
        )
        self._summary, network = _read_content(state["summary"], backing), state["network"]
        self._network = network and _read_content(network, state.get("network_backing"))

    def _further_members(self, terms: Sequence[str]) -> tuple[dict[str, Kept], list[Kept]]:
        return self._members, list(self._calls.values())

    def _papers(self) -> list[str]:
        return list(self._saved_papers)

    def _saved_member(self, name: str) -> Any:
        if name in self._members:
            return deepcopy(self._members[name].result)
        for log in (self._calls, self._analyses):
            if any(kept.method == name for kept in log.values()):
                return partial(_repeated, log, name, self._focal)
        if name in MIXTURE_PLOTS and "type_shares" in self._members:
            return partial(MIXTURE_PLOTS[name], self)
        if name in ("project", "regress"):
            raise Absent(
                f"The file of a fit does not hold the results of {name}(). They are fits of their "
                "own, with their own save()."
            )
        return None

    if not TYPE_CHECKING:  # so that a type checker still reports a misspelt name

        def __getattr__(self, name: str) -> Any:
            if not name.startswith("_") and (found := self._saved_member(name)) is not None:
                return found
            return super().__getattr__(name)

    def __dir__(self) -> list[str]:
        calls = (kept.method for log in (self._calls, self._analyses) for kept in log.values())
        return sorted({*super().__dir__(), *self._members, *filter(None, calls)})

    @property
    def effect_errors(self) -> Mapping[str, pd.Series]:
        """The standard errors that a model of your own, or `Sorkin`, gave the saved effects."""
        own = {
            k.arguments["term"]: k.result
            for k in self._calls.values()
            if k.method == "_effect_errors"
        }
        return ByTerm(own, lambda name: own[name].copy())

    def conf_int(self, alpha: float = 0.05, **options: Any) -> pd.DataFrame:
        """Confidence intervals for `params`, or others that the file allows.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        **options
            `term` and `levels` for effects that have `effect_errors`, or `method` for `Tukey`.

        Returns
        -------
        DataFrame
            Columns `lower` and `upper`.
        """
        has_sets = (
            "confidence_sets" in self._members and self._members["confidence_sets"].result.size
        )
        if not options and not has_sets:
            return super().conf_int(alpha)
        term = options.get("term") or self._focal
        if term in self.effect_errors and options.keys() <= {"term", "levels"}:
            found = symmetric_bounds(
                self.effects[term], self.effect_errors[term], critical_value(alpha)
            )
            return found.iloc[positions_of(found.index, term, options.get("levels"))]
        if not any(kept.method == "conf_int" for kept in self._calls.values()):
            raise InputError(
                "These intervals need the rows, which a file lacks. Use the fit itself."
            )
        return _repeated(self._calls, "conf_int", None, alpha, **options)

    def _effect_bounds(
        self, alpha: float, method: EffectMethod | None, term: str, options: EffectOptions
    ) -> tuple[pd.DataFrame | None, str]:
        if method is None and not options and term in self.effect_errors:
            return self.conf_int(alpha, term=term), "normal"
        return super()._effect_bounds(alpha, method, term, options)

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
    def analyses(self) -> Mapping[str, Analysis | VarianceComponents]:
        """The other results that were computed before saving, by the call that made each, such as
        ``"components_by('year')"``."""
        return ByTerm(self._analyses, lambda call: self._analyses[call].result)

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
        if any(isinstance(value, pd.Series | np.ndarray) for value in options.values()):
            raise InputError(
                "The file holds no rows, so it cannot find a decomposition by values for each row. "
                "Look it up in `decompositions`."
            )
        wanted = {
            k: v for k, v in options.items() if k not in ("progress", "client") and v is not None
        }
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


def _repeated(
    log: KeptResults, method: str, focal: str | None, /, *args: Any, **kwargs: Any
) -> Any:
    found = log.find(method, args, kwargs, focal)
    return found.copy() if isinstance(found, pd.DataFrame | pd.Series) else found


def _read(state: dict[str, Any]) -> Any:
    return _read_result(state) if "kind" in state else SavedResults(state)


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
