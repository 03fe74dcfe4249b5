"""An SPSD task's sketch and its size, with their defaults; and what is said of its answer."""

from dataclasses import dataclass
from typing import Any

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.errors import InputError, RefusedError
from thinwire_common.mentions import opt
from thinwire_common.methods.kernels.mixing import MIXING, SAMPLING
from thinwire_common.v1.kernels_pb2 import Mixing, SpsdTask
from thinwire_coordinator.protocols.layout import Layout
from thinwire_coordinator.protocols.rounds import Run

_COLUMNS_A_DIRECTION = 8
# A sketch that provably misses less than this part of the k-th eigenvalue needs no warning.
_HARMLESS = 0.02
# Nor does one that misses this part of the trace, which is the arithmetic's own noise.
_NOISE = 1e-9


@dataclass(frozen=True)
class Choice:
    k: int
    sketch: str
    size: int
    refines: bool  # neither the sketch nor its size was named

    def mixing(self, run: Run, n: int) -> Mixing:
        return Mixing(name=self.sketch, rows=n, size=self.size, seed=run.seed("mixing"))

    def facts(self) -> dict[str, Any]:
        return {"k": self.k, "sketch": self.sketch, "size": self.size, "refined": self.refines}


def choose(task: SpsdTask, n: int, default: str) -> Choice:
    sketch = task.sketch or default
    if sketch not in SAMPLING + MIXING:
        raise InputError(f"the sketch is one of {', '.join(SAMPLING + MIXING)}, not {sketch!r}")
    if not 1 <= task.k <= n:
        raise InputError(
            f"{opt.k} = {task.k} does not suit a {n:,} x {n:,} matrix: it is 1 to {n:,}"
        )
    if 0 < task.size < task.k:
        raise InputError(f"a sketch of size {task.size} cannot hold {opt.k} = {task.k} directions")
    size = min(task.size or _COLUMNS_A_DIRECTION * task.k, n)
    limits.check_shape(size, size)
    return Choice(task.k, sketch, size, refines=not (task.sketch or task.size))


def refuse_if_withheld(run: Run, layout: Layout, why: str) -> None:
    """The server would refuse too, but only after the others had answered."""
    for name, site in zip(run.servers, layout.sites, strict=True):
        if site.withholds_raw:
            raise RefusedError(f"server {name} withholds raw data, and {why}")


def note_one_pass(run: Run, eigenvalues: Array, remainder: float, trace: float) -> None:
    """No eigenvalue is short by more than `remainder`, the trace of what the sketch leaves out."""
    if remainder > max(_HARMLESS * eigenvalues[-1], _NOISE * trace):
        run.note(
            "the eigenvalues of a one-pass sketch are lower bounds, and may be several times too "
            "small; name no sketch and no size, and they are refined until they are right"
        )


def trace_facts(trace: float, eigenvalues: Array) -> dict[str, Any]:
    """What a sketch leaves out is semidefinite, so its trace norm is its trace."""
    error = max(trace - float(eigenvalues.sum()), 0.0)
    return {"singular_values": eigenvalues.tolist(), "trace": trace, "trace_error": error}
