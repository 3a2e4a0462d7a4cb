"""What the models of a Dask DataFrame share: they refuse whatever would need its rows."""

from typing import Any, NoReturn

from netreg.design._data import Data
from netreg.design._graphs import current_client, unsupported
from netreg.design._reduction import Reduced
from netreg.models._network import Network


def needs_rows(name: str, instead: str = "") -> Any:
    """An attribute that raises, in place of an inherited one that would read the reduced panel."""

    def refuse(self: Any) -> NoReturn:
        raise unsupported(name, instead)

    return property(refuse)


class ReducedNetwork(Network):
    """The graph of the firms is whole. Those that have a node for each worker are not."""

    def _two_way(self) -> Data:
        raise unsupported("Anything that looks at single workers")


class ReducedModel:
    """For a `Model` whose data is a reduced panel."""

    _reduced: Reduced

    endog = needs_rows("endog")
    exog = needs_rows("exog")
    weights = needs_rows("weights")
    index = needs_rows("index")
    design = needs_rows("design")
    solver = needs_rows("solver")
    column = needs_rows("column()")
    subset = needs_rows("subset()", "Filter the Dask DataFrame instead.")

    @property
    def nobs(self) -> int:
        return self._reduced.choice.nobs

    @property
    def _levels(self) -> dict[str, int]:
        return self._reduced.levels

    @property
    def _is_weighted(self) -> bool:
        return self._reduced.choice.census.partitions.is_weighted

    def _new_network(self) -> Network:
        return ReducedNetwork(self._reduced.data)

    def _default_client(self) -> Any:
        return current_client()
