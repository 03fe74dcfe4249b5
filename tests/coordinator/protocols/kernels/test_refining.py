"""With no sketch or size named, the eigenvalues are right, or are marked as lower bounds."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.datasets import load_digits

from tests.support import SEEDS, seeds, semidefinite
from tests.support.clusters import dataset_of
from tests.support.matrices import CATALOGUE, TIES, spread
from thinwire import InputError, KernelPCA, PeerError, Shards, SPSDSketch
from thinwire_common.errors import RefusedError
from thinwire_common.wire import handshake
from thinwire_coordinator.protocols.kernels import pivoting
from thinwire_server.steps.kernels import mapped

HARD = CATALOGUE | TIES
ROWS = np.random.default_rng(0).standard_normal((200, 3))


def spiked(n, spikes):
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((n, len(spikes))))[0]
    return np.eye(n) + basis * spikes @ basis.T


def test_two_spikes_above_the_identity():
    shards = Shards(np.split(spiked(1000, [19, 9]), 2))
    with warnings.catch_warnings(action="error"):
        refined = SPSDSketch(2).fit(shards)
    np.testing.assert_allclose(refined.eigenvalues_, [20, 10], rtol=1e-4)
    with pytest.warns(UserWarning, match="lower bounds"):
        sketched = SPSDSketch(2, sketch="gaussian").fit(shards)
    assert np.all(sketched.eigenvalues_ < [10, 5])
    assert (refined.lower_bounds_, sketched.lower_bounds_) == (False, True)
    assert refined.run_.bytes.total < sketched.run_.bytes.total


def test_kernel_pca_of_digits():
    model = KernelPCA(2, kernel="rbf", scale=True).fit(
        Shards(np.array_split(load_digits().data, 2))
    )
    np.testing.assert_allclose(model.eigenvalues_, [90.7, 87.5], rtol=0.03)
    assert not model.lower_bounds_
    assert model.run_.revealed_rows == len(model.landmarks_) < 1797 / 3


@pytest.mark.parametrize("name", HARD)
def test_the_hard_matrices(name):
    case = HARD[name](np.random.default_rng(0))
    grams = semidefinite.grams(case)
    for gram in grams if SEEDS else [min(grams, key=len)]:
        truth = semidefinite.top(gram, case.k)
        for partition in ("rows", "sum"):
            shards = Shards(spread(gram, partition, 2, None, case.sparse, case.cancel), partition)
            for seed in seeds(1):
                model = SPSDSketch(case.k, random_state=seed).fit(shards)
                assert semidefinite.error(model.eigenvalues_, truth) < 0.02
                assert not model.lower_bounds_


@pytest.mark.filterwarnings("ignore:the eigenvalues needed")
@pytest.mark.parametrize("name", HARD)
def test_the_kernels_of_the_hard_matrices(name):
    case = HARD[name](np.random.default_rng(0))
    rows = case.matrix[:: 1 if SEEDS else -(-len(case.matrix) // 200)].astype(float)
    kernel, shards = semidefinite.rbf(rows), Shards(spread(rows, "rows", 2, sparse=case.sparse))
    trials = [(KernelPCA, semidefinite.centred(kernel), 0.05), (SPSDSketch, kernel, 0.02)]
    for kind, matrix, most in trials if SEEDS else trials[:1]:
        truth = semidefinite.top(matrix, case.k)
        for seed in seeds(1):
            model = kind(case.k, kernel="rbf", random_state=seed).fit(shards)
            assert semidefinite.error(model.eigenvalues_, truth) < most


def test_a_slight_spike_on_one_of_many_coordinates_is_found():
    matrix = sp.diags_array(np.r_[1.05, np.ones(9999)], format="csr")
    np.testing.assert_allclose(SPSDSketch(1).fit(matrix).eigenvalues_, [1.05], rtol=1e-3)


def test_eigenvalues_far_below_the_mean_survive_the_rounding():
    values = [1, 1e-4, 1e-9]
    model = SPSDSketch(4).fit(spiked(200, values) - np.eye(200))
    np.testing.assert_allclose(model.eigenvalues_, [*values, 0], rtol=1e-3, atol=1e-13)


def test_a_negative_eigenvalue_is_found_through_the_rounding():
    with pytest.raises(InputError, match="not positive semidefinite"):
        SPSDSketch(1).fit(spiked(300, np.r_[np.linspace(-0.9, 1, 299), -1.02]))


def test_small_groups_that_a_uniform_sample_misses_are_found():
    rows = np.r_[np.zeros((2000, 4)), np.repeat(10 * np.eye(4), [5, 4, 3, 2], axis=0)]
    model = SPSDSketch(3, kernel="rbf").fit(Shards([rows[:1000], rows[:0], rows[1000:]]))
    np.testing.assert_allclose(model.eigenvalues_, [2000, 5, 4], rtol=1e-4)
    assert model.run_.revealed_rows < 50


@pytest.mark.parametrize("kept", [mapped._KEPT_ENTRIES, 0])
def test_the_model_gives_the_scores_whose_variances_it_reports(kept, monkeypatch):
    monkeypatch.setattr(mapped, "_KEPT_ENTRIES", kept)
    rows = ROWS[np.argsort(ROWS[:, 0])]
    model = KernelPCA(3, kernel="rbf").fit(Shards(np.split(rows, 4)))
    scores = model.transform(rows)
    np.testing.assert_allclose(scores.T @ scores, np.diag(model.eigenvalues_), 3e-4, atol=1e-3)
    np.testing.assert_allclose(scores.mean(axis=0), 0, atol=1e-9)


@pytest.mark.parametrize("zeros", [0, 195, 200])
def test_a_polynomial_kernel_with_rows_of_zeros(zeros):
    rows = ROWS * (np.arange(200) >= zeros)[:, None]
    model = SPSDSketch(2, kernel="polynomial", coef0=0).fit(rows)
    truth = semidefinite.top((rows @ rows.T) ** 2, 2)
    np.testing.assert_allclose(model.eigenvalues_, truth, rtol=1e-6)


def test_a_narrow_kernel_says_what_it_revealed_or_what_it_missed(monkeypatch):
    model = KernelPCA(2, kernel="rbf", gamma=50)
    with pytest.warns(UserWarning, match=r"needed \d+ of the 200 rows.*size= sets a limit"):
        right = model.fit(ROWS).eigenvalues_
    monkeypatch.setattr(pivoting, "_MOST_LANDMARKS", 20)
    with pytest.warns(UserWarning, match="lower bounds.*20 landmarks are not enough"):
        model.fit(ROWS)
    assert model.lower_bounds_
    assert np.all(model.eigenvalues_ < right)


def test_a_site_that_withholds_raw_data_gives_fewer_products_than_columns():
    with dataset_of(np.split(spiked(200, [5, 3]), 2), withholds_raw=True) as data:
        np.testing.assert_allclose(SPSDSketch(2).fit(data).eigenvalues_, [6, 4], rtol=1e-4)
    with dataset_of(np.split(spiked(24, np.arange(24)), 2), withholds_raw=True) as data:
        with pytest.warns(UserWarning, match="lower bounds.*withholds raw data"):
            assert SPSDSketch(4).fit(data).lower_bounds_
        with pytest.raises(RefusedError, match="every entry away"):
            SPSDSketch(20).fit(data)
    with dataset_of(np.split(ROWS, 2), withholds_raw=True) as data:
        with pytest.raises(RefusedError, match="landmark"):
            KernelPCA(2, kernel="rbf").fit(data)
        model = KernelPCA(2, kernel="rbf", features="fastfood", size=32).fit(data)
        assert model.run_.revealed_rows == 0


def test_older_servers_give_a_marked_sketch_and_no_rbf_features(monkeypatch):
    monkeypatch.setattr(handshake, "KERNELS", handshake.REVISION + 1)
    with pytest.warns(UserWarning, match="lower bounds.*site1 cannot refine"):
        assert KernelPCA(2, kernel="rbf").fit(ROWS).lower_bounds_
    with pytest.raises(PeerError, match="site1 has no fourier features"):
        KernelPCA(2, kernel="rbf", features="fourier").fit(ROWS)
