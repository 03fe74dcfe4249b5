"""`auto` takes a cheap route, and one that leaves the shares where they are."""

import numpy as np
import pytest
from sklearn.datasets import load_digits

from tests.support.clusters import bytes_by_rows, run
from tests.support.matrices import Oracle, spread, with_spectrum
from thinwire import ThinwireError
from thinwire_common.v1.low_rank_pb2 import LowRankTask
from thinwire_server.session import Session


def pca(k, eps=0.01, **settings):
    return LowRankTask(centre=True, k=k, eps=eps, **settings)


def at_withholding_sites(pieces, partition, task):
    return run(pieces, partition, task, withholds_raw=True)


def few_people():
    rng = np.random.default_rng(0)
    return with_spectrum(rng, 200, 2000, [150, 120, 90]) + rng.standard_normal((200, 2000))


@pytest.mark.parametrize(
    ("k", "unit", "scale"), [(40, 1, False), (20, 1, False), (30, 1, True), (20, 1 / 16, False)]
)
def test_the_default_is_no_dearer_than_exact(k, unit, scale):
    digits = load_digits().data * unit
    pieces = spread(digits, "columns")
    default, exact = (run(pieces, "columns", pca(k, eps, scale=scale)).run for eps in (0.01, 0))
    assert default.bytes.total <= exact.bytes.total < 3 * bytes_by_rows(pieces)
    oracle = Oracle(digits[:, digits.any(axis=0)], k, centre=True, scale=scale)
    assert exact.singular_values == pytest.approx(oracle.values[:k], rel=1e-10)


def test_scaling_a_sum_costs_far_less_than_shipping_it():
    rng = np.random.default_rng(0)
    matrix = with_spectrum(rng, 4000, 200, np.arange(1, 201) ** -0.7) * rng.uniform(1, 9, 200)
    shares = list(matrix.std() * rng.standard_normal((3, 4000, 200)) / 4)
    result = run([*shares, matrix - sum(shares)], "sum", pca(10, scale=True))
    assert result.run.bytes.total < result.run.shipping_bytes / 5
    assert Oracle(matrix, 10, True, scale=True).ratio(result.arrays["components"]) <= 1.01


@pytest.mark.parametrize("partition", ["rows", "columns", "sum"])
@pytest.mark.parametrize("settings", [{}, {"eps": 0}, {"angle": 1}])
def test_sites_that_withhold_raw_data_still_get_an_answer(partition, settings):
    matrix = with_spectrum(np.random.default_rng(0), 2000, 150, 0.9 ** np.arange(150))
    result = at_withholding_sites(spread(matrix, partition), partition, pca(3, **settings))
    allowed = 1e-9 if settings.get("eps") == 0 else 0.01
    assert Oracle(matrix, 3, centre=True).ratio(result.arrays["components"]) <= 1 + allowed


def test_exact_scaling_of_a_sum_says_that_it_sends_the_shares():
    pieces = spread(np.random.default_rng(0).standard_normal((300, 10)), "sum")
    with pytest.warns(UserWarning, match="every share was sent whole"):
        run(pieces, "sum", pca(2, eps=0, scale=True))


def test_working_precision_on_a_tall_sum_sends_no_share(monkeypatch):
    revealed = []
    monkeypatch.setattr(Session, "reveal", lambda _, what: revealed.append(what))
    matrix = with_spectrum(np.random.default_rng(0), 20_000, 200, 0.8 ** np.arange(200))
    report = run(spread(matrix, "sum"), "sum", pca(3, eps=0)).run
    assert (report.protocol, revealed) == ("lobpcg", [])
    assert report.bytes.up < report.shipping_bytes / 4
    assert report.singular_values == pytest.approx(Oracle(matrix, 3, True).values[:3], rel=1e-10)


@pytest.mark.parametrize("shape", [(200, 2000), (2000, 300)])
def test_coresets_give_way_on_a_flat_spectrum(shape):
    matrix = np.random.default_rng(0).standard_normal(shape)
    result = run(spread(matrix, "rows"), "rows", pca(5))
    assert result.run.protocol == "lobpcg"
    assert Oracle(matrix, 5, centre=True).ratio(result.arrays["components"]) <= 1.01


def test_a_summary_of_nearly_every_row_is_refused_and_auto_avoids_it():
    pieces = spread(few_people(), "rows")
    with pytest.raises(ThinwireError, match="spans nearly every row"):
        at_withholding_sites(pieces, "rows", pca(6, protocol="fss", sketch_size=45, certify=True))
    result = at_withholding_sites(pieces, "rows", pca(6))
    assert Oracle(few_people(), 6, centre=True).ratio(result.arrays["components"]) <= 1.01


def test_a_wide_share_is_factorised_exactly_on_its_short_side():
    matrix = with_spectrum(np.random.default_rng(0), 130, 7000, np.arange(1, 131) ** -1.0)
    result = run([matrix], "rows", pca(3, protocol="fss", certify=True))
    ratio = Oracle(matrix, 3, centre=True).ratio(result.arrays["components"])
    assert ratio - 1e-9 <= result.run.ratio_bound <= 1.01
