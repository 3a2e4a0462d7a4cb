"""What `base._backends` asks of this package."""

from typing import Any

from netreg.base._rows import Rows
from netreg.design._build import Reading
from netreg.linalg.runtime._tasks import Executor
from netreg.partitioned._census import Census
from netreg.partitioned._executor import DaskExecutor
from netreg.partitioned._partitions import Partitions
from netreg.partitioned._rows import PartitionedRows


def read(formula: str, frame: Any, reading: Reading, eval_env: Any) -> Rows:
    return PartitionedRows(Census(Partitions(formula, frame, reading, eval_env)).whole())


def executor(client: Any) -> Executor:
    return DaskExecutor(client)
