"""Each native routine and its NumPy twin against plain double-precision arithmetic."""

import numpy as np
import pytest
import scipy.sparse as sp

import thinwire
from thinwire_common.native import copying, skinny
from thinwire_common.numerics import sketch
from thinwire_data.centred import centred
from thinwire_data.statistics import block_statistics

TYPES = ["u1", "i1", "u2", "i2", "f4", "i4", "i8", "f8", "u4", ">i2", "?"]
MEMORY_ORDERS = {
    "rows": lambda block: block,
    "every other row": lambda block: np.repeat(block, 2, axis=0)[::2],
    "some columns": lambda block: np.hstack([block, block])[:, : block.shape[1]],
    "reversed": lambda block: block[::-1].copy()[::-1],
    "columns": np.asfortranarray,
}


def close(actual, expected, part=2e-5):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=part * np.abs(expected).max())


def check_products(twins, block, plain, rng):
    rows, columns = plain.shape
    shift = plain.mean(axis=0) + 0.1 if rng.random() < 0.6 else None
    weights = rng.uniform(0.5, 2, columns) if rng.random() < 0.5 else None
    exact = (plain - (0 if shift is None else shift)) * (1 if weights is None else weights)
    count = rng.choice([1, 5, 16, 17, 33, 48, 64, 70])
    x, y = rng.standard_normal((columns, count)), rng.standard_normal((count, rows)).T
    short, long = (
        sketch.columns(sketch.sparse_sign(size, 1, 2), np.arange(rows), np.float32)
        for size in (9, 1100)
    )

    def products():
        own = centred(block, shift, weights, np.float32)
        sketches = [own.sketched(left, None) for left in (short, long)]
        return own.times(x), own.transposed_times(y), *own.gram_times(x), *sketches

    expected = exact @ x, exact.T @ y, exact @ x, exact.T @ (exact @ x), short @ exact, long @ exact
    for results in twins(products):
        for actual, wanted in zip(results, expected, strict=True):
            close(actual, wanted)


@pytest.mark.parametrize("dtype", TYPES)
def test_dense_products(twins, dtype):
    rng = np.random.default_rng(TYPES.index(dtype))
    for arrange in [*MEMORY_ORDERS.values()] * 3:
        shape = rng.choice([2, 13, 250, 501]), rng.choice([1, 3, 17, 300, 530])
        block = rng.integers(-100, 100, shape).astype(dtype)
        check_products(twins, arrange(block), block.astype(np.float64), rng)


@pytest.mark.parametrize("memory_order", MEMORY_ORDERS)
def test_skinny_products(twins, memory_order):
    rng, arrange = np.random.default_rng(0), MEMORY_ORDERS[memory_order]
    for few, many, length in zip(
        [1, 2, 3, 4, 7, 14, 70, 70, 5, 0],
        [1, 8, 17, 3, 25, 56, 5, 66, 0, 4],
        [1024, 1025, 1071, 3840, 4097, 8191, 1100, 1100, 1100, 1100],
        strict=True,
    ):
        a, b, c = (
            rng.standard_normal(shape, np.float32).astype(np.float64)
            for shape in ((few, length), (many, length), (few, many))
        )

        def products(a=a, b=b, c=c):
            own, rows = (arrange(x.astype(np.float32)) for x in (a, b))
            results = skinny.inner(own, rows), skinny.combined(c, rows)
            skinny.add_combined(own, c, rows)
            return *results, own

        for results in twins(products):
            for actual, wanted in zip(results, (a @ b.T, c @ b, a + c @ b), strict=True):
                assert actual.dtype == np.float32
                largest = np.abs(wanted).max(initial=length**0.5)
                np.testing.assert_allclose(actual, wanted, rtol=0, atol=2e-6 * largest)


def test_a_long_skinny_product_keeps_its_digits(twins):
    rows = np.random.default_rng(0).uniform(1, 2, (7, 200_000)).astype(np.float32)
    native, _ = twins(lambda: skinny.inner(rows, rows))
    close(native, rows.astype(np.float64) @ rows.T, 2e-7)


def test_skinny_factors_that_do_not_fit_are_refused(twins):
    rows = np.ones((3, 2000), np.float32)

    def multiply():
        with pytest.raises(ValueError):
            skinny.inner(rows, rows[:, 1:])
        with pytest.raises(ValueError):
            skinny.combined(np.ones((2, 4)), rows)
        with pytest.raises(ValueError):
            skinny.add_combined(rows[:, 1:].copy(), np.eye(3), rows)

    twins(multiply)


@pytest.mark.parametrize("shape", [(17, 1030), (300, 1500), (150, 9001)])
@pytest.mark.parametrize("count", [1, 10, 14])
@pytest.mark.parametrize("is_centred", [False, True])
def test_products_of_a_wide_block(twins, shape, count, is_centred):
    rng = np.random.default_rng(0)
    block, shift = rng.standard_normal(shape, np.float32), rng.standard_normal(shape[1])
    exact = block - shift * is_centred
    x, y = (rng.standard_normal((length, count)) for length in shape[::-1])

    def products():
        own = centred(block, shift if is_centred else None, None, np.float32, True)
        return own.times(x), own.transposed_times(y), *own.gram_times(x)

    expected = exact @ x, exact.T @ y, exact @ x, exact.T @ (exact @ x)
    for results in twins(products):
        for actual, wanted in zip(results, expected, strict=True):
            close(actual, wanted)


@pytest.mark.parametrize("dtype", ["f8", "i8", "i4"])
def test_a_large_mean_is_taken_off_before_single_precision(twins, dtype):
    rng = np.random.default_rng(0)
    signal, x = rng.integers(-9, 9, (50, 20)), rng.standard_normal((20, 8))
    block, shift = (signal + 10**9).astype(dtype), np.full(20, 1e9)
    for product in twins(lambda: centred(block, shift, None, np.float32).times(x)):
        close(product, signal @ x)


def test_sparse_products(twins):
    rng = np.random.default_rng(0)
    for _ in range(30):
        shape = rng.choice([2, 40, 300]), rng.choice([1, 30, 2500])
        plain = rng.integers(1, 9, shape) * (rng.random(shape) < rng.random((shape[0], 1)) ** 3)
        plain[0] = 1  # a row longer than the stretch that is added up at once
        check_products(twins, sp.csr_array(plain), plain.astype(np.float64), rng)


def sparse_with_large_means(dtype):
    """More rows than a tile, some of them empty, and three columns that are full or nearly so."""
    rng = np.random.default_rng(0)
    plain = rng.integers(1, 9, (1100, 40)) * (rng.random((1100, 40)) < 0.2)
    plain[::50] = 0
    plain[:, [0, 17]] += 10**7 if dtype == "f4" else 10**9
    plain[:-9, 39] += 1
    return sp.csr_array(plain.astype(dtype)), plain.astype(np.float64)


@pytest.mark.parametrize("dtype", ["f4", "f8", "i4"])
@pytest.mark.parametrize(("precision", "part"), [(np.float32, 2e-5), (np.float64, 1e-13)])
@pytest.mark.parametrize("count", [1, 4, 9, 21, 70])
def test_large_means_of_a_sparse_block_do_not_cancel(twins, dtype, precision, part, count):
    rng, (block, plain) = np.random.default_rng(0), sparse_with_large_means(dtype)
    shift, weights = plain.mean(axis=0), rng.uniform(0.5, 2, 40) if count % 2 else None
    exact = (plain - shift) * (1 if weights is None else weights)
    x, y = rng.standard_normal((40, count)), rng.standard_normal((1100, count))

    def products():
        own = centred(block, shift, weights, precision)
        both = own.gram_times(x)
        return own.times(x), own.transposed_times(y), *both, own.gram(), own.row_energies()

    gram = exact.T @ exact
    expected = exact @ x, exact.T @ y, exact @ x, gram @ x, gram, np.vecdot(exact, exact)
    for results in twins(products):
        for actual, wanted in zip(results, expected, strict=True):
            close(actual, wanted, part)


@pytest.mark.parametrize("dtype", ["f4", "f8", "i4"])
def test_statistics_of_a_sparse_block(twins, dtype):
    block, plain = sparse_with_large_means(dtype)
    for known in twins(lambda: block_statistics(block, np.float64)):
        np.testing.assert_allclose(known.means, plain.mean(axis=0), rtol=1e-14)
        np.testing.assert_allclose(known.squares, len(plain) * plain.var(axis=0), rtol=1e-12)


@pytest.mark.parametrize(("size", "nonzeros"), [(40, 8), (1001, 3), (7, 1), (300, 64), (9, 8)])
@pytest.mark.parametrize("count", [1, 15, 40])
def test_a_sketch_multiplies_from_either_side(twins, size, nonzeros, count):
    rng = np.random.default_rng(0)
    drawn, keys = sketch.sparse_sign(size, 5, nonzeros), rng.integers(1 << 63, size=150)
    x, y = (rng.standard_normal((count, length), np.float32).T for length in (150, size))
    for ahead, back, plain in twins(
        lambda: (
            sketch.times(drawn, keys, x),
            sketch.transposed_times(drawn, keys, y),
            sketch.columns(drawn, keys),
        )
    ):
        close(ahead, plain @ x)
        close(back, plain.T @ y)


@pytest.mark.parametrize("dtype", ["f4", "f8", ">f4", "i8"])
@pytest.mark.parametrize("memory_order", MEMORY_ORDERS)
def test_any_memory_order_is_copied_into_rows(twins, dtype, memory_order):
    for shape in [(1, 1), (15, 33), (32, 16), (50, 3), (0, 4)]:
        arranged = MEMORY_ORDERS[memory_order](
            np.arange(np.prod(shape), dtype=dtype).reshape(shape)
        )
        for matrix in (arranged, arranged.T):

            def copied(matrix=matrix):
                rows = np.full((len(matrix), matrix.shape[1] + 2), -1, np.float32)
                copying.copy(matrix, rows)
                return rows

            for rows in twins(copied):
                np.testing.assert_array_equal(rows[:, :-2], matrix)
                assert np.all(rows[:, -2:] == -1)


def test_vectors_of_the_wrong_length_are_refused(twins):
    def multiply():
        with pytest.raises(ValueError):
            centred(np.ones((5, 4), np.uint8), None, None, np.float32).times(np.ones((3, 8)))

    twins(multiply)


@pytest.mark.parametrize(("dtype", "extreme"), [("u1", 255), ("i1", -128)])
def test_sums_of_bytes_do_not_overflow(twins, dtype, extreme):
    block = np.full((140_000, 3), extreme, dtype)
    block[::7, 1] = 3
    for known in twins(lambda: block_statistics(block, np.float32)):
        np.testing.assert_allclose(known.means, block.mean(axis=0), rtol=1e-14)
        np.testing.assert_allclose(known.squares, len(block) * block.var(axis=0), rtol=1e-9)


@pytest.mark.parametrize("dtype", ["i8", "f8", "u2"])
@pytest.mark.parametrize("power", [2, 3, 4])
def test_moments_of_one_site_are_exact(twins, dtype, power):
    counts = np.random.default_rng(0).integers(1000, size=(5000, 1)).astype(dtype)
    for result in twins(lambda: thinwire.moments(thinwire.Shards([counts], "sum"), power)):
        assert result.run_.estimate == pytest.approx(np.sum(counts.astype(float) ** power))


@pytest.mark.parametrize("dtype", ["i8", "f8"])
def test_a_negative_count_is_found(twins, dtype):
    counts = np.ones((5000, 1), dtype)
    counts[4321] = -1

    def estimate():
        with pytest.raises(thinwire.InputError, match="key 4321"):
            thinwire.moments(thinwire.Shards([counts], "sum"), 2)

    twins(estimate)


@pytest.mark.parametrize("partition", ["rows", "sum"])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_whole_run_meets_eps_either_way(twins, partition, form):
    rng = np.random.default_rng(0)
    rates = rng.gamma(0.3, size=(2400, 6)) @ rng.gamma(0.1, size=(6, 400))
    shares = [rng.poisson(rates).astype(np.int16) for _ in range(2)]
    whole = sum(shares) if partition == "sum" else np.vstack(shares)
    rows = whole - whole.mean(axis=0)
    best = np.linalg.eigvalsh(rows.T @ rows)[:-4].sum()
    shards = thinwire.Shards([form(share) for share in shares], partition)
    for basis in twins(lambda: thinwire.PCA(4, random_state=0).fit(shards).components_):
        assert np.sum((rows - rows @ basis.T @ basis) ** 2) <= 1.01 * best
