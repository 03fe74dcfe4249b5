import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import hadamard as sylvester

import thinwire
from tests.support import seeds
from thinwire_common.methods.kernels import hadamard, products, scatter
from thinwire_common.methods.kernels.mixing import mixing_rows, sample
from thinwire_common.v1.kernels_pb2 import Mixing

ROWS = np.random.default_rng(0).standard_normal((12, 5)) / 2
MAPS = [
    thinwire.KarKarnick,
    thinwire.TensorSketch,
    thinwire.CRAFTMaps,
    lambda *args, **params: thinwire.CRAFTMaps(*args, up="kar-karnick", **params),
    lambda *args, **params: thinwire.CRAFTMaps(*args, up="tensorsketch", **params),
]


def kernel_error(make, exact, rows, count):
    """Of the mean of `count` estimates, relative to the kernel."""
    estimates = [(z := make(seed).fit_transform(rows)) @ z.T for seed in range(count)]
    return np.linalg.norm(np.mean(estimates, axis=0) - exact) / np.linalg.norm(exact)


@pytest.mark.parametrize("kind", MAPS)
def test_inner_products_average_to_the_kernel(kind):
    def make(seed):
        return kind(101, degree=3, gamma=0.5, coef0=2.0, random_state=seed)

    exact = (0.5 * ROWS @ ROWS.T + 2) ** 3
    assert kernel_error(make, exact, ROWS, 100) < 0.06


def test_craftmaps_beats_its_up_map_at_the_same_size():
    unit = ROWS / np.linalg.norm(ROWS, axis=1, keepdims=True)

    def error(kind):
        maps = [kind(128, degree=4, unit_rows=True, random_state=seed) for seed in range(15)]
        exact = (unit @ unit.T + 1) ** 4
        return np.median([kernel_error(lambda _, m=m: m, exact, ROWS, 1) for m in maps])

    assert error(MAPS[3]) < 0.8 * error(thinwire.KarKarnick)


def test_complex_signs_vary_less_at_a_high_degree():
    rows = np.abs(ROWS) / np.linalg.norm(ROWS, axis=1, keepdims=True)

    def error(up):
        maps = [thinwire.CRAFTMaps(256, up=up, degree=9, random_state=seed) for seed in range(15)]
        exact = (rows @ rows.T + 1) ** 9
        return np.median([kernel_error(lambda _, m=m: m, exact, rows, 1) for m in maps])

    assert error("complex") < 0.6 * error("kar-karnick")


def test_an_odd_number_of_complex_features_is_unbiased():
    def make(seed):
        return thinwire.CRAFTMaps(3, up_size=3, degree=2, random_state=seed)

    assert kernel_error(make, (ROWS @ ROWS.T + 1) ** 2, ROWS, 1000) < 0.08


@pytest.mark.parametrize("kind", MAPS)
@pytest.mark.parametrize("seed", seeds(2))
def test_features_depend_on_neither_batch_nor_storage(kind, seed, monkeypatch):
    rng = np.random.default_rng(seed)
    rows = rng.integers(-3, 4, (40, 9)) * (rng.random((40, 9)) < 0.3)
    rows[0] = 0
    model = kind(int(rng.integers(1, 70)), degree=3, unit_rows=True, random_state=seed).fit(rows)
    whole = model.transform(rows)
    for entries in (products.TABLE_ENTRIES, 100):  # narrow rows, then as if they were wide
        monkeypatch.setattr(products, "TABLE_ENTRIES", entries)
        for batch in (rows, sp.csr_array(rows), rows[:1], sp.csr_array(rows[:1]), rows[:0]):
            np.testing.assert_allclose(model.transform(batch), whole[: batch.shape[0]], atol=1e-12)


@pytest.mark.parametrize("kind", MAPS)
def test_a_million_sparse_columns_cost_only_those_used(kind):
    rows = sp.csr_array(([1.0, 1.0], ([0, 1], [3, 999_999])), shape=(2, 1_000_000))
    z = kind(2048, degree=2, coef0=0).fit_transform(rows)
    np.testing.assert_allclose(z @ z.T, np.eye(2), atol=0.15)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"degree": 0}, "degree"),
        ({"coef0": -1}, "not semidefinite"),
        ({"gamma": 0}, "gamma must be positive"),
        ({"up_size": 3}, "cannot project 3 features down to 8"),
        ({"up": "fourier"}, "up is one of"),
        ({"degree": 60, "gamma": 1e30}, "values pass 1e\\+60"),
    ],
)
def test_bad_parameters_are_refused(params, message):
    with pytest.raises(thinwire.InputError, match=message):
        thinwire.CRAFTMaps(8, **params).fit_transform(ROWS)


@pytest.mark.parametrize("order", [1, 2, 32, 64, 2048])
def test_the_fast_transform_is_hadamards(order):
    rows = np.random.default_rng(0).standard_normal((3, order))
    np.testing.assert_allclose(hadamard.transform(rows), rows @ sylvester(order), atol=1e-9)


def test_the_srft_is_orthonormal_and_any_rows_can_be_rebuilt():
    mixing = Mixing(name="srft", rows=37, size=37, seed=5)
    whole = mixing_rows(mixing)
    np.testing.assert_allclose(whole.T @ whole, np.eye(37), atol=1e-12)
    np.testing.assert_array_equal(mixing_rows(mixing, 10, 4), whole[10:14])


def test_samples_follow_their_weights():
    firsts = [sample(seed, np.array([1.0, 0, 3]), 1)[0] for seed in range(2000)]
    np.testing.assert_allclose(np.bincount(firsts) / 2000, [0.25, 0, 0.75], atol=0.04)


@pytest.mark.parametrize("seed", seeds(8))
def test_sums_survive_merging_and_the_wire(seed):
    rng = np.random.default_rng(seed)
    rows = rng.standard_normal((rng.integers(1, 30), 12)) * np.logspace(-6, 6, 12) + 1
    rows[:, 3] = 0.1
    cut = rng.integers(len(rows) + 1)
    merged = scatter.Scatter.of(rows[:cut]) + scatter.Scatter.of(rows[cut:])
    received = scatter.decode_scatter(scatter.encode_scatter(merged), 12)
    centred = rows - rows.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0) + 1e-9
    assert np.all(abs(received.gram - centred.T @ centred) <= 1e-6 * np.outer(lengths, lengths))
    np.testing.assert_allclose(received.mean, rows.mean(axis=0))
