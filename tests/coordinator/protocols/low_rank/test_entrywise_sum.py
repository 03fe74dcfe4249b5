"""PCA and SVD of a function of a sum, against a dense SVD of the function of the pooled matrix."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import thinwire
from tests.support import seeds
from tests.support.clusters import cluster_over, dataset_of, handlers_for, run
from tests.support.matrices import Oracle, dealt, purchases, spread
from tests.support.preparing import scores_at_sites
from thinwire.runs.running import execute
from thinwire_common.errors import InputError, RefusedError
from thinwire_common.v1.low_rank_pb2 import LowRankTask
from thinwire_coordinator.links.transport import InProcessTransport
from thinwire_server.audit import AuditLog
from thinwire_server.handler import Handler
from thinwire_server.masking.conditions import MaskConditions

pytestmark = pytest.mark.filterwarnings("ignore:eps = .* is not assured")

FUNCTIONS = {"log1p": np.log1p, "sqrt": np.sqrt, "huber:3": lambda x: np.clip(x, -3, 3)}
TOTALS = purchases(np.random.default_rng(0), 3000, 60)
SHARES = dealt(TOTALS)
LOG = {"entrywise": "log1p"}


def usual(k=3, **settings):
    return LowRankTask(**{"k": k, "eps": 0.01, "accuracy_is_open": True} | settings)


def assert_conforms(shares, function, task, most_rows, is_assured=True):
    total = sum(shares)
    total = total.toarray() if sp.issparse(total) else total
    oracle = Oracle(FUNCTIONS[function](total), task.k, task.centre)
    with dataset_of(shares, "sum", preparation={"entrywise": function}) as data:
        results = [execute(data, task, seed) for seed in seeds(2)]
    ratios = [oracle.ratio(result.arrays["components"]) for result in results]
    misses = [ratio for ratio in ratios if ratio > 1 + results[0].run.eps]
    assert len(misses) <= len(ratios) // 20, misses
    assert all(result.run.eps_reached is is_assured for result in results)
    assert np.median([result.run.revealed_rows for result in results]) <= most_rows
    return results[0], oracle


@pytest.mark.parametrize("centre", [False, True])
@pytest.mark.parametrize("function", FUNCTIONS)
def test_each_function_by_default(function, centre):
    result, oracle = assert_conforms(SHARES, function, usual(centre=centre), 600)
    report, components = result.run, result.arrays["components"]
    assert report.eps == 0.05
    assert abs(report.residual - oracle.residual(components)) <= 4 * report.residual_spread
    assert report.residual_spread < 0.1 * report.residual
    errors = np.abs(report.explained_variance - oracle.values[:3] ** 2 / 2999)
    assert np.all(errors <= 2 * np.array(report.explained_variance_errors))
    assert np.all(oracle.angles(components) <= 2 * np.array(report.component_angles))


def test_the_sum_of_the_functions_would_miss():
    """Small amounts that every site has would count for more than large ones at one site."""
    first, second = (np.kron(np.diag(own), np.ones((500, 5))) for own in ([3, 0], [0, 50]))
    shares = [first, first, first, first + second]
    _, oracle = assert_conforms(shares, "log1p", usual(1), 400)
    assert oracle.ratio(Oracle(sum(map(np.log1p, shares)), 1).components[:1]) > 2


def test_a_finer_eps_takes_more_rows():
    result, _ = assert_conforms(SHARES, "log1p", LowRankTask(k=3, eps=0.01), 2000)
    assert (result.run.eps, result.run.revealed_rows > 700) == (0.01, True)


def rare_kind():
    """Eight rows that are no longer than the others hold the second direction."""
    matrix = np.random.default_rng(0).poisson(400, (6000, 40)) * (np.arange(40) < 20)
    matrix[::750] = matrix[::750, ::-1]
    return dealt(matrix)


def one_huge_site():
    huge = np.zeros_like(TOTALS)
    huge[:2] = 10**12 * TOTALS[:2]
    return [huge, *SHARES]


def mostly_empty_rows():
    return spread((TOTALS + 5) * (np.arange(3000) % 3 == 0)[:, None], "sum", sparse=True)


def wide_and_sparse():
    rng = np.random.default_rng(0)
    matrix = purchases(rng, 900, 600) * (rng.random(600) < 0.5) // 3
    return list(map(sp.csr_array, dealt(matrix)))


@pytest.mark.parametrize("centre", [False, True])
@pytest.mark.parametrize("make", [rare_kind, one_huge_site, mostly_empty_rows, wide_and_sparse])
def test_hard_sums(make, centre):
    task = usual(2 if make is rare_kind else 4, centre=centre)
    has_small_tail = make in (rare_kind, mostly_empty_rows)  # right, but no sample can tell
    assert_conforms(make(), "sqrt", task, 700, is_assured=not has_small_tail)


@pytest.mark.parametrize("size", [20, 200])
def test_rows_that_stand_out_in_no_share_leave_eps_in_doubt(size):
    rng = np.random.default_rng(0)
    totals = rng.poisson(rng.gamma(5, size, (4000, 1)) * np.ones(30)) * 1.0
    totals[:6, :15] = 0
    first = totals * (rng.random(totals.shape) < 0.5)
    shares, oracle = [first, totals - first], Oracle(np.log1p(totals), 2, centre=True)
    report = run(shares, "sum", usual(2, centre=True), preparation=LOG).run
    errors = np.abs(report.explained_variance - oracle.values[:2] ** 2 / 3999)
    assert report.eps_reached is False and report.revealed_rows < 1000
    assert np.all(errors <= report.explained_variance_errors)
    assert "--eps 0.002 ends it" in report.notes[1]
    advised = run(shares, "sum", LowRankTask(k=2, eps=0.002, centre=True), preparation=LOG)
    assert advised.run.eps_reached and oracle.ratio(advised.arrays["components"]) < 1.002


def test_a_search_for_k_is_refused_before_a_row_leaves(tmp_path):
    with audited(tmp_path) as cluster:
        for model, data in (
            (thinwire.PCA(0.5), cluster.dataset("data", "sum", **LOG)),
            (thinwire.TruncatedSVD(0.5, protocol="bwz-sparse"), cluster.dataset("data")),
        ):
            with pytest.raises(InputError, match="cannot be a fraction here"):
                model.fit(data)
    assert not any(rows_in(log) for log in tmp_path.iterdir())


def test_clipping_takes_signed_shares_unless_they_cancel():
    signs = np.where(np.arange(60) % 2, 1, -1)
    assert_conforms([*(signs * SHARES), -signs * (SHARES[0] // 2)], "huber:3", usual(), 600)
    noise = 100 * np.random.default_rng(0).standard_normal(TOTALS.shape)
    with pytest.raises(InputError, match="shares that largely cancel"):
        run([TOTALS / 9 + noise, -noise], "sum", usual(), preparation={"entrywise": "huber:3"})


@pytest.mark.parametrize("function", ["log1p", "sqrt"])
def test_a_negative_share_is_refused_by_its_place(function):
    returns = np.zeros(TOTALS.shape)
    returns[6, 1] = -0.5
    with pytest.raises(InputError, match=r"site2, row 7, column 2.*is negative"):
        run([TOTALS, returns], "sum", usual(), preparation={"entrywise": function})


def test_a_small_table_is_read_whole_matched_by_label_and_normalised_first():
    frames = [pd.DataFrame(s[:40], [f"c{n}" for n in range(40)]).add_prefix("p") for s in SHARES]
    frames[1] = frames[1].iloc[::-1, ::-1]
    totals = TOTALS[:40].sum(axis=1, keepdims=True).clip(1)
    whole = np.log1p(100 * TOTALS[:40] / totals)
    data = thinwire.Shards(frames, partition="sum", normalize_rows=100, **LOG)
    model = thinwire.PCA(3, eps=1e-9)
    with pytest.warns(UserWarning, match="40 of the 40 rows left the sites"):
        model.fit(data)
    scores = model.transform(sum(frames)[frames[0].columns].loc[frames[0].index])
    assert model.run_.estimates == []
    np.testing.assert_allclose(model.singular_values_, Oracle(whole, 3, True).values[:3], 1e-7)
    np.testing.assert_allclose(model.mean_, whole.mean(axis=0), atol=1e-5)
    np.testing.assert_allclose(scores, (whole - model.mean_) @ model.components_.T, atol=1e-9)


def test_the_svds_variances_are_about_the_mean():
    with pytest.warns(UserWarning, match="one by one, give a smaller eps.*such as 0.009"):
        model = thinwire.TruncatedSVD(2).fit(thinwire.Shards(SHARES, partition="sum", **LOG))
    expected = np.var(np.log1p(TOTALS) @ model.components_.T, axis=0)
    np.testing.assert_allclose(model.explained_variance_, expected, rtol=0.25)


@pytest.mark.parametrize("centre", [False, True])
def test_a_sum_of_zeros(centre):
    report = run([np.zeros((5, 4))] * 2, "sum", usual(2, centre=centre), preparation=LOG).run
    assert (report.singular_values, report.revealed_rows) == ([0, 0], 0)


def test_a_byte_budget_is_kept_and_its_cost_is_told():
    task = LowRankTask(k=3, eps=0.002, centre=True)
    report = run(SHARES, "sum", task, max_bytes=60_000, preparation=LOG).run
    assert report.bytes.total <= 60_000
    assert report.eps_reached is False


def audited(folder, **last_terms):
    sites = [*handlers_for(SHARES[:3]), *handlers_for(SHARES[3:], **last_terms)]
    handlers = [Handler(own.site, AuditLog(folder / str(n))) for n, own in enumerate(sites)]
    return cluster_over(map(InProcessTransport, handlers))


def rows_in(log):
    said = (
        what for line in log.read_text().splitlines() for what in json.loads(line).get("raw", ())
    )
    return sum(int(what.split()[0]) for what in said if what.endswith("of its rows"))


def test_each_sites_audit_log_counts_the_reported_rows(tmp_path):
    with audited(tmp_path) as cluster:
        report = execute(cluster.dataset("data", "sum", **LOG), usual()).run
    assert [rows_in(tmp_path / str(n)) for n in range(4)] == [report.revealed_rows] * 4
    assert report.notes[0].startswith(f"{report.revealed_rows} of the 3,000 rows left the sites")


@pytest.mark.parametrize(
    ("terms", "error", "complaint"),
    [
        ({"withholds_raw": True}, RefusedError, "sends real rows, and server site4 withholds"),
        (
            {"masks": MaskConditions(are_required=True)},
            InputError,
            "site4 answers only masked runs.*sends real rows",
        ),
    ],
)
def test_one_sites_terms_keep_every_sites_rows_at_home(terms, error, complaint, tmp_path):
    with audited(tmp_path, **terms) as cluster, pytest.raises(error, match=complaint):
        execute(cluster.dataset("data", "sum", **LOG), usual())
    assert not any(rows_in(log) for log in tmp_path.iterdir())


@pytest.mark.parametrize(
    ("model", "complaint"),
    [
        (thinwire.PCA(2, eps=0), "every row"),
        (thinwire.PCA(2, angle=1), "bounds no angle"),
        (thinwire.PCA(2, scale=True), "rare column"),
        (thinwire.PCA(2, protocol="power"), "protocol of its own"),
        (thinwire.PCA(2, masked=True), "sends real rows"),
        (thinwire.SPSDSketch(2), "Only plain pca and svd"),
    ],
)
def test_what_a_sample_cannot_give_is_refused(model, complaint):
    with pytest.raises(InputError, match=complaint):
        model.fit(thinwire.Shards(SHARES, partition="sum", **LOG))


def test_no_site_scores_its_share_with_such_a_model(tmp_path):
    model = thinwire.PCA(2, eps=0.2).fit(thinwire.Shards(SHARES, partition="sum", **LOG))
    model.save(tmp_path / "m.npz")
    with pytest.raises(InputError, match="needs whole rows"):
        scores_at_sites(SHARES, tmp_path / "m.npz", tmp_path, "sum")
