"""The angles that runs reach and report, against a dense SVD."""

import functools

import numpy as np
import pytest

from tests.support import seeds
from tests.support.clusters import dataset_of
from tests.support.matrices import CATALOGUE, TIES, Oracle, spread
from thinwire.runs.running import execute
from thinwire_common.v1.low_rank_pb2 import LowRankTask
from thinwire_coordinator.protocols.low_rank.interface import EVERY_PARTITION

CASES = CATALOGUE | TIES
# In degrees. Below this, the oracle's own arithmetic decides the angle.
RESOLVED = 1e-5


@functools.cache
def prepared(name):
    case = CASES[name](np.random.default_rng(0))
    return case, Oracle(case.matrix, case.k, case.centre)


@functools.cache
def outcomes(name, partition, angle):
    """Each seed's report, and its true angles."""
    case, oracle = prepared(name)
    pieces = spread(case.matrix, partition, sparse=case.sparse, cancel=case.cancel)
    task = LowRankTask(centre=case.centre, k=case.k, eps=0.01, angle=angle)
    with dataset_of(pieces, partition) as dataset:
        results = [execute(dataset, task, seed) for seed in seeds(1)]
    return [(r.run, oracle.angles(r.arrays["components"], r.run.tied)) for r in results]


@pytest.mark.parametrize("partition", EVERY_PARTITION)
@pytest.mark.parametrize("name", CASES)
def test_one_degree(name, partition):
    case, oracle = prepared(name)
    for report, angles in outcomes(name, partition, 1):
        assert report.angle_reached
        assert angles.max() <= 1
        assert np.all(np.array(report.component_angles) >= angles / 2 - RESOLVED)
        expected = pytest.approx(oracle.values[: case.k], rel=2e-3, abs=1e-9 * oracle.values[0])
        assert report.singular_values == expected


@pytest.mark.parametrize("partition", EVERY_PARTITION)
def test_default_runs_report_angles_near_the_true_ones(partition):
    runs = [outcome for name in CASES for outcome in outcomes(name, partition, 0)]
    reported = np.concatenate([report.component_angles for report, _ in runs])
    true = np.concatenate([angles for _, angles in runs])
    quotients = (reported / true.clip(RESOLVED))[true > RESOLVED]
    assert len(quotients) > 40
    assert np.mean(quotients < 0.5) <= 0.01
    assert np.median(quotients) <= 4


@pytest.mark.parametrize("partition", EVERY_PARTITION)
@pytest.mark.parametrize(
    ("name", "tied"),
    [
        ("tie_inside", [[1, 2]]),
        ("tie_across_k", [[2, 3, 4]]),
        ("narrow_gaps", []),
        ("narrow_gap_at_k", []),
    ],
)
def test_only_true_ties_are_named(name, tied, partition):
    for report, _ in outcomes(name, partition, 1):
        assert report.tied == tied
