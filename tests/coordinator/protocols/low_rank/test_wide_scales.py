"""Tables whose columns, rows or singular values differ by many orders of magnitude."""

import numpy as np
import pytest

from tests.support.clusters import dataset_of
from tests.support.matrices import spread, with_spectrum
from tests.support.scales import Truth, assert_claims_hold, decaying
from thinwire.runs.running import execute
from thinwire_common.v1.low_rank_pb2 import LowRankTask

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def fit(matrix, k=5, centre=True, masked=False, partition="rows", seed=0, **settings):
    """The result, whose claims must hold, and the truth."""
    task = LowRankTask(centre=centre, k=k, **{"eps": 0.01, "angle": 1} | settings)
    pieces = spread(matrix, partition, 3)
    with dataset_of(pieces, partition) as dataset:
        result = execute(dataset, task, seed, masked=masked)
    truth = Truth(pieces, partition, task)
    assert_claims_hold(result, task, truth)
    return result, truth


def table(fault, columns=12):
    rng = np.random.default_rng(0)
    matrix = decaying(rng, 600, columns)
    if fault.startswith("timestamps"):
        unit = 1000 if fault.endswith("ms") else 1
        matrix[:, -1] = unit * (1.7e9 + rng.uniform(0, 3e7, 600))
    elif fault.startswith("column"):
        matrix[:, 3] *= float(fault.split()[1])
    elif fault == "row":
        matrix[250] *= 1e10
    elif fault == "cell":
        matrix[250, 3] = 1e12
    else:
        matrix += 1e9
    return matrix


@pytest.mark.parametrize("goal", [{}, {"eps": 0.001, "angle": 0}, {"eps": 0, "angle": 0}], ids=str)
@pytest.mark.parametrize(
    "fault",
    ["timestamps in ms", "timestamps", "column 1e8", "column 1e10", "row", "cell", "means"],
)
def test_a_masked_run_gives_the_open_runs_answer(fault, goal):
    for masked in (False, True):
        result, truth = fit(table(fault), centre=fault != "means", masked=masked, **goal)
        assert result.run.eps_reached
        assert result.run.angle_reached is (None if goal else True)
        assert result.run.tied == []
        assert result.run.singular_values == pytest.approx(truth.values[:5], rel=2e-3)


@pytest.mark.parametrize("size", ["1e5", "3e5", "1e6", "1e7"])
def test_a_large_column_costs_few_rounds(size):
    result, _ = fit(table(f"column {size}", 60), masked=True)
    assert result.run.angle_reached
    assert len(result.run.rounds) <= 50


def test_values_that_fall_below_the_arithmetic_end_the_run_with_true_angles():
    rates = np.random.default_rng(0).uniform(0.1, 10, 1200)
    result, truth = fit(np.exp(-np.outer(rates, np.linspace(0, 1, 200))), 16, masked=True)
    angles, reported = truth.angles(result.arrays["components"]), result.run.component_angles
    assert (result.run.angle_reached, result.run.tied) == (False, [])
    assert np.all(np.array(reported) >= angles / 2 - 1e-6)
    assert max(reported[:10]) < 1
    assert any("double precision" in note for note in result.run.notes)


@pytest.mark.parametrize("seed", range(6))
def test_a_rank_just_above_k_with_a_steep_spectrum(seed):
    rng = np.random.default_rng(seed)
    left, right = rng.standard_normal((1200, 14)), rng.standard_normal((14, 200))
    result, _ = fit(left * 10 ** (-0.7 * np.arange(14)) @ right, 12, seed=seed)
    assert result.run.angle_reached


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("rest", [0, 1])
def test_a_cluster_wider_than_the_block_costs_less_than_twice_the_exact_route(rest, masked):
    values = np.r_[10 - 1e-4 * np.arange(30), rest * np.linspace(5, 1, 170)]
    matrix = with_spectrum(np.random.default_rng(0), 1200, 200, values)
    exact, _ = fit(matrix, eps=0, protocol="tsqr", centre=False)
    result, _ = fit(matrix, centre=False, masked=masked)
    assert result.run.angle_reached
    assert result.run.bytes.total <= 2 * exact.run.bytes.total
    assert len(result.run.rounds) <= 50


@pytest.mark.parametrize(("partition", "shape"), [("rows", (150, 900)), ("sum", (300, 200))])
def test_without_a_gram_matrix_the_block_grows_over_such_a_cluster(partition, shape):
    values = np.r_[10 - 1e-4 * np.arange(30), np.linspace(5, 1, 100)]
    matrix = with_spectrum(np.random.default_rng(0), *shape, values)
    result, _ = fit(matrix, centre=False, partition=partition)
    assert result.run.angle_reached
    assert result.run.sketch_sizes[0] > 9  # which it begins with


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_value_that_single_precision_takes_for_zero_overflows_nothing():
    rng, n = np.random.default_rng(3), 900
    stamps = 1.7e12 + rng.uniform(0, 3e10, n).round()
    ordinary = rng.lognormal(10, 1, n), rng.integers(18, 90, n), rng.normal(1.7, 0.1, n)
    fit(np.column_stack([stamps, *ordinary, *rng.normal(0, 1e-4, (2, n))]), masked=True)
