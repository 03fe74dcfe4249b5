"""Products with packed genotypes, in every build and without any, against the unpacked matrix."""

import numpy as np
import pytest

from thinwire_common.native import library
from thinwire_data.genotypes import packing, products
from thinwire_data.genotypes.calls import Calls


@pytest.mark.parametrize("level", range(-1, len(library.builds())))
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 2e-4), (np.float64, 1e-11)])
@pytest.mark.parametrize("shape", [(1, 1, 1), (7, 17, 3), (301, 70, 16), (45, 33, 37)])
def test_products_and_counts(shape, dtype, tolerance, level, monkeypatch):
    monkeypatch.setattr(library, "chosen", lambda: None if level < 0 else library.builds()[level])
    monkeypatch.setattr(products, "_BLOCK_PEOPLE", 260)
    (n, d, k), rng = shape, np.random.default_rng(shape)
    codes, values = rng.integers(4, size=(d, n)), rng.normal(size=(d + 1, 4))
    pieces = map(packing.as_bed, np.split(codes, sorted(rng.integers(d, size=3))))
    variants = rng.permutation(d + 2)[: d + 1].clip(max=d)
    variants[variants == d] = -1
    calls = Calls(packing.pack(pieces, d, n), variants, values, [])
    codes = np.vstack([codes, np.full(n, packing.NO_CALL)])[variants]
    np.testing.assert_array_equal(calls.counts, (codes[:, :, None] == np.arange(4)).sum(axis=1))

    shift, weights = rng.normal(size=(2, d + 1))
    whole = (np.take_along_axis(values, codes, 1).T - shift) * weights
    x = rng.normal(size=(d + 1, k))
    for block, start in products.CentredCalls(calls, shift, weights, dtype).blocks():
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
