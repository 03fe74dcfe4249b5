"""Peers in one process. They start with the whole matrix pooled, in float32, at no charge."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import svds

from benchmarks.peers.measuring import Job, Settings, Solver, measure, read_shard
from thinwire_common.arrays import Array, Block, dense

Method = Callable[[Block, Job, Settings, int], Array]


@contextlib.contextmanager
def _started(method: Method, job: Job) -> Iterator[Solver]:
    whole = _pool(job)
    yield lambda settings, seed: measure(lambda: method(whole, job, settings, seed))


@contextlib.contextmanager
def sklearn_covariance(job: Job) -> Iterator[Solver]:
    """On a dense copy in double precision, which is made before the clock starts."""
    whole, solver = dense(_pool(job)).astype(np.float64), {"svd_solver": "covariance_eigh"}
    yield lambda _, seed: measure(lambda: _pca(whole, job, solver, seed))


def _pool(job: Job) -> Block:
    shards = [read_shard(path).astype(np.float32) for path in job.paths]
    if job.partition == "sum":
        return sum(shards[1:], shards[0])
    return sp.vstack(shards, "csr") if sp.issparse(shards[0]) else np.vstack(shards)


def _centred(whole: Block, job: Job) -> Block:
    return whole - whole.mean(axis=0) if job.centre else whole


def _pca(whole: Block, job: Job, settings: Settings, seed: int) -> Array:
    from sklearn.decomposition import PCA

    return np.asarray(PCA(job.k, random_state=seed, **settings).fit(whole).components_)


def _randomized(whole: Block, job: Job, settings: Settings, seed: int) -> Array:
    from sklearn.utils.extmath import randomized_svd

    return np.asarray(randomized_svd(_centred(whole, job), job.k, random_state=seed, **settings)[2])


def _svds(solver: str, whole: Block, job: Job, settings: Settings, seed: int) -> Array:
    options = {"solver": solver, "rng": seed, "return_singular_vectors": "vh", **settings}
    return np.asarray(svds(_centred(whole, job), job.k, **options)[2])


# By the peers' names.
METHODS: dict[str, Method] = {
    "propack": partial(_svds, "propack"),
    "arpack": partial(_svds, "arpack"),
    "randomized": _randomized,
    "sklearn": _pca,
}
propack, arpack, sklearn_randomized, sklearn_pca = (
    partial(_started, METHODS[name]) for name in ("propack", "arpack", "randomized", "sklearn")
)
