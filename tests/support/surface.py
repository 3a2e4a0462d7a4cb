"""Everything that a user can reach, with the signature of whatever can be called."""

import inspect
import warnings
from tempfile import TemporaryDirectory

import netreg as nr
from tests.support.fits import one_of_each, panel
from tests.support.panels import AKM


def objects():
    """The two modules, and one object of each public class."""
    fits = list(one_of_each().values())
    res, df = fits[0], panel().assign(y=lambda d: d["wage"])
    halves = [nr.twfe(AKM, rows).fit() for _, rows in df.groupby(df["worker"] % 2)]
    with TemporaryDirectory() as folder:
        res.save(f"{folder}/fit")
        loaded = nr.load(f"{folder}/fit")
    base = nr.Model.from_formula(AKM, df)
    models = [other.model for other in fits if isinstance(other, nr.Results)]
    found = [*fits, *models, loaded, base, nr.Results(base), nr.Disclosure()]
    found += [nr.MatchModel.from_formula(AKM, df), nr.compare_effects(*halves), res.summary()]
    found += [res.variance_components(), res.network, res.network.bottleneck, res.sample]
    found += [base.design, base.solver, res.test_equal_effects()]
    return {"nr": nr, "datasets": nr.datasets} | {type(item).__name__: item for item in found}


def members():
    """Each public member by its path: the callable, or None. No property is evaluated."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        owners = objects()
    found = {}
    for owner, item in owners.items():
        is_module = inspect.ismodule(item)
        for name in item.__all__ if is_module else [n for n in dir(item) if n[0] != "_"]:
            value = getattr(item if is_module else type(item), name, None)
            found[f"{owner}.{name}"] = (
                value if inspect.isroutine(value) and callable(value) else None
            )
        if isinstance(item, nr.Model) or type(item) is nr.Results:
            found[f"{owner}.__init__"] = type(item).__init__
    return found


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return [
        f"{p.kind.name} {p.replace(annotation=p.empty)}" for p in parameters if p.name != "self"
    ]
