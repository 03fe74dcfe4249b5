"""An SPSD task's sketch and its size, checked and with their defaults."""

from dataclasses import dataclass
from typing import Any

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.errors import InputError, RefusedError
from thinwire_common.methods.kernels.mixing import MIXING, SAMPLING
from thinwire_common.v1.kernels_pb2 import Mixing, SpsdTask
from thinwire_coordinator.protocols.rounds import Run
from thinwire_coordinator.protocols.setup.layout import Layout

_COLUMNS_A_DIRECTION = 8


@dataclass(frozen=True)
class Choice:
    k: int
    sketch: str
    size: int

    def mixing(self, run: Run, n: int) -> Mixing:
        return Mixing(name=self.sketch, rows=n, size=self.size, seed=run.seed("mixing"))

    def facts(self) -> dict[str, Any]:
        return {"k": self.k, "sketch": self.sketch, "size": self.size}


def choose(task: SpsdTask, n: int, default: str) -> Choice:
    sketch = task.sketch or default
    if sketch not in SAMPLING + MIXING:
        raise InputError(f"the sketch is one of {', '.join(SAMPLING + MIXING)}, not {sketch!r}")
    if not 1 <= task.k <= n:
        raise InputError(f"k = {task.k} does not suit a {n:,} x {n:,} matrix: it is 1 to {n:,}")
    if 0 < task.size < task.k:
        raise InputError(f"a sketch of size {task.size} cannot hold k = {task.k} directions")
    size = min(task.size or _COLUMNS_A_DIRECTION * task.k, n)
    limits.check_shape(size, size)
    return Choice(task.k, sketch, size)


def refuse_if_withheld(run: Run, layout: Layout, why: str) -> None:
    """The server would refuse too, but only after the others had answered."""
    for name, site in zip(run.servers, layout.sites, strict=True):
        if site.withholds_raw:
            raise RefusedError(f"server {name} withholds raw data, and {why}")


def trace_facts(trace: float, eigenvalues: Array) -> dict[str, Any]:
    """What a sketch leaves out is semidefinite, so its trace norm is its trace."""
    error = max(trace - float(eigenvalues.sum()), 0.0)
    return {"singular_values": eigenvalues.tolist(), "trace": trace, "trace_error": error}
