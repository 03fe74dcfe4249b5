"""What every peer is given, and how its run is measured."""

import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import scipy.sparse as sp

from thinwire_common.arrays import Array, Block

THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")
Settings = dict[str, Any]


@dataclass(frozen=True)
class Job:
    paths: list[str]
    centre: bool
    partition: str
    k: int
    scratch: str


@dataclass(frozen=True)
class Measurement:
    components: Array
    seconds: float
    bytes: int


# Takes the settings and a seed. The data is loaded already.
Solver = Callable[[Settings, int], Measurement]


def measure(compute: Callable[[], Array]) -> Measurement:
    sent, started = loopback_bytes(), time.perf_counter()
    components = compute()
    seconds = time.perf_counter() - started
    return Measurement(components, seconds, loopback_bytes() - sent)


def loopback_bytes() -> int:
    """All that has crossed this network namespace's loopback, TCP and IP headers included."""
    return int(psutil.net_io_counters(pernic=True)["lo"].bytes_sent)


def read_shard(path: str | Path) -> Block:
    return sp.csr_array(sp.load_npz(path)) if str(path).endswith(".npz") else np.load(path)


def read_dense(path: str) -> Array:
    shard = read_shard(path).astype(np.float32)
    return np.asarray(shard.toarray() if sp.issparse(shard) else shard)


def cores() -> int:
    return len(os.sched_getaffinity(0))


def shared_threads(processes: int) -> dict[str, str]:
    """The environment that divides the cores among several processes."""
    return dict.fromkeys(THREAD_VARIABLES, str(max(cores() // processes, 1)))
