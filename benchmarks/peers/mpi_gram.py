"""The plain way with MPI: add up the sites' Gram matrices, then take the top eigenvectors."""

import contextlib
import dataclasses
import json
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse.linalg import eigsh

from benchmarks.peers.measuring import (
    Job,
    Measurement,
    Settings,
    Solver,
    measure,
    read_dense,
    shared_threads,
)
from thinwire_common.arrays import Array

# Open MPI's settings. Shared memory would hide the bytes, so ranks talk TCP, as between machines.
_OPEN_MPI = {
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "tcp,self",
    "OMPI_MCA_btl_tcp_if_include": "lo",
    "OMPI_MCA_oob_tcp_if_include": "lo",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
}


@contextlib.contextmanager
def started(job: Job) -> Iterator[Solver]:
    """Idle ranks spin, so each run has new ones. They load and warm up before the clock starts."""
    ranks, answer = len(job.paths), Path(job.scratch, "gram.npz")
    command = ["mpirun", "--oversubscribe", "--bind-to", "none", "-n", str(ranks), sys.executable]
    command += ["-m", __name__, json.dumps(dataclasses.asdict(job)), str(answer)]
    environment = os.environ | _OPEN_MPI | shared_threads(ranks)

    def solve(settings: Settings, seed: int) -> Measurement:
        subprocess.run(command, env=environment, stdin=subprocess.DEVNULL, check=True)
        with np.load(answer) as saved:
            return Measurement(saved["components"], float(saved["seconds"]), int(saved["bytes"]))

    yield solve


def _rank(job: Job, answer: str) -> None:
    from mpi4py.MPI import COMM_WORLD as world

    shard = read_dense(job.paths[world.rank])
    _components(world, np.ascontiguousarray(shard[:500, :500]), job)
    world.Barrier()
    measured = measure(lambda: _components(world, shard, job))
    if world.rank == 0:
        np.savez(answer, **vars(measured))


def _components(world: Any, shard: Array, job: Job) -> Array:
    rows = _own_rows(world, shard) if job.partition == "sum" else shard
    if job.centre:
        totals = world.allreduce(rows.sum(axis=0, dtype=np.float64))
        rows = rows - (totals / world.allreduce(len(rows))).astype(np.float32)
    own = rows.T @ rows
    gram = np.empty_like(own)
    world.Reduce(own, gram)
    components = np.empty((job.k, shard.shape[1]), np.float32)
    if world.rank == 0:
        components[:] = eigsh(gram, job.k, tol=1e-3)[1].T
    world.Bcast(components)
    world.Barrier()
    return components


def _own_rows(world: Any, share: Array) -> Array:
    """Gram matrices of shares do not add up, so each rank first collects some rows of the sum."""
    blocks = np.array_split(share, world.size)
    rows: Array = np.empty_like(blocks[world.rank])
    world.Reduce_scatter(share, rows, [block.size for block in blocks])
    return rows


if __name__ == "__main__":
    _rank(Job(**json.loads(sys.argv[1])), sys.argv[2])
