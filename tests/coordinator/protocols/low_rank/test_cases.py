"""Faults that users of other PCA tools have met, each with its right value."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

from tests.support.clusters import run
from tests.support.matrices import Oracle, spread, with_spectrum
from thinwire import InputError
from thinwire_common.v1.low_rank_pb2 import LowRankTask

R = np.array([[6, 8], [-6, -8], [-4, 3], [4, -3]], float)
every_partition = pytest.mark.parametrize("partition", ["rows", "columns", "sum"])


def fit(pieces, partition, k, centre=True, seed=0, eps=0.01, **settings):
    return run(pieces, partition, LowRankTask(centre=centre, k=k, eps=eps, **settings), seed)


def assert_is_r(result, tolerance=1e-9):
    assert result.run.explained_variance == pytest.approx([200 / 3, 50 / 3], rel=tolerance)
    assert result.run.explained_variance_ratio == pytest.approx([0.8, 0.2], rel=tolerance)
    np.testing.assert_allclose(
        result.arrays["components"], [[0.6, 0.8], [0.8, -0.6]], atol=tolerance
    )


@every_partition
@pytest.mark.parametrize("sites", [1, 2, 4])
def test_signs_do_not_depend_on_sites_order_or_seed(partition, sites):
    for seed in range(3):
        shuffled = np.random.default_rng(seed).permutation(R)
        assert_is_r(fit(spread(shuffled, partition, sites), partition, 2, seed=seed))


@every_partition
def test_the_ratio_is_over_all_the_variance(partition):
    report = fit(spread(R, partition, 2), partition, 1).run
    assert report.explained_variance_ratio == pytest.approx([0.8])
    assert report.residual == pytest.approx(50)


@every_partition
def test_centring_is_global(partition):
    matrix = np.array([[0, 0], [0, 2], [10, 0], [10, 2]])
    result = fit(spread(matrix, partition, 2), partition, 2)
    assert result.run.explained_variance == pytest.approx([100 / 3, 4 / 3])
    assert result.arrays["mean"] == pytest.approx([5, 1])


@every_partition
def test_sparse_input_is_centred(partition):
    matrix = np.array([[5, 1, 0], [5, 0, 0]] * 2)
    result = fit(spread(matrix, partition, 2, sparse=True), partition, 1)
    np.testing.assert_allclose(result.arrays["components"], [[0, 1, 0]], atol=1e-12)
    assert result.run.explained_variance == pytest.approx([1 / 3])


@every_partition
@pytest.mark.parametrize("sparse", [False, True])
def test_large_means_do_not_cancel(partition, sparse):
    assert_is_r(fit(spread(R + 1e9, partition, 2, sparse=sparse), partition, 2), 1e-6)


def test_shares_may_dwarf_their_sum():
    mask = 1e6 * np.random.default_rng(0).standard_normal(R.shape)
    assert_is_r(fit([R + mask, -mask], "sum", 2), 1e-8)


@every_partition
@pytest.mark.parametrize(("protocol", "shape"), [("auto", (30, 6)), ("lanczos", (260, 230))])
def test_small_singular_values_survive(partition, protocol, shape):
    spectrum = [1, 1e-3, 1e-6, 1e-9]
    pieces = spread(with_spectrum(np.random.default_rng(0), *shape, spectrum), partition)
    result = fit(pieces, partition, 4, centre=False, eps=0, protocol=protocol)
    np.testing.assert_allclose(result.run.singular_values, spectrum, rtol=1e-5)


@every_partition
def test_a_flat_spectrum(partition):
    matrix = np.diag([2.0] * 5 + [1.0] * 495)
    result = fit(spread(matrix, partition), partition, 5, centre=False)
    assert Oracle(matrix, 5).residual(result.arrays["components"]) <= 499.95


def decoy_sites(decoys):
    sites = [np.zeros((decoys + 1, 4 * decoys + 1)) for _ in range(4)]
    for number, site in enumerate(sites):
        site[0, 0] = 2
        site[1:, 1 + number * decoys : 1 + (number + 1) * decoys] = 3 * np.eye(decoys)
    return sites


@every_partition
def test_the_global_top_is_nowhere_a_local_top(partition):
    result = fit(spread(np.concatenate(decoy_sites(1)), partition), partition, 1, centre=False)
    np.testing.assert_allclose(result.arrays["components"], [[1, 0, 0, 0, 0]], atol=1e-12)
    assert result.run.residual == pytest.approx(36)


@pytest.mark.parametrize(("decoys", "eps"), [(12, 0.01), (300, 0.01), (300, 0.0003)])
@pytest.mark.parametrize("protocol", ["auto", "fss"])
def test_hundreds_of_decoys(decoys, eps, protocol):
    sites = [sp.csr_array(site) for site in decoy_sites(decoys)]
    result = fit(sites, "rows", 1, centre=False, eps=eps, protocol=protocol)
    assert result.run.residual <= (1 + eps) * 36 * decoys
    assert result.run.ratio_bound >= result.run.residual / (36 * decoys) - 1e-12


@every_partition
def test_no_d_by_d_array_is_made(partition):
    matrix = sp.random_array((4, 70_000), density=1e-4, rng=0).toarray()
    expected = Oracle(matrix, 2, centre=True).values[:2] ** 2 / 3
    pieces = spread(matrix, partition, 2, sparse=True)
    tracemalloc.start()
    try:
        result = fit(pieces, partition, 2)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.run.explained_variance == pytest.approx(expected, rel=1e-9)
    assert peak < 70_000**2 * 8 / 100


@pytest.mark.parametrize("protocol", ["auto", "fss", "kvw", "bwz", "power", "lanczos"])
@pytest.mark.parametrize("pieces", [[R, R[:0]], [np.zeros((0, 0)), R], [R[:3], R[3:]]])
def test_empty_and_tiny_shards(pieces, protocol):
    assert_is_r(fit(pieces, "rows", 2, protocol=protocol), 1e-3)


@pytest.mark.parametrize(("partition", "empty"), [("sum", R[:0]), ("columns", R[:, :0])])
def test_a_site_with_nothing(partition, empty):
    assert_is_r(fit([empty, R], partition, 2))


@every_partition
def test_k_up_to_and_past_the_limit(partition):
    pieces = spread(np.outer([1, 2, 3, 5], [1, 2, 2]), partition, 2)
    result = fit(pieces, partition, 3)
    assert result.run.explained_variance == [pytest.approx(26.25), 0, 0]
    components = result.arrays["components"]
    np.testing.assert_allclose(components @ components.T, np.eye(3), atol=1e-12)
    with pytest.raises(InputError, match=r"k = 4 .* the limit is 3"):
        fit(pieces, partition, 4)


@every_partition
@pytest.mark.parametrize(
    "protocol", ["auto", "power", "kvw", "adaptive-compress", "bwz", "lanczos"]
)
@pytest.mark.parametrize("shape", [(5, 3), (400, 120)])
def test_a_constant_matrix(partition, protocol, shape):
    result = fit(spread(np.full(shape, 7), partition, 1), partition, 2, eps=0.1, protocol=protocol)
    assert result.run.explained_variance == result.run.explained_variance_ratio == [0, 0]


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_nan_and_infinity_are_refused_by_place(bad, form):
    damaged = R.copy()
    damaged[2, 1] = bad
    with pytest.raises(InputError, match="site2, row 3, column 2"):
        fit([form(R), form(damaged)], "rows", 1)


@every_partition
@pytest.mark.parametrize("sparse", [False, True])
def test_a_constant_column_under_scale_contributes_nothing(partition, sparse):
    matrix = np.column_stack([np.tile(R, (3, 1)), np.full(12, 0.1)])
    result = fit(spread(matrix, partition, 3, sparse=sparse), partition, 2, scale=True)
    expected = np.linalg.eigvalsh(np.corrcoef(R.T))[::-1]
    assert result.run.explained_variance == pytest.approx(expected)
    np.testing.assert_allclose(result.arrays["components"][:, 2], 0, atol=1e-12)
    assert result.arrays["scale"] == pytest.approx([*matrix[:, :2].std(axis=0, ddof=1), 1])


@every_partition
@pytest.mark.parametrize("centre", [True, False])
def test_scale_on_columns_of_wild_sizes(partition, centre):
    rng = np.random.default_rng(0)
    plain = with_spectrum(rng, 9000, 140, np.arange(1, 141) ** -0.6) + 0.001
    matrix = plain * np.logspace(-5, 5, 140)
    result = fit(spread(matrix, partition, cancel=0), partition, 3, centre=centre, scale=True)
    assert Oracle(matrix, 3, centre, scale=True).ratio(result.arrays["components"]) <= 1.01
    assert ("scale" in result.run.estimates) == (partition == "sum")
    tolerance = 0.04 if partition == "sum" else 1e-9
    assert result.arrays["scale"] == pytest.approx(matrix.std(axis=0, ddof=1), rel=tolerance)
    expected = matrix.mean(axis=0) * centre
    assert np.all(np.abs(result.arrays["mean"] - expected) < 0.003 * matrix.std(axis=0))


@pytest.mark.parametrize(
    ("partition", "other", "words"),
    [
        ("rows", np.ones((4, 3)), "3 columns"),
        ("columns", R[:3], "3 rows"),
        ("sum", R[:3], "3 rows"),
    ],
)
def test_mismatched_shapes_name_the_server(partition, other, words):
    with pytest.raises(InputError, match=f"server site2 has {words}"):
        fit([R, other], partition, 1)


def test_a_protocol_that_does_not_fit_names_those_that_do():
    with pytest.raises(InputError, match="these do: power, kvw, adaptive-compress, bwz, lanczos"):
        fit([R, R], "sum", 1, protocol="fss")


@every_partition
def test_scale_rescues_columns_too_small_for_single_precision(partition):
    plain = with_spectrum(np.random.default_rng(0), 5000, 200, np.arange(1, 201) ** -0.6)
    matrix = plain * np.where(np.arange(200) % 2, 1, 1e-50)
    result = fit(spread(matrix, partition, 2), partition, 3, scale=True)
    assert Oracle(matrix, 3, True, scale=True).ratio(result.arrays["components"]) <= 1.01


@pytest.mark.parametrize("dtype", ["?", "i1", "u1", ">i2", "u8", "f2", "f4"])
@pytest.mark.parametrize(
    ("partition", "lossless"), [("rows", False), ("sum", False), ("sum", True)]
)
def test_every_kind_of_number(dtype, partition, lossless):
    counts = (with_spectrum(np.random.default_rng(0), 3000, 200, [9, 7, 5]) * 900 + 40).clip(0, 120)
    matrix = (counts > 40 if dtype == "?" else np.rint(counts)).astype(dtype)
    pieces = [piece.astype(dtype) for piece in spread(matrix, partition, 1)]
    settings = {"protocol": "bwz", "lossless": True} if lossless else {}
    result = fit(pieces, partition, 2, eps=0.1, **settings)
    assert Oracle(matrix, 2, centre=True).ratio(result.arrays["components"]) <= 1.1


@pytest.mark.parametrize("unit", [1e-55, 1e-25, 1e20, 1e55])
@pytest.mark.parametrize(
    ("partition", "protocol"),
    [
        *(("rows", p) for p in ("fss", "tsqr", "lanczos")),
        *(("sum", p) for p in ("power", "kvw", "bwz")),
    ],
)
def test_the_unit_of_measurement_does_not_matter(unit, partition, protocol):
    matrix = np.random.default_rng(0).normal(size=(2600, 220)) / np.arange(1, 221)
    pieces = spread(matrix * unit, partition, 1)
    result = fit(pieces, partition, 3, eps=0.1, protocol=protocol)
    oracle = Oracle(matrix, 3, centre=True)
    assert oracle.ratio(result.arrays["components"]) <= 1.1
    assert result.arrays["singular_values"] / unit == pytest.approx(oracle.values[:3], rel=0.15)


def test_shares_that_cancel_past_double_precision_do_not_claim_eps():
    signal = np.random.default_rng(0).normal(size=(600, 80)) * 1000 / np.arange(1, 81)
    pieces = spread(signal.astype(np.int64) + 1_700_000_000_000_000, "sum", 3)
    assert fit(pieces, "sum", 3).run.eps_reached is False


@pytest.mark.parametrize(("partition", "sites"), [("rows", 4), ("rows", 32), ("sum", 4)])
def test_rounding_does_not_reorder_components_that_lie_along_axes(partition, sites):
    matrix = np.random.default_rng(0).normal(size=(3200, 160)) * 0.01
    matrix[:, :16] = np.linalg.qr(matrix[:, :16])[0] * 30 * 0.96 ** np.arange(16)
    result = fit(spread(matrix, partition, sites), partition, 10, centre=False)
    assert Oracle(matrix, 10).ratio(result.arrays["components"]) <= 1.01
    assert result.run.eps_reached
