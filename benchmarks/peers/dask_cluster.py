"""Dask's svd_compressed, with each shard held in float32 by a worker process of its own."""

import contextlib
import logging
from collections.abc import Iterator

import dask
import dask.array as da
import numpy as np
from distributed import Client, LocalCluster, wait

from benchmarks.peers.measuring import (
    Job,
    Settings,
    Solver,
    cores,
    measure,
    read_dense,
    shared_threads,
)
from thinwire_common.arrays import Array

# Dask watches itself many times a second, which would slow it and whoever runs next.
_QUIET = {
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.worker.profile.enabled": False,
}


@contextlib.contextmanager
def started(job: Job) -> Iterator[Solver]:
    sites = len(job.paths)
    threads = {"distributed.nanny.pre-spawn-environ": shared_threads(sites)}
    with (
        dask.config.set(_QUIET | threads | {"temporary-directory": job.scratch}),
        LocalCluster(
            n_workers=sites,
            threads_per_worker=max(cores() // sites, 1),
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster) as client,
    ):
        shards = [_place(client, *pair) for pair in zip(job.paths, client.nthreads(), strict=True)]
        yield lambda settings, seed: measure(lambda: _components(shards, job, settings, seed))


def _place(client: Client, path: str, worker: str) -> da.Array:
    held = client.submit(read_dense, path, workers=[worker])
    wait(held)
    shard: da.Array = da.from_delayed(held, client.submit(np.shape, held).result(), np.float32)
    return shard


def _components(shards: list[da.Array], job: Job, settings: Settings, seed: int) -> Array:
    whole = sum(shards[1:], shards[0]) if job.partition == "sum" else da.concatenate(shards)
    if job.centre:
        whole = whole - whole.mean(axis=0)
    return np.asarray(da.linalg.svd_compressed(whole, job.k, seed=seed, **settings)[2].compute())
