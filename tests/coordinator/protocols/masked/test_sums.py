"""Masked sums give the right total, whatever the sites hold and however wrong the forecast."""

import math

import numpy as np
import pytest

from tests.support.masks import converse
from thinwire_common.errors import LimitError
from thinwire_common.v1.core_steps_pb2 import Product
from thinwire_common.wire.masks import rotation, words
from thinwire_coordinator.protocols import products


def total_of(shares, rounding=None, lengths=(), signed=False):
    def protocol(run, layout):
        product = Product(rounding=rounding)
        return (yield from products.multiply(run, layout, "sum", [product], lengths=lengths))[0]

    return converse(shares, "sum", protocol, signed)


def shares_of(sites, shape=(6, 100), seed=0):
    return list(np.random.default_rng(seed).normal(size=(sites, *shape)))


@pytest.mark.parametrize("sites", [3, 16])
@pytest.mark.parametrize("signed", [False, True])
def test_a_good_forecast_takes_one_round_and_errs_as_asked(sites, signed):
    shares = shares_of(sites)
    total, rounds = total_of(shares, products.rounding(0.1), [20 * math.sqrt(sites)], signed)
    assert rounds == ["sum"]
    assert np.mean((total.values - sum(shares)) ** 2) == pytest.approx(total.noise, rel=0.35)
    assert 0.8 * sites * 0.1**2 < total.noise <= sites * 0.1**2


@pytest.mark.parametrize("too_low", [4, 1e3, 1e12])
@pytest.mark.parametrize("columns", [5, 100])
def test_a_wrapped_row_is_sent_again_and_nothing_is_clipped(too_low, columns):
    shares = shares_of(4, (6, columns))
    shares[0][2] *= too_low
    right, _ = total_of(shares, products.rounding(0.01), [30 * np.array([1, 1, too_low, 1, 1, 1])])
    total, rounds = total_of(shares, products.rounding(0.01), [2 * math.sqrt(columns) / 3])
    assert "more bits" in rounds
    np.testing.assert_array_equal(total.values, right.values)
    np.testing.assert_allclose(total.values, sum(shares), atol=0.1)


def test_terms_may_wrap_as_often_as_they_like_if_they_cancel():
    shares, (large,) = shares_of(3), shares_of(1, seed=1)
    whole = sum(shares)
    shares[:2] = shares[0] + 1e12 * large, shares[1] - 1e12 * large
    total, rounds = total_of(shares, products.rounding(0.1), [25])
    assert rounds == ["sum"]
    np.testing.assert_allclose(total.values, whole, atol=0.8)


@pytest.mark.parametrize("signed", [False, True])
def test_an_exact_sum_keeps_the_digits_of_every_entry_at_every_scale(signed):
    scales = 10.0 ** np.linspace(-45, 45, 10) * [1, 1, 1, 0, 1, 1, 1, 1, 1, 1]
    shares = [own * scales * 1e6**site for site, own in enumerate(shares_of(3, (4, 10)))]
    total, _ = total_of(shares, signed=signed)
    assert np.all(np.abs(total.values - sum(shares)) <= 1e-15 * sum(map(np.abs, shares)))


@pytest.mark.parametrize("signed", [False, True])
def test_an_exact_sum_of_counts_is_whole(signed):
    shares = list(np.random.default_rng(0).integers(0, 10**12, (5, 3, 7)) * np.arange(7))
    np.testing.assert_array_equal(total_of(shares, signed=signed)[0].values, sum(shares))


def test_an_exact_sum_of_terms_that_cancel_to_nothing():
    one, other = np.rint(1e9 * np.array(shares_of(2)))
    assert not total_of([one, other, -one - other])[0].values.any()


def test_a_byte_limit_coarsens_the_step_or_is_refused():
    shares = shares_of(3)
    total, _ = total_of(shares, products.rounding(1e-6, max_bytes=500), [20])
    assert 1e-3 < np.sqrt(np.mean((total.values - sum(shares)) ** 2)) < 1
    with pytest.raises(LimitError):
        total_of(shares, products.rounding(1e-6, max_bytes=50), [20])


@pytest.mark.parametrize("seed", range(20))
def test_words_come_back_modulo_their_bits(seed):
    rng = np.random.default_rng(seed)
    bits = rng.integers(1, rng.choice([8, 16, 32, 64]), 5, endpoint=True).astype(np.uint8)
    whole = np.rint(rng.normal(size=(5, 11)) * 2.0 ** rng.integers(0, 130, (5, 11)))
    whole = whole if seed % 2 else np.fmod(whole, 1e9)
    sent = words.unpack(words.pack(words.wrapped(whole, bits), bits), bits, 11)
    for row, found, width in zip(whole, words.centred(sent, bits), bits.tolist(), strict=True):
        half = 1 << width - 1
        assert found.tolist() == [(int(entry) + half) % (2 * half) - half for entry in row]
    # The checksum is linear in whole numbers of any size.
    weights = words.checksums(np.eye(11))
    expected = [sum(int(x) * w for x, w in zip(row, weights, strict=True)) for row in whole]
    assert words.checksums(whole) == [own % words.CHECKSUM_PRIME for own in expected]


def test_the_rotation_spreads_a_spike_and_comes_back():
    rows = np.eye(3, 997)
    turned = rotation.rotate(rows, 5)
    assert np.abs(turned).max() < 1.5 / math.sqrt(997)
    np.testing.assert_allclose(rotation.rotate_back(turned, 5, 997), rows, atol=1e-14)
