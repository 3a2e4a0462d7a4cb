"""Find the back end for a table or a client that is not in this process's memory.

A back end is looked up by name when such an object first arrives, and implements `Rows` and
`Executor`. Nothing above it depends on it.
"""

import importlib
import sys
from types import ModuleType

from netreg._errors import InputError
from netreg.linalg.runtime._tasks import Executor

# The module and the name of a table's class, and the back end that reads it.
_TABLES = {("dask.dataframe", "DataFrame"): "netreg.partitioned._backend"}
_CLIENTS = "netreg.partitioned._backend"


def backend_for(table: object) -> ModuleType | None:
    """None for a table in memory."""
    for (module, name), backend in _TABLES.items():
        if module in sys.modules and isinstance(table, getattr(sys.modules[module], name)):
            return importlib.import_module(backend)
    return None


def executor_for(client: object) -> Executor:
    if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
        raise InputError(f"client must be a distributed.Client; got a {type(client).__name__}.")
    return importlib.import_module(_CLIENTS).executor(client)
