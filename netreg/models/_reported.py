"""What fitted and loaded results share: tables, a plot of the effects, and saving."""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import wraps
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
import pandas as pd

from netreg._errors import InputError
from netreg.design._graphs import unsupported
from netreg.design._sample import Sample
from netreg.models._estimates import Estimates
from netreg.models._variance_components import VarianceComponents
from netreg.models._views import UnknownKey
from netreg.report import _archive, _plots
from netreg.report._columns import Profile
from netreg.report._content import Content, summarize

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from netreg.report._summary import Summary

F = TypeVar("F", bound=Callable[..., VarianceComponents])


@dataclass(frozen=True)
class ParamNames:
    """statsmodels' `summary_col` finds the names of `params` at ``model.data.param_names``."""

    param_names: list[Any] = field(default_factory=list)


def recorded(method: F) -> F:
    """Keep the figures of each decomposition with its results, for tables and for saving."""
    signature = inspect.signature(method)
    unrecorded = ("self", "progress", "client")
    defaults = {k: p.default for k, p in signature.parameters.items() if k not in unrecorded}

    @wraps(method)
    def recording(self: "Reported", **given: Any) -> VarianceComponents:
        components = method(self, **given)
        chosen = {k: v for k, v in given.items() if k in defaults and v != defaults[k]}
        components._options, components._defaults = chosen, defaults
        same = [old for old in self._decompositions if old._options == chosen]
        for old in same:
            components._computed.update(old._computed)
            self._decompositions.remove(old)
        self._decompositions.append(components._detached())
        return components

    return cast(F, recording)


class Reported(Estimates):
    """Estimates with a summary. Subclasses write the members that raise `NotImplementedError`."""

    _has_errors = True
    _decompositions: list[VarianceComponents]
    df_resid: float

    @property
    def sample(self) -> Sample:
        raise NotImplementedError

    @property
    def nobs(self) -> int:
        raise NotImplementedError

    @property
    def effects(self) -> Mapping[str, Any]:
        raise NotImplementedError

    def _profile(self) -> Profile:
        raise NotImplementedError

    def _content(self, alpha: float) -> Content:
        raise NotImplementedError

    def _focal_name(self) -> str | None:
        raise NotImplementedError

    def _network_content(self) -> Content | None:
        """The summary of the network, if it has been computed."""
        return None

    def _effect_bounds(
        self, alpha: float, method: str | None, term: str, options: dict[str, Any]
    ) -> tuple[pd.DataFrame | None, str]:
        """Intervals for a plot, and the name of their method."""
        if method is not None or options:
            raise InputError("These results have no intervals for effects.")
        return None, ""

    def _comparable(self, term: str) -> Any:
        """Which of a term's effects can be ranked against each other."""
        return True

    def summary(self, alpha: float = 0.05) -> "Summary":
        """The fit as tables, for text, HTML, LaTeX, Markdown, CSV or a DataFrame."""
        return summarize(self._content(alpha))

    def plot_effects(
        self,
        term: str | None = None,
        *,
        method: str | None = None,
        alpha: float = 0.05,
        ax: "Axes | None" = None,
        **options: Any,
    ) -> "Axes":
        """Plot a term's effects by rank, with the intervals of `conf_int` if the model has any."""
        name = self._focal_name() if term is None else term
        if name is None or name not in self.effects:
            raise UnknownKey(name, self.effects)
        effects = self.effects[name].rename(name)
        if not isinstance(effects, pd.Series):
            raise unsupported(f"Plotting the effects of {name}")
        bounds, method = self._effect_bounds(alpha, method, name, options)
        if not np.all(shown := self._comparable(name)):
            effects = effects.where(shown).rename(f"{name} in the largest component")
        return _plots.ranked_effects(
            ax, effects, bounds, f"{100 * (1 - alpha):g}% interval ({method})"
        )

    def save(self, path: str | os.PathLike[str], *, effects: bool | Sequence[str] = True) -> None:
        """Write the estimates, effects, summaries and computed decompositions, for `netreg.load`.

        The file holds no rows of the data and no pickle, and replaces any old file in one step.

        Parameters
        ----------
        path : str or path
        effects : bool or list of str
            The terms whose effects are saved. Effects carry their ids, so leave out any that may
            not be disclosed.
        """
        names = [effects] if isinstance(effects, str) else effects
        if isinstance(names, bool):
            names = list(self.effects) if names else []
        saved = {name: self.effects[name] for name in names}
        if lazy := [name for name, values in saved.items() if not isinstance(values, pd.Series)]:
            raise InputError(
                f"The effects of {lazy} are on the cluster. Write them with Dask, and pass "
                f"effects={[name for name in saved if name not in lazy]}."
            )
        network = self._network_content()
        content = {
            "params": self.params,
            "covariance": self._covariance if self._has_errors else None,
            "cov_type": self.cov_type,
            "use_t": self.use_t,
            "df_inference": self.df_resid_inference,
            "df_resid": self.df_resid,
            "nobs": self.nobs,
            "sample": {"nobs": self.sample.nobs, "dropped": self.sample.dropped},
            "profile": asdict(self._profile()),
            "focal": self._focal_name(),
            "effects": saved,
            "summary": asdict(self._content(0.05)),
            "network": None if network is None else asdict(network),
            "decompositions": [components._state() for components in self._decompositions],
        }
        _archive.write(path, content)

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        bounds = Estimates.conf_int(self)
        columns = {"b": self.params, "se": self.bse, "t": self.tvalues, "p": self.pvalues}
        table = pd.DataFrame(columns | {"ci95l": bounds["lower"], "ci95u": bounds["upper"]})
        # maketables adds text to each column that it has formatted, which fails on no floats.
        return table if len(table) else table.astype(object)

    def __maketables_stat__(self, key: str) -> Any:
        profile = self._profile()
        known = {"N": self.nobs, "r2": profile.rsquared, "adj_r2": profile.rsquared_adj}
        known |= {"df_resid": self.df_resid}
        if key in known:
            return None if np.isnan(known[key]) else known[key]
        if key == "se_type":
            return profile.covariance or None
        latest = self._decompositions[-1:]
        return next((vc[key] for vc in latest if key in vc.table.index), None)

    @property
    def __maketables_depvar__(self) -> str:
        return self._profile().outcome

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self._profile().levels) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {"vcov_type": self.cov_type, "se_type": self._profile().covariance}

    def for_maketables(self) -> Any:
        """These results with only maketables' plug-in attributes showing.

        maketables reads anything that has `params`, `bse` and `pvalues` as a statsmodels result,
        and then leaves out the rows of fixed effects.
        """
        names = [name for name in dir(Reported) if name.startswith("__maketables_")]
        return SimpleNamespace(**{name: getattr(self, name) for name in names})
