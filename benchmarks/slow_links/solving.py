"""The rival's second half: the quickest solver that is accurate enough, on the pooled matrix."""

import math
import statistics
import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

from benchmarks.peers import pooled
from benchmarks.peers.catalogue import PEERS
from benchmarks.peers.measuring import Job, Settings, cores
from benchmarks.peers.race import RATIO
from benchmarks.workloads import Workload
from thinwire_common.arrays import Array, Block

# A solver is given up once one run takes this many times as long as the best so far.
_HOPELESS = 1.3


@dataclass(frozen=True)
class Solved:
    solver: str
    seconds: float
    answers: list[Array]


def _gram(whole: Array, job: Job, settings: Settings, seed: int) -> Array:
    """The eigenvectors of the Gram matrix of the shorter side."""
    is_tall, rows = whole.shape[0] >= whole.shape[1], len(whole)
    mean = np.ones(rows, np.float32) @ whole / rows if job.centre else None
    if is_tall:
        gram = whole.T @ whole - (0 if mean is None else rows * np.outer(mean, mean))
    else:
        whole = whole if mean is None else whole - mean
        gram = whole @ whole.T
    vectors = scipy.linalg.eigh(gram, subset_by_index=(len(gram) - job.k, len(gram) - 1))[1].T
    vectors = vectors if is_tall else vectors @ whole
    return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))


def solve(workload: Workload, whole: Block, angle: float, seeds: Sequence[int]) -> Solved:
    """To `angle` in degrees, or to RATIO if that is 0. Each solver gets its cheapest settings."""
    job = Job([], workload.centre, workload.partition, workload.k, "")
    solvers = [] if sp.issparse(whole) else [("Gram matrix", _gram, [{}])]
    solvers += [
        (PEERS[name].title, method, PEERS[name].ladder)
        for name, method in pooled.METHODS.items()
        if PEERS[name].fits(workload)
    ]

    def is_accurate(answer: Array) -> bool:
        return workload.angles(answer).max() <= angle if angle else workload.ratio(answer) <= RATIO

    best = Solved("", math.inf, [])
    with threadpool_limits(cores()):
        for title, method, ladder in solvers:
            for settings in ladder:
                times, answers = [], []
                for seed in seeds:
                    started = time.perf_counter()
                    answers.append(method(whole, job, settings, seed))
                    times.append(time.perf_counter() - started)
                    is_hopeless = min(times) > _HOPELESS * best.seconds
                    if not (is_good := is_accurate(answers[-1])) or is_hopeless:
                        break
                if is_good and not is_hopeless and statistics.median(times) < best.seconds:
                    best = Solved(title, statistics.median(times), answers)
                if is_good or is_hopeless:
                    break
    if not best.answers:
        raise SystemExit(f"No solver was accurate enough on {workload.name}.")
    return best
