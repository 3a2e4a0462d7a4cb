"""Read the arguments that many calls share: how to compute, and which covariance."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from typing import Any, get_args

import numpy as np
import pandas as pd

from netreg._errors import InputError, check_choice
from netreg._options import CovType
from netreg.base._backends import executor_for
from netreg.base._rows import Rows
from netreg.design.rows._packed import PackedColumn
from netreg.inference.regression._cov_types import CovarianceOptions
from netreg.linalg._algorithm import Algorithm

_RANDOM = ("algorithm", "draws", "seed", "client")
_COV_KWDS: dict[str, tuple[str, ...]] = {
    "HC2": _RANDOM,
    "HC3": _RANDOM,
    "cluster": ("groups", "k_fixef", "use_correction"),
    "leave_out": _RANDOM,
}
_OTHER_NAMES = {
    **dict.fromkeys(("robust", "hetero", "white", "hc"), "'HC1', which is Stata's robust"),
    **dict.fromkeys(("crv1", "twoway"), "'cluster', with cov_kwds={'groups': ...}"),
    **dict.fromkeys(("iid", "ols", "unadjusted"), "'nonrobust'"),
}


def kept_options(rows: Rows, options: Mapping[str, Any]) -> dict[str, Any]:
    """As a result records them. Values by row are given by their name and a checksum."""
    found = dict(options)
    for name in ("groups", "target_weights"):
        if not isinstance(given := found.get(name), str | None):
            own = PackedColumn.of(rows.held(f"{name}="), given, name)
            found[name] = f"{own.name} {own!r}"
    return found


def read_algorithm(options: Mapping[str, Any], default: Algorithm) -> Algorithm:
    """The default, with any `algorithm`, `draws`, `seed` and `client` that the user gave."""
    for key in options:
        check_choice("An option", key, _RANDOM)
    changes = {"name" if key == "algorithm" else key: value for key, value in options.items()}
    if (client := changes.pop("client", None)) is not None:
        changes["executor"] = executor_for(client)
    return replace(default, **changes)


def _ways(groups: Any) -> list[Any]:
    if isinstance(groups, pd.DataFrame):
        ways = [column for _, column in groups.items()]
    elif getattr(groups, "ndim", 1) == 2:
        ways = list(np.asarray(groups).T)
    elif isinstance(groups, list | tuple) and len(groups) <= 3:
        ways = list(groups)
    else:
        ways = [groups]
    if not 1 <= len(ways) <= 2:
        raise InputError(f"Errors can be clustered one way or two ways; got {len(ways)}.")
    return ways


def read_covariance(
    cov_type: str, cov_kwds: Mapping[str, Any] | None, default: Algorithm, dyadic: bool = False
) -> CovarianceOptions:
    if isinstance(cov_type, str) and (ours := _OTHER_NAMES.get(cov_type.lower())):
        raise InputError(f"There is no cov_type {cov_type!r}. Did you mean {ours}?")
    check_choice("cov_type", cov_type, ("dyadic", *get_args(CovType)) if dyadic else CovType)
    given, allowed = dict(cov_kwds or {}), _COV_KWDS.get(cov_type, ())
    for key in given:
        if key not in allowed:
            hint = " Did you mean cov_type='cluster'?" if key == "groups" else ""
            raise InputError(
                f"cov_type={cov_type!r} takes the cov_kwds {list(allowed)}, not {key!r}.{hint}"
            )
    if cov_type != "cluster":
        return CovarianceOptions(cov_type, algorithm=read_algorithm(given, default))
    if "groups" not in given:
        raise InputError("cov_type='cluster' needs cov_kwds={'groups': ...}: one column, or two.")
    options = CovarianceOptions(cov_type, deepcopy(tuple(_ways(given.pop("groups")))), **given)
    check_choice("k_fixef", options.k_fixef, ("nonnested", "full"))
    return options
