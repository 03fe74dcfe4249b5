"""Components that reach into the noise, where the gaps are a thousandth of the variance."""

import functools

import numpy as np
import pytest
import scipy.sparse as sp

from tests.support.clusters import dataset_of
from tests.support.matrices import Oracle, spread, with_spectrum
from thinwire.runs.running import execute
from thinwire_common.numerics import linalg
from thinwire_common.v1.low_rank_pb2 import LowRankTask
from thinwire_common.wire import handshake

pytestmark = pytest.mark.filterwarnings("ignore:without TLS")
open_and_masked = pytest.mark.parametrize("masked", [False, True])

K = 10
TALL, WIDE = (2400, 300), (400, 1500)


@functools.cache
def noisy(shape):
    """Three components are real, and have up to 300 times the variance of the rest."""
    rng = np.random.default_rng(0)
    signal = with_spectrum(rng, *shape, sum(np.sqrt(shape)) * np.array([17, 8, 3]))
    matrix = signal + rng.standard_normal(shape)
    return matrix, Oracle(matrix, K, centre=True)


def fit(shape, masked=False, sparse=False, protocol="auto", max_bytes=None, **terms):
    """The report of a run that must be right, and the names of its rounds."""
    matrix, oracle = noisy(shape)
    task = LowRankTask(centre=True, k=K, eps=0.01, angle=1, protocol=protocol)
    with dataset_of(spread(matrix, "rows", 3, sparse=sparse), **terms) as dataset:
        result = execute(dataset, task, 0, max_bytes, masked=masked)
    assert result.run.angle_reached
    assert oracle.angles(result.arrays["components"]).max() <= 1
    assert result.run.singular_values == pytest.approx(oracle.values[:K], rel=2e-4)
    return result.run, [round_.name for round_ in result.run.rounds]


@open_and_masked
def test_wide_shares_are_searched_once_and_keep_their_gram_matrix(masked):
    _, names = fit(WIDE, masked)
    assert "gram" not in names
    assert sum("centre" in name for name in names) == 1  # double precision would centre again
    assert names.count("directions + residuals") > 5
    assert len(names) <= (70 if masked else 50)


@open_and_masked
@pytest.mark.parametrize("sparse", [False, True])
def test_tall_shares_start_again_from_their_gram_matrix(masked, sparse):
    _, names = fit(TALL, masked, sparse, withholds_raw=True)
    assert names.count("gram") == 1
    assert len(names) <= (36 if masked else 24)


def test_a_named_protocol_does_not_ask_for_the_gram_matrix():
    assert "gram" not in fit(TALL, protocol="lobpcg")[1]


def test_a_generous_budget_allows_the_gram_matrix():
    assert "gram" in fit(TALL, max_bytes=10**9)[1]


@open_and_masked
def test_older_servers_get_there_without_the_newer_steps(masked, monkeypatch):
    monkeypatch.setattr(handshake, "REVISION", handshake.GRAM_AND_RESTARTS - 1)
    _, names = fit(TALL, masked)
    assert "gram" not in names
    assert ("directions + residuals" in names) is not masked


@pytest.mark.parametrize("size", [1, 2, 5, 8])
def test_wrapped_diagonals_hold_a_symmetric_matrix_in_half_the_room(size):
    half = sp.random_array((size, size), density=1, rng=size).toarray()
    diagonals = linalg.wrapped_diagonals(half + half.T)
    assert diagonals.shape == (size // 2 + 1, size)
    np.testing.assert_array_equal(linalg.from_wrapped_diagonals(diagonals), half + half.T)


@open_and_masked
@pytest.mark.parametrize(
    ("partition", "shape", "top"),
    [("rows", (400, 300), 3), ("columns", (150, 150), 1.05), ("sum", (60, 400), 3)],
)
def test_a_plateau_is_a_tie_and_does_not_widen_the_block(partition, shape, top, masked):
    matrix = with_spectrum(np.random.default_rng(5), *shape, np.r_[top, np.ones(min(shape) - 1)])
    task = LowRankTask(k=3, eps=0.01, angle=1, protocol="lobpcg")
    with dataset_of(spread(matrix, partition, 3), partition) as dataset:
        result = execute(dataset, task, masked=masked)
    assert (result.run.angle_reached, result.run.tied) == (True, [[1, 2, 3]])
    assert Oracle(matrix, 3).angles(result.arrays["components"], result.run.tied).max() <= 1
    assert result.run.singular_values == pytest.approx([top, 1, 1], rel=1e-3)
    assert result.run.sketch_sizes[0] <= 9


@pytest.mark.parametrize(("rest", "is_reached"), [(9.9, False), (0.5, True)])
def test_without_guard_vectors_only_a_small_residual_shows_the_gap(rest, is_reached):
    """Sites of five rows that withhold raw data allow a block of four."""
    values = np.r_[16, 14, 12, 10, rest - 0.02 * np.arange(11)]
    matrix = with_spectrum(np.random.default_rng(0), 15, 200, values)
    with dataset_of(spread(matrix, "rows", 3), withholds_raw=True) as dataset:
        result = execute(dataset, LowRankTask(k=4, eps=0.01, angle=1), masked=True)
    angles = Oracle(matrix, 4).angles(result.arrays["components"])
    assert (result.run.angle_reached, result.run.eps_reached) == (is_reached, is_reached)
    assert np.all(np.array(result.run.component_angles) >= angles / 2)


@pytest.mark.parametrize("partition", ["rows", "columns"])
@pytest.mark.parametrize("seed", range(3))
def test_a_value_just_above_a_plateau_is_told_apart_from_all_its_copies(partition, seed):
    values = np.r_[4, 2.7, 2, 1.0016, np.ones(40), np.linspace(0.97, 0.01, 60)]
    matrix = with_spectrum(np.random.default_rng(seed), 300, 150, values)
    task = LowRankTask(k=4, eps=0.01, angle=1, protocol="lobpcg")
    with dataset_of(spread(matrix, partition, 3), partition) as dataset:
        result = execute(dataset, task, seed)
    assert result.run.angle_reached
    assert Oracle(matrix, 4).angles(result.arrays["components"]).max() <= 1
