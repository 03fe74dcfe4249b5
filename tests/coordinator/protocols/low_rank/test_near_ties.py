"""Values that are nearly tied: what a search claims of them, and what it spends on them."""

import numpy as np
import pytest

from tests.support.clusters import dataset_of
from tests.support.matrices import spread, with_spectrum
from tests.support.scales import Truth, assert_claims_hold
from thinwire.runs.running import execute
from thinwire_common.v1.low_rank_pb2 import LowRankTask

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def reached(matrix, partition, k, seed=0, max_bytes=None, masked=False, **settings):
    """The report of a run that must be within its angle, and say so."""
    task = LowRankTask(k=k, **{"eps": 0.01, "angle": 1} | settings)
    pieces = spread(matrix, partition, 3)
    with dataset_of(pieces, partition) as dataset:
        result = execute(dataset, task, seed, max_bytes, masked=masked)
    truth = Truth(pieces, partition, task)
    assert_claims_hold(result, task, truth)
    assert result.run.angle_reached
    assert truth.angles(result.arrays["components"], result.run.tied).max() <= task.angle
    return result.run


@pytest.mark.parametrize("seed", [10, 13, 28])
def test_two_sides_allow_for_a_residual_that_lies_along_a_plateau(seed):
    values = np.r_[4, 2.7, 2, 1.0004, np.ones(87), np.linspace(0.97, 0.7, 28)]
    reached(with_spectrum(np.random.default_rng(seed), 300, 120, values), "columns", 4, seed)


@pytest.mark.parametrize("max_bytes", [None, 5_000_000])
def test_long_vectors_are_not_spent_on_filling_the_space(max_bytes):
    rng, shape = np.random.default_rng(0), (6000, 380)
    signal = with_spectrum(rng, *shape, sum(np.sqrt(shape)) * np.array([9, 4, 2]))
    matrix = signal + rng.standard_normal(shape)
    assert reached(matrix, "columns", 6, max_bytes=max_bytes, centre=True).bytes.total <= 5e6


@pytest.mark.parametrize("seed", range(3))
def test_a_long_search_widens_over_a_cluster_that_looks_like_a_plateau(seed):
    rng = np.random.default_rng(seed)
    values = np.r_[7.5, 1 + 5e-6 * np.sort(rng.random(76))[::-1], 0.9, 0.89]
    report = reached(with_spectrum(rng, 80, 300, values), "rows", 2, seed, masked=True, eps=0)
    assert len(report.rounds) <= 200
