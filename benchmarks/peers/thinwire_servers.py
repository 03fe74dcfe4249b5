"""thinwire: a `thinwire serve` process for each shard, and the coordinator in this process."""

import contextlib
import dataclasses
import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

from benchmarks.peers.measuring import (
    Job,
    Measurement,
    Settings,
    Solver,
    cores,
    loopback_bytes,
    read_shard,
    shared_threads,
)
from thinwire.runs.cluster import Cluster
from thinwire.runs.running import execute
from thinwire_common import allocator
from thinwire_common.v1.low_rank_pb2 import LowRankTask
from thinwire_coordinator.coordinator import Coordinator
from thinwire_coordinator.links.transport import GrpcTransport, Server

_DEFAULT_EPS = 0.01
_WARM_UP_STRIDE = 8
_LOADING_SECONDS = 120


@contextlib.contextmanager
def started(job: Job) -> Iterator[Solver]:
    """Servers remember what they have learnt of a shard, so each run has new ones.

    They first run on a sample held as another dataset, which loads code and opens connections.
    """
    allocator.reuse_freed_memory()  # as `thinwire coordinator` does
    warm_up = dataclasses.replace(job, paths=[_sample(path, job.scratch) for path in job.paths])

    def solve(settings: Settings, seed: int) -> Measurement:
        task = LowRankTask(
            centre=job.centre, k=job.k, eps=_DEFAULT_EPS, protocol="auto", **settings
        )
        with _cluster(job, warm_up) as cluster:
            execute(cluster.dataset("warm-up", job.partition), task, seed)
            sent = loopback_bytes()
            result = execute(cluster.dataset("data", job.partition), task, seed)
            sent = loopback_bytes() - sent
        return Measurement(result.arrays["components"], result.run.seconds, sent)

    with threadpool_limits(max(cores() // len(job.paths), 1)):
        yield solve


def _sample(path: str, scratch: str) -> str:
    sample, target = read_shard(path)[::_WARM_UP_STRIDE], Path(scratch, Path(path).name)
    (sp.save_npz if sp.issparse(sample) else np.save)(target, sample)
    return str(target)


@contextlib.contextmanager
def _cluster(job: Job, warm_up: Job) -> Iterator[Cluster]:
    addresses = _free_addresses(len(job.paths))
    environment = os.environ | shared_threads(len(job.paths))
    with contextlib.ExitStack() as stack:
        processes = []
        for address, path, sample in zip(addresses, job.paths, warm_up.paths, strict=True):
            command = [sys.executable, "-m", "thinwire", "serve", "--listen", address]
            command += ["--data", f"data={path}", "--data", f"warm-up={sample}"]
            log = stack.enter_context(Path(f"{sample}.log").open("w"))
            process = subprocess.Popen(command, env=environment, stdout=log, stderr=log)
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)
        coordinator = Coordinator([Server(at, at, GrpcTransport(at)) for at in addresses])
        cluster = stack.enter_context(Cluster(coordinator))
        deadline = time.monotonic() + _LOADING_SECONDS
        while any(server.problem for server in coordinator.status().servers):
            if time.monotonic() > deadline or any(p.poll() is not None for p in processes):
                logs = "".join(Path(f"{sample}.log").read_text() for sample in warm_up.paths)
                raise RuntimeError(f"the servers did not start:\n{logs}")
            time.sleep(0.1)
        yield cluster


def _free_addresses(count: int) -> list[str]:
    with contextlib.ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [f"127.0.0.1:{listener.getsockname()[1]}" for listener in held]
