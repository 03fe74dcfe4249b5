"""What sets bwz-sparse apart. Its accuracy is in the conformance suite."""

import json

import numpy as np
import pytest
import scipy.sparse as sp

import thinwire
from tests.support.clusters import cluster_over, handlers_for, run
from tests.support.matrices import Oracle, spread, with_spectrum
from thinwire.runs.running import execute
from thinwire_common.errors import InputError, RefusedError
from thinwire_common.v1.low_rank_pb2 import LowRankTask
from thinwire_coordinator.links.transport import InProcessTransport
from thinwire_server.audit import AuditLog
from thinwire_server.handler import Handler

MATRIX = with_spectrum(np.random.default_rng(0), 600, 80, 0.8 ** np.arange(80)) + 0.05


def task(protocol="bwz-sparse", k=3, eps=0.2, **settings):
    return LowRankTask(k=k, eps=eps, protocol=protocol, **settings)


def documents(d, n=600, words=12):
    """Each has a few words of its topic, and as many from anywhere in the vocabulary."""
    rng = np.random.default_rng(0)
    topics = rng.choice(d, (3, 2 * words), replace=False)[rng.integers(3, size=n)]
    own = rng.permuted(topics, axis=1)[:, :words]
    columns = np.hstack([own, rng.integers(d, size=(n, words))]).ravel()
    rows = np.repeat(np.arange(n), 2 * words)
    return sp.csr_array((rng.integers(1, 6, len(rows)), (rows, columns)), shape=(n, d))


def test_what_goes_up_does_not_grow_with_d():
    def up(protocol, d):
        matrix = documents(d)
        result = run([matrix[:300], matrix[300:]], "rows", task(protocol, lossless=True))
        energies = np.linalg.eigvalsh((matrix @ matrix.T).toarray())
        residual = energies.sum() - np.square(matrix @ result.arrays["components"].T).sum()
        assert residual <= 1.2 * energies[:-3].sum()
        return result.run.bytes.up

    # Naming one of 64 times as many columns takes six more bits, and nothing else changes.
    assert up("bwz-sparse", 64_000) < 1.35 * up("bwz-sparse", 1000)
    assert up("fss", 64_000) > 3 * up("fss", 1000)


def test_the_report_the_notes_and_the_audit_log_count_the_rows(tmp_path):
    logs = [tmp_path / f"{n}.jsonl" for n in range(3)]
    sites = handlers_for(spread(MATRIX, "rows", 3))
    handlers = [Handler(own.site, AuditLog(log)) for own, log in zip(sites, logs, strict=True)]
    with (
        cluster_over(map(InProcessTransport, handlers)) as cluster,
        pytest.warns(UserWarning, match="of the 600 rows left the sites") as told,
    ):
        report = thinwire.PCA(3, eps=0.2, protocol="bwz-sparse").fit(cluster.dataset("data")).run_
    assert str(told[0].message).startswith(f"{report.revealed_rows} of the 600")
    entries = [json.loads(line) for log in logs for line in log.read_text().splitlines()]
    logged = [int(what.split()[0]) for entry in entries for what in entry.get("raw", ())]
    # A picked row that the coordinator did not keep can be drawn, and so leaves twice.
    assert 40 < report.revealed_rows <= sum(logged) <= report.revealed_rows + 6


def test_no_row_leaves_any_site_if_one_withholds_them(tmp_path):
    first, second = spread(MATRIX, "rows", 2)
    willing = Handler(handlers_for([first])[0].site, AuditLog(tmp_path / "log"))
    handlers = [willing, *handlers_for([second], withholds_raw=True)]
    with cluster_over(map(InProcessTransport, handlers)) as cluster:
        with pytest.raises(RefusedError, match="sends real rows, and server site2 withholds"):
            execute(cluster.dataset("data"), task())
        plans = execute(cluster.dataset("data"), task("auto", plan_only=True)).run.plans
    assert "of its rows" not in (tmp_path / "log").read_text()
    assert [p["protocol"] for p in plans if "withholds" in str(p["objection"])] == ["bwz-sparse"]


def test_it_cannot_be_masked():
    with pytest.raises(InputError, match="bwz-sparse cannot be masked"):
        execute(thinwire.Shards(spread(MATRIX, "rows")), task(), masked=True)


@pytest.mark.parametrize("centre", [False, True])
@pytest.mark.parametrize("sparse", [False, True])
def test_scaled_columns_and_an_empty_site(centre, sparse):
    matrix = MATRIX * np.logspace(-3, 3, 80) * (np.random.default_rng(0).random(MATRIX.shape) < 0.1)
    pieces = [*spread(matrix, "rows", 2, sparse=sparse), np.zeros((0, 80))]
    result = run(pieces, "rows", task(centre=centre, scale=True))
    oracle = Oracle(matrix, 3, centre, scale=True)
    assert oracle.ratio(result.arrays["components"]) <= 1.2
    assert result.run.residual == pytest.approx(oracle.residual(result.arrays["components"]), 1e-4)


def test_a_narrow_matrix_gives_up_no_more_rows_than_span_it():
    result = run(spread(MATRIX[:, :10], "rows"), "rows", task(k=2, eps=0.01))
    assert result.run.revealed_rows < 50
    assert Oracle(MATRIX[:, :10], 2).ratio(result.arrays["components"]) <= 1.01


def test_a_matrix_of_zeros():
    result = run([np.zeros((5, 4))] * 2, "rows", task(k=2, centre=True))
    assert (result.run.singular_values, result.run.revealed_rows) == ([0, 0], 0)


def test_too_few_rows_miss():
    matrix = with_spectrum(np.random.default_rng(0), 800, 300, np.r_[[9.0] * 3, [1.0] * 297])
    few, usual = (
        run(spread(matrix, "rows"), "rows", task(eps=0.1, **sizes)).arrays["components"]
        for sizes in ({"sketch_size": 3, "second_sketch_size": 3}, {})
    )
    assert Oracle(matrix, 3).ratio(few) > 1.1 > Oracle(matrix, 3).ratio(usual)
