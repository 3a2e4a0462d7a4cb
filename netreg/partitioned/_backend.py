"""What `base._backends` asks of this package."""

from typing import Any

from netreg.base._rows import Rows
from netreg.linalg._tasks import Executor
from netreg.partitioned._census import Census
from netreg.partitioned._executor import DaskExecutor
from netreg.partitioned._partitions import Partitions
from netreg.partitioned._rows import PartitionedRows


def read(formula: str, frame: Any, **reading: Any) -> Rows:
    return PartitionedRows(Census(Partitions(formula, frame, **reading)).whole())


def executor(client: Any) -> Executor:
    return DaskExecutor(client)
