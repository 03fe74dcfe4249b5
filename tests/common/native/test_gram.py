"""Each route to a Gram matrix, in every build and without any, against plain double precision."""

import numpy as np
import pytest
import scipy.sparse as sp

from thinwire_common.native import gram, library

TOLERANCES = [(np.float32, 1e-6), (np.float64, 1e-14)]


def check(twins, block, plain, dtype, tolerance):
    expected = plain.astype(np.float64).T @ plain
    norms = np.sqrt(expected.diagonal())
    for found in twins(lambda: gram.gram(block, dtype)):
        assert found.dtype == np.float64
        np.testing.assert_array_equal(found, found.T)
        assert np.all(abs(found - expected) <= tolerance * np.outer(norms, norms))


@pytest.mark.parametrize(("dtype", "tolerance"), TOLERANCES)
@pytest.mark.parametrize("density", [0, 0.004, 0.03, 0.2, 1])
@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (1, 1), (5, 300), (769, 129), (4100, 67)])
def test_sparse_and_dense_blocks(twins, shape, density, dtype, tolerance):
    rng = np.random.default_rng(shape)
    is_filled = rng.random(shape) < density * rng.uniform(0, 2, shape[1])
    plain = (rng.normal(size=shape) * is_filled * rng.lognormal(0, 3, shape[1])).astype(dtype)
    for block in (sp.csr_array(plain), plain, np.repeat(plain, 2, axis=1)[:, ::2]):
        check(twins, block, plain, dtype, tolerance)


@pytest.mark.parametrize("density", [0.004, 0.1, 0.9])
def test_small_integers_with_long_indices_in_any_order(twins, density):
    rng = np.random.default_rng(0)
    plain = (rng.integers(256, size=(900, 150)) * (rng.random((900, 150)) < density)).astype("u1")
    turned = sp.csr_array(plain[:, ::-1])
    block = sp.csr_array((turned.data, 149 - turned.indices, turned.indptr), plain.shape)
    block.indices, block.indptr = block.indices.astype(np.int64), block.indptr.astype(np.int64)
    check(twins, block, plain, np.float64, 0)


@pytest.mark.parametrize(("density", "is_native"), [(0.002, False), (0.15, True), (0.8, False)])
def test_native_code_takes_the_middling_densities(twins, monkeypatch, density, is_native):
    block, call = sp.csr_array(np.random.default_rng(0).random((50, 900)) < density), library.call

    def calls_native():
        names = []
        monkeypatch.setattr(library, "call", lambda *given: names.append(given[0]) or call(*given))
        gram.gram(block, np.float32)
        return "sparse_gram_32" in names

    assert twins(calls_native) == [is_native, False]
