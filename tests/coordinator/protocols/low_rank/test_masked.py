"""Masked PCA and SVD, against a dense SVD of the pooled matrix."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import thinwire
from tests.support.clusters import cluster_over, dataset_of, handlers_for
from tests.support.masks import guarded_handlers, spectrum
from tests.support.rig import Rig, spec_for
from thinwire.runs.running import execute
from thinwire_common.errors import InputError, LimitError, PeerError
from thinwire_common.v1.low_rank_pb2 import LowRankTask
from thinwire_common.v1.selection_pb2 import SelectionTask
from thinwire_common.wire import handshake
from thinwire_coordinator.coordinator import Coordinator
from thinwire_coordinator.links.transport import InProcessTransport
from thinwire_coordinator.protocols.masked import forms
from thinwire_server.masking.conditions import MaskConditions

pytestmark = pytest.mark.filterwarnings("ignore:without TLS", "ignore:the run is masked")

K = 3
WHOLE = spectrum(400, 48)
PARTITIONS = ["rows", "columns", "sum"]


def deal(whole, partition, sites=3):
    if partition != "sum":
        return np.array_split(whole, sites, axis=partition == "columns")
    owners = np.random.default_rng(1).integers(sites, size=whole.shape)
    return [whole * (owners == site) for site in range(sites)]


def fit(pieces, partition, max_bytes=None, match="same", **fields):
    task = LowRankTask(**{"centre": True, "k": K, "eps": 0.01, "angle": 1} | fields)
    with dataset_of(pieces, partition, match=match) as dataset:
        return execute(dataset, task, 0, max_bytes, masked=True)


def standardised(whole, centre=True, scale=False):
    return (whole - centre * whole.mean(axis=0)) / (whole.std(axis=0, ddof=1) if scale else 1)


def angles(components, matrix):
    vectors = np.linalg.svd(matrix, full_matrices=False)[2][: len(components)]
    cosines = np.vecdot(components, vectors)
    return np.degrees(np.arcsin(np.linalg.norm(components - cosines[:, None] * vectors, axis=1)))


def assert_right(result, whole, degrees=1, centre=True, scale=False):
    matrix, k = standardised(whole, centre, scale), result.run.k
    values = np.linalg.svd(matrix, compute_uv=False)
    assert result.run.masked
    assert angles(result.arrays["components"], matrix).max() < degrees
    np.testing.assert_allclose(result.arrays["singular_values"], values[:k], rtol=2e-3 * degrees)
    spread = max(4 * result.run.residual_spread, 0.011 * result.run.residual)
    assert result.run.residual == pytest.approx(np.sum(values[k:] ** 2), abs=spread)
    offset = np.linalg.norm(result.arrays["mean"] - centre * whole.mean(axis=0))
    assert offset <= 0.01 * np.linalg.norm(whole.std(axis=0))


@pytest.mark.parametrize("partition", PARTITIONS)
@pytest.mark.parametrize("centre", [True, False])
@pytest.mark.parametrize("scale", [False, True])
def test_every_partition_gives_the_pooled_answer(partition, centre, scale):
    whole = WHOLE * (10.0 ** np.linspace(-12, 12, 48) if scale else 1)
    result = fit(deal(whole, partition), partition, centre=centre, scale=scale)
    assert_right(result, whole, centre=centre, scale=scale)


@pytest.mark.parametrize("partition", PARTITIONS)
def test_working_precision(partition):
    assert_right(fit(deal(WHOLE, partition), partition, eps=0, angle=0), WHOLE, degrees=1e-7)


@pytest.mark.parametrize("partition", PARTITIONS)
def test_eps_alone_bounds_the_residual(partition):
    result, matrix = fit(deal(WHOLE, partition), partition, angle=0), standardised(WHOLE)
    components, values = result.arrays["components"], np.linalg.svd(matrix, compute_uv=False)
    assert result.run.protocol == ("lobpcg" if partition == "rows" else "power")
    residual = np.sum((matrix - matrix @ components.T @ components) ** 2)
    assert residual <= 1.01 * np.sum(values[K:] ** 2)


@pytest.mark.parametrize("partition", PARTITIONS)
def test_sixteen_sites(partition):
    assert_right(fit(deal(WHOLE, partition, 16), partition), WHOLE)


@pytest.mark.parametrize("partition", PARTITIONS)
def test_forced_wraps(partition, monkeypatch):
    honest = forms.rounded

    def too_low(forecast, *rest):
        lengths = np.asarray(forecast.lengths) / 50
        return honest(dataclasses.replace(forecast, lengths=lengths, is_flexible=False), *rest)

    monkeypatch.setattr(forms, "rounded", too_low)
    result = fit(deal(WHOLE, partition), partition)
    assert sum(round_.name.count("more bits") for round_ in result.run.rounds) >= 10
    assert_right(result, WHOLE)


@pytest.mark.parametrize("partition", PARTITIONS)
@pytest.mark.parametrize("size", [1e-40, 1, 1e40])
def test_sites_whose_scales_differ_by_1e12(partition, size):
    pieces = [size * own * 1e6**site for site, own in enumerate(deal(WHOLE, partition))]
    whole = (
        sum(pieces) if partition == "sum" else np.concatenate(pieces, int(partition == "columns"))
    )
    assert_right(fit(pieces, partition), whole)


@pytest.mark.parametrize("partition", PARTITIONS)
def test_an_empty_site(partition):
    pieces = deal(WHOLE, partition)
    empty = WHOLE[:, :0] if partition == "columns" else WHOLE[:0]
    assert_right(fit([pieces[0], empty, *pieces[1:]], partition), WHOLE)


@pytest.mark.parametrize("angle", [0, 1])
def test_cancelling_shares(angle):
    noise = 1e6 * np.random.default_rng(2).normal(size=(2, *WHOLE.shape))
    result = fit([WHOLE + noise[0], noise[1] - noise[0], -noise[1]], "sum", angle=angle)
    assert_right(result, WHOLE, degrees=1 if angle else 30)


def test_means_far_from_zero():
    assert_right(fit(deal(WHOLE + 1e9, "rows"), "rows"), WHOLE + 1e9)


def test_a_steep_spectrum_and_a_rank_below_k():
    steep = spectrum(100, 12, decay=0.01)
    assert_right(fit(deal(steep, "rows"), "rows", k=4), steep)
    flat = np.outer(WHOLE[:, 0], WHOLE[0])
    assert fit(deal(flat[:, :4], "rows"), "rows", k=1).run.residual < 1e-20 * np.sum(flat**2)
    values = fit(deal(flat, "rows"), "rows").arrays["singular_values"]
    np.testing.assert_allclose(values / np.linalg.norm(standardised(flat)), [1, 0, 0], atol=1e-9)


@pytest.mark.parametrize("partition", PARTITIONS)
def test_nothing_but_zeros(partition):
    assert not fit(deal(0 * WHOLE, partition), partition).arrays["singular_values"].any()


@pytest.mark.parametrize("partition", PARTITIONS)
@pytest.mark.parametrize(("columns", "k"), [(4, 2), (7, 3), (20, 16), (64, 20)])
def test_a_block_that_nearly_fills_the_space(partition, columns, k):
    whole = spectrum(240, columns, decay=0.9)
    whole[:, -1] = whole[:, 0]
    assert_right(fit(deal(whole, partition), partition, k=k, angle=0.1), whole)


def test_sparse_shards():
    whole = WHOLE * (np.abs(WHOLE) > 1.5)
    assert_right(fit(list(map(sp.csr_array, deal(whole, "rows"))), "rows"), whole)


@pytest.mark.parametrize("match", ["union", "intersection"])
def test_labels_in_any_order_and_some_missing(match):
    frame = pd.DataFrame(WHOLE).add_prefix("c").rename(index="r{}".format)
    pieces = [
        frame / 3,
        frame.iloc[:4:-1, ::-1] / 3,
        frame.iloc[:, 2:].rename(columns=str.upper) / 3,
    ]
    with pytest.warns(UserWarning):
        result = fit(pieces, "sum", match=match)
    whole = sum(own.rename(columns=str.lower).reindex_like(frame).fillna(0) for own in pieces)
    whole = whole if match == "union" else whole.iloc[5:]
    assert_right(result, whole[result.labels["columns"]].to_numpy())


@pytest.mark.parametrize("partition", PARTITIONS)
def test_a_byte_budget_is_kept_or_refused(partition):
    whole = spectrum(400, 300)
    pieces = deal(whole, partition)
    budget = int(0.8 * fit(pieces, partition, angle=0).run.bytes.total)
    result = fit(pieces, partition, budget, angle=0)
    assert result.run.bytes.total <= budget
    with pytest.raises(LimitError, match="too small"):
        fit(pieces, partition, 12_000, angle=0)
    matrix = standardised(whole)
    best = np.sum(np.linalg.svd(matrix, compute_uv=False)[:K] ** 2)
    assert np.sum((matrix @ result.arrays["components"].T) ** 2) > 0.9 * best


@pytest.mark.parametrize("partition", PARTITIONS)
def test_the_estimators_take_one_degree_and_an_earlier_model(partition):
    whole = spectrum(400, 300)  # too wide for a cold run to start from its Gram matrix
    shards = thinwire.Shards(deal(whole, partition), partition)
    first = thinwire.PCA(K, masked=True).fit(shards)
    again = thinwire.PCA(K, masked=True, start=first).fit(shards)
    assert (first.run_.angle, first.run_.angle_reached, again.run_.masked) == (1, True, True)
    assert np.all(np.vecdot(first.components_, again.components_) > 0.999)
    assert again.run_.bytes.total < first.run_.bytes.total
    svd = thinwire.TruncatedSVD(K, masked=True).fit(
        thinwire.Shards(deal(WHOLE, partition), partition)
    )
    np.testing.assert_allclose(svd.explained_variance_, svd.transform(WHOLE).var(axis=0), rtol=0.05)


def test_a_search_for_the_rank_is_masked_throughout():
    model = thinwire.PCA(0.7, masked=True).fit(thinwire.Shards(deal(WHOLE, "rows")))
    names = [round_.name.split(": ")[-1] for round_ in model.run_.rounds]
    assert names.count("open") == names.count("agree keys") > 1


@pytest.mark.parametrize("partition", PARTITIONS)
def test_the_plan_prices_the_masked_run(partition):
    pieces = deal(spectrum(500, 400, decay=0.9), partition)
    plan, run = (fit(pieces, partition, plan_only=only).run for only in (True, False))
    prices = {entry["protocol"]: entry["bytes"] for entry in plan.plans if not entry["objection"]}
    assert set(prices) == ({"lobpcg"} if partition == "rows" else {"lobpcg", "power"})
    assert 0.4 < prices[plan.protocol] / run.bytes.total < 2.5


def test_keys_are_set_up_and_one_site_can_require_masks():
    pieces = deal(WHOLE, "rows")
    handlers = handlers_for(pieces[:2]) + handlers_for(pieces[2:], masks=MaskConditions(True))
    with cluster_over(map(InProcessTransport, handlers)) as cluster:
        report = thinwire.PCA(K).fit(cluster.dataset("data")).run_.to_json()
        with pytest.raises(InputError, match=r"site3 answers only masked runs, and fss cannot"):
            thinwire.PCA(K, protocol="fss").fit(cluster.dataset("data"))
    assert (report["masked"], report["angle"], len(report["notes"])) == (True, 1, 2)
    setup = [entry["name"] for entry in report["rounds"] if entry["setup"]]
    assert setup == ["open", "open", "offer keys", "agree keys"]


@pytest.mark.parametrize("partition", PARTITIONS)
@pytest.mark.parametrize("scale", [False, True])
def test_with_signed_keys_and_so_a_secret_dither(partition, scale):
    """No seed fixes this run, so it is asked for a finer angle than is checked."""
    task = LowRankTask(centre=True, scale=scale, k=K, eps=0.01, angle=0.1)
    with Rig(guarded_handlers(deal(WHOLE, partition))) as rig:
        result = rig.run(spec_for(task, partition, masked=True))
    # No sketch of so few rows gives a sum's scale to a tenth of a degree, and the run says so.
    expected = ["every share was sent"] if scale and partition == "sum" else []
    assert [note.partition(",")[0] for note in result.run.notes] == expected
    assert_right(result, WHOLE, degrees=0.3, scale=scale)


@pytest.mark.parametrize(
    ("task", "sites", "complaint"),
    [
        (LowRankTask(k=2, eps=0.1), 2, "at least 3 sites"),
        (LowRankTask(k=2, eps=0.1, protocol="power"), 3, "power cannot be masked under"),
        (LowRankTask(k=2, eps=0.1, certify=True), 3, "--certify cannot be masked"),
        (LowRankTask(k=2, eps=0.1, lossless=True), 3, "--rounding none cannot be masked"),
        (SelectionTask(css={}).css, 3, "cannot be masked"),
    ],
)
def test_what_cannot_be_masked_is_refused_before_anything_is_sent(task, sites, complaint):
    with Rig(handlers_for(deal(WHOLE, "rows", sites))) as rig:
        with pytest.raises(InputError, match=complaint):
            rig.run(spec_for(task, masked=True))
        assert rig.carried == 0


def test_an_older_coordinator_is_never_given_the_run(monkeypatch):
    monkeypatch.setattr(handshake, "REVISION", handshake.MASKS - 1)
    monkeypatch.setattr(Coordinator, "start", lambda *_: pytest.fail("the run was submitted"))
    with pytest.raises(PeerError, match="coordinator cannot mask"):
        fit(deal(WHOLE, "rows"), "rows")


def test_an_older_server_is_named_after_the_first_round(monkeypatch):
    monkeypatch.setattr(handshake, "REVISION", handshake.MASKS - 1)
    with Rig() as rig:
        with pytest.raises(PeerError, match=r"site1.* too old for masked sums"):
            rig.run(spec_for(LowRankTask(k=2, eps=0.1), masked=True))
        assert rig.round() == 1
