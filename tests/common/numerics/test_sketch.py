import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from thinwire_common.arrays import dense
from thinwire_common.numerics import hashing, integers, sketch
from thinwire_common.wire import handshake

seeds = st.integers(0, 2**64 - 1)
kinds = st.sampled_from([sketch.sparse_sign, sketch.dense_sign])


def test_words_are_splitmix64():
    """Its first outputs from state 0, as published with the generator."""
    expected = [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]
    assert hashing.words(0, np.array([0]), 3)[0].tolist() == expected


def test_the_sampler_is_pinned():
    """If one of these changes, sites on different versions cannot work together."""
    assert hashing.derive(1, "S", 2) == 6135090388570969698
    assert hashing.label_keys(["007"]).tolist() == [6827728056401007908]
    column = dense(sketch.sign_columns(sketch.sparse_sign(64, 5), np.array([3])))[:, 0]
    assert ((np.flatnonzero(column) + 1) * column[column != 0]).tolist() == [
        6,
        -11,
        21,
        30,
        33,
        42,
        49,
        -57,
    ]
    assert handshake.sampler_fingerprint() == 2726999957


@given(kinds, st.integers(1, 300), seeds, st.lists(st.integers(0, 199), min_size=1))
def test_any_columns_can_be_rebuilt_alone(kind, size, seed, keys):
    whole = dense(sketch.columns(kind(size, seed), np.arange(200)))
    part = dense(sketch.columns(kind(size, seed), np.array(keys)))
    np.testing.assert_array_equal(part, whole[:, keys])
    np.testing.assert_allclose(np.linalg.norm(whole, axis=0), 1)


@given(kinds, seeds)
def test_a_sketch_embeds_a_subspace(kind, seed):
    basis = np.linalg.qr(np.vander(np.linspace(-1, 1, 3000), 5))[0]
    image = sketch.columns(kind(600, seed), np.arange(3000)) @ basis
    assert np.linalg.svd(image, compute_uv=False) == pytest.approx(1, abs=0.25)


def test_draws_have_their_distributions():
    keys = np.arange(50_000)
    normal = hashing.normal(1, keys, 2)
    assert np.cov(normal.T) == pytest.approx(np.eye(2), abs=0.03)
    assert hashing.uniform(2, keys).mean() == pytest.approx(0.5, abs=0.01)
    assert abs(hashing.signs(3, keys, 70).mean(axis=0)).max() < 0.02


@given(st.integers(0, 999), st.integers(1, 62), st.integers(1, 150), st.booleans())
def test_integer_products_never_wrap(seed, left_bits, right_bits, sparse):
    rng = np.random.default_rng(seed)
    left = rng.integers(-(2**left_bits), 2**left_bits, (3, 7))
    right = rng.integers(-999, 999, (7, 2)).astype(object) * (2**right_bits + 1)
    product = integers.product(sp.csr_array(left) if sparse else left, right)
    assert product.tolist() == (left.astype(object) @ right).tolist()


def test_integer_sums_never_wrap():
    assert integers.total([np.array([2**62 - 1])] * 5).tolist() == [5 * (2**62 - 1)]
