import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.metrics.pairwise import rbf_kernel

from thinwire_common.methods.kernels import waves
from thinwire_common.methods.kernels.features import FeatureMap
from thinwire_common.methods.kernels.functions import RowKernel
from thinwire_common.v1.kernels_pb2 import Kernel, RandomFeatures

pytestmark = pytest.mark.parametrize("method", ["fourier", "fastfood"])


def features(method, size, gamma, seed=0):
    kernel = RowKernel(Kernel(name="rbf", gamma=gamma))
    return FeatureMap(kernel, RandomFeatures(method=method, size=size), seed)


@pytest.mark.parametrize("width", [1, 5, 70])
def test_inner_products_approach_the_kernel(method, width):
    rows = np.random.default_rng(0).standard_normal((12, width)) + 1e6
    z = features(method, 20_000, 1 / width)(rows)
    np.testing.assert_allclose(z @ z.T, rbf_kernel(rows - 1e6), atol=0.04)


def test_an_odd_feature_has_no_bias(method):
    rows = np.array([[0.0, 0], [0.5, 0.5]])
    z = np.hstack([features(method, 1, 1, seed)(rows) for seed in range(600)])
    np.testing.assert_allclose(z @ z.T / 600, rbf_kernel(rows, gamma=1), atol=0.12)


def test_features_depend_on_neither_batch_nor_storage(method, monkeypatch):
    rng = np.random.default_rng(0)
    rows, mapped = (
        rng.integers(-3, 4, (40, 9)) * (rng.random((40, 9)) < 0.3),
        features(method, 99, 1),
    )
    whole = mapped(rows)
    for entries in (waves.TABLE_ENTRIES, 100):  # narrow rows, then as if they were wide
        monkeypatch.setattr(waves, "TABLE_ENTRIES", entries)
        for batch in (rows, sp.csr_array(rows), rows[:1], sp.csr_array(rows[:1]), rows[:0]):
            np.testing.assert_allclose(mapped(batch), whole[: batch.shape[0]], atol=1e-12)


def test_no_row_makes_a_feature_overflow(method):
    assert np.abs(features(method, 8, 1e308)(np.full((1, 3), 1e300))).max() <= 0.5
