"""Products with packed genotypes, in every build and without any, against the unpacked matrix."""

import numpy as np
import pytest

from thinwire_common.native import library
from thinwire_data.genotypes import packing, products
from thinwire_data.genotypes.calls import Calls
from thinwire_data.genotypes.scaling import standardised


def simulated_codes(rng, people, frequencies, missing):
    copies = rng.binomial(2, frequencies[:, None], (len(frequencies), people))
    codes = np.array([packing.NO_COPY, packing.ONE_COPY, packing.TWO_COPIES])[copies]
    return np.where(rng.random(codes.shape) < missing, packing.NO_CALL, codes)


def standardised_block(codes, pooled, dtype):
    """One site's people, scaled by the frequencies of all sites, and the matrix of them."""
    d, n = codes.shape
    values = standardised(packing.COPIES[:, None], np.array([2 * pooled, np.ones(d)])).T
    calls = Calls(packing.pack([packing.as_bed(codes)], d, n), np.arange(d), values, [])
    ((block, _),) = products.centred_calls(calls, None, None, dtype)
    return block, np.take_along_axis(values, codes, 1).T


@pytest.mark.parametrize("level", range(-1, len(library.builds())))
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 2e-5), (np.float64, 1e-13)])
@pytest.mark.parametrize("missing", [0, 0.03, 0.3])
@pytest.mark.parametrize(
    "shape", [(1, 1, 1), (7, 17, 3), (1301, 70, 16), (45, 33, 37), (431, 50, 7), (33, 2100, 12)]
)
def test_products_and_counts(shape, missing, dtype, tolerance, level, monkeypatch):
    monkeypatch.setattr(library, "chosen", lambda: None if level < 0 else library.builds()[level])
    monkeypatch.setattr(packing, "_BLOCK_PEOPLE", 460)
    (n, d, k), rng = shape, np.random.default_rng(shape)
    codes = simulated_codes(rng, n, rng.random(d), missing)
    slopes, levels, fills = rng.normal(size=(3, d + 1, 1))
    values = np.where(np.isnan(packing.COPIES), fills, levels + slopes * packing.COPIES)
    pieces = map(packing.as_bed, np.split(codes, sorted(rng.integers(d, size=3))))
    variants = rng.permutation(d + 2)[: d + 1].clip(max=d)
    variants[variants == d] = -1
    calls = Calls(packing.pack(pieces, d, n), variants, values, [])
    codes = np.vstack([codes, np.full(n, packing.NO_CALL)])[variants]
    np.testing.assert_array_equal(calls.counts, (codes[:, :, None] == np.arange(4)).sum(axis=1))

    shift, weights = rng.normal(size=(2, d + 1))
    whole = (np.take_along_axis(values, codes, 1).T - shift) * weights
    x = rng.normal(size=(d + 1, k))
    for block, start in products.centred_calls(calls, shift, weights, dtype):
        rows = whole[start : start + block.shape[0]]
        y, total = block.gram_times(x)
        for found, expected in (
            (y, rows @ x),
            (total, rows.T @ rows @ x),
            (block.times(x), rows @ x),
            (block.transposed_times(y), rows.T @ rows @ x),
            (block.gram(), rows.T @ rows),
        ):
            np.testing.assert_allclose(found, expected, atol=tolerance * abs(expected).max())
    assert start + len(rows) == n


@pytest.mark.parametrize("missing", [0.01, 0.3])
@pytest.mark.parametrize("frequency", [0.002, 0.4, 0.998])
@pytest.mark.parametrize("mean", [0, 3])
def test_single_precision_keeps_its_digits(twins, mean, frequency, missing):
    """Neither a rare allele nor scores to one side of 0, as a site's often are, may cancel."""
    rng, n, d = np.random.default_rng(0), 3000, 300
    codes = simulated_codes(rng, n, np.full(d, frequency), missing)
    x, y = (rng.normal(mean, size=(length, 9)).astype(np.float32) for length in (d, n))
    block, whole = standardised_block(codes, np.full(d, frequency), np.float32)
    native, _ = twins(lambda: (block.times(x), block.transposed_times(y)))
    for found, expected in zip(native, (whole @ x, whole.T @ y), strict=True):
        assert found.dtype == np.float32
        assert np.linalg.norm(found - expected) < 1e-6 * np.linalg.norm(expected)


@pytest.mark.parametrize(
    "arrange",
    [
        np.asfortranarray,
        lambda x: x[::-1].copy()[::-1],
        lambda x: np.repeat(x, 2, axis=1)[:, ::2],
        lambda x: np.broadcast_to(x[0], x.shape),
        lambda x: np.frombuffer(b"." + x.tobytes(), offset=1).reshape(x.shape),
        lambda x: x[:, :0],
    ],
)
def test_operands_in_any_memory_order(twins, arrange):
    rng, frequencies = np.random.default_rng(0), np.full(21, 0.3)
    codes = simulated_codes(rng, 40, frequencies, 0.02)
    block, whole = standardised_block(codes, frequencies, np.float64)
    x, y = (arrange(rng.normal(size=(length, 11))) for length in (21, 40))
    for forth, back in twins(lambda: (block.times(x), block.transposed_times(y))):
        np.testing.assert_allclose(forth, whole @ x, atol=1e-12)
        np.testing.assert_allclose(back, whole.T @ y, atol=1e-12)


def test_vectors_of_the_wrong_length_are_refused(twins):
    block, _ = standardised_block(np.zeros((21, 40), int), np.full(21, 0.3), np.float64)

    def refuse():
        for product, length in ((block.times, 20), (block.transposed_times, 39)):
            with pytest.raises(ValueError, match=r"do not fit|mismatch"):
                product(np.ones((length, 2)))

    twins(refuse)
