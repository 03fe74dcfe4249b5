"""The sketching protocols on matrices so large that none of their sketches is the identity.

A sketch that would not shrink its dimension is left out, as many are on the catalogue's matrices.
"""

import collections
import functools

import numpy as np
import pytest

from tests.support import seeds
from tests.support.clusters import dataset_of
from tests.support.matrices import LARGE, Oracle, spread
from thinwire.runs.running import execute
from thinwire_common.v1.low_rank_pb2 import LowRankTask
from thinwire_coordinator.protocols.low_rank.interface import EVERY_PARTITION
from thinwire_coordinator.protocols.low_rank.problem import Problem
from thinwire_coordinator.protocols.products import size_of

EPS = 0.2
SKETCHES = {
    "kvw": {"S", "T1", "T2"},
    "adaptive-compress": {"S", "P"},
    "bwz": {"S", "T"},
    "power": {"S"},
}


@functools.cache
def prepared(name):
    case = LARGE[name](np.random.default_rng(0))
    return case, Oracle(case.matrix, case.k, case.centre)


def ratios(name, partition, protocol, usual_seeds=1, **settings):
    case, oracle = prepared(name)
    task = LowRankTask(centre=case.centre, k=case.k, eps=EPS, protocol=protocol, **settings)
    with dataset_of(spread(case.matrix, partition, sparse=case.sparse), partition) as dataset:
        results = [execute(dataset, task, seed) for seed in seeds(usual_seeds)]
    return [oracle.ratio(result.arrays["components"]) for result in results]


def are_real(names, sketches, shape):
    own = {(name, size < shape[axis]) for name, axis, size in sketches if name in names}
    return own == {(name, True) for name in names}


@pytest.fixture
def drawn(monkeypatch):
    """The name, axis and size of every sketch that is drawn, by the run's seed.

    One that is left out has the size of its dimension, which for `power` may be a presketch's.
    """
    sketches = collections.defaultdict(list)

    def watch(method, axis):
        draw = getattr(Problem, method)

        def watched(problem, size, name, *purpose):
            sketch = draw(problem, size, name, *purpose)
            length = size_of(sketch, problem.layout.shape[axis])
            sketches[problem.run.spec.seed].append((name, axis, length))
            return sketch

        monkeypatch.setattr(Problem, method, watched)

    watch("row_sketch", 0)
    watch("column_sketch", 1)
    return sketches


@pytest.mark.parametrize("partition", EVERY_PARTITION)
@pytest.mark.parametrize("protocol", SKETCHES)
@pytest.mark.parametrize("name", LARGE)
def test_twenty_percent_with_every_sketch_real(name, protocol, partition, drawn):
    found = ratios(name, partition, protocol)
    shape = prepared(name)[0].matrix.shape
    real = [are_real(SKETCHES[protocol], sketches, shape) for sketches in drawn.values()]
    # Only power's sizes depend on the seed: now and then it lengthens S until it is left out.
    assert sum(real) > len(found) / 2, real
    misses = [ratio for ratio in found if ratio > 1 + EPS]
    assert len(misses) <= len(found) // 20, f"{len(misses)} of {len(found)} miss: {misses}"


@pytest.mark.parametrize("name", LARGE)
def test_the_next_best_directions_miss(name):
    case, oracle = prepared(name)
    assert oracle.ratio(oracle.components[case.k : 2 * case.k]) > 1 + EPS


@pytest.mark.parametrize("protocol", ["kvw", "adaptive-compress", "bwz"])
def test_an_undersized_second_sketch_misses(protocol):
    found = ratios("large_near_tie", "sum", protocol, usual_seeds=8, second_sketch_size=2)
    assert sum(ratio > 1 + EPS for ratio in found) > len(found) // 20, found
