"""Import an optional dependency, or say which extra provides it."""

import importlib
from typing import Any

from netreg._errors import NetregError


class MissingExtra(NetregError, ImportError):
    """An optional dependency is not installed."""


def import_extra(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtra(
            f"This needs {module.split('.')[0]}, from netreg's '{extra}' extra. In a checkout of "
            f"netreg, run: pip install '.[{extra}]'"
        ) from error
