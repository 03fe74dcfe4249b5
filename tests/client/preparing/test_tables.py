"""Gaps, categories and functions of the values, against the same done by hand to the whole."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import thinwire
from tests.support.clusters import cluster_over, handlers_for
from tests.support.command import thinwire as command
from tests.support.preparing import assert_is_pca_of, scores_at_sites, served, table
from tests.support.step_oracles import normalised
from thinwire_common.wire import handshake
from thinwire_coordinator.coordinator import Coordinator
from thinwire_coordinator.links.transport import InProcessTransport

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

RNG = np.random.default_rng(0)
COUNTS = RNG.poisson(RNG.gamma(0.5, 2, (30, 1)) * RNG.gamma(2, 1, 8)).astype(float)
COUNTS[3] = 0
GAPPY = np.where(RNG.random(COUNTS.shape) < 0.15, np.nan, COUNTS)
FILLED = np.where(np.isnan(GAPPY), np.nanmean(GAPPY, axis=0), GAPPY)
CLINIC = pd.DataFrame(GAPPY[:, :3] + RNG.normal(size=(30, 3)), columns=["age", "bmi", "depth"])
CLINIC["arm"] = ["b"] * 12 + ["a", "c"] * 9
CLINIC["stage"] = [10, 2] * 15
CLINIC["remark"] = [None] * 12 + ["seen"] * 18
CLINIC_CHOICES = {"missing": "mean", "one_hot": ["arm", "stage"], "numeric_only": True}
ENCODED = pd.get_dummies(CLINIC.drop(columns="remark"), columns=["arm", "stage"], prefix_sep="=")
ENCODED = ENCODED.astype(float).fillna(ENCODED.mean())


def pieces_of(matrix, partition):
    return np.split(matrix, [3, 5], axis=int(partition == "columns"))


def clinics():
    return [table(CLINIC[:12], "one"), table(CLINIC[12:].iloc[:, ::-1], "two")]


@pytest.mark.parametrize("partition", ["rows", "columns"])
def test_each_step_is_fitted_to_what_the_earlier_ones_leave(partition):
    choices = {"missing": "mean", "normalize_rows": 100, "entrywise": "log1p"}
    shards = thinwire.Shards(pieces_of(GAPPY, partition), partition, **choices)
    thinwire.PCA(2, eps=0).fit(shards).save("m.npz")
    model = thinwire.load("m.npz")
    scores = assert_is_pca_of(model, np.log1p(normalised(FILLED)))
    np.testing.assert_allclose(model.transform(GAPPY), scores, atol=1e-8)
    assert np.load("m.npz")["format_version"] == 2


@pytest.mark.parametrize("partition", ["rows", "columns"])
def test_files_are_prepared_again_here_and_at_the_sites(partition, tmp_path):
    pieces, choices = pieces_of(GAPPY, partition), {"missing": "mean", "entrywise": "sqrt"}
    model = thinwire.PCA(2, eps=0).fit(thinwire.Shards(pieces, partition, **choices))
    model.save("m.npz")
    scores = assert_is_pca_of(model, np.sqrt(FILLED))
    for number, piece in enumerate(pieces):
        np.save(f"{number}.npy", piece)
    files = "0.npy", "1.npy", "2.npy", "--partition", partition
    assert command("transform", "m.npz", *files, "--out", "s.csv").status == 0
    np.testing.assert_allclose(pd.read_csv("s.csv").iloc[:, -2:], scores, atol=1e-8)
    found = scores_at_sites(pieces, "m.npz", tmp_path, partition)
    np.testing.assert_allclose(found, scores, atol=1e-8)


def test_sparse_stays_sparse():
    wide = sp.csr_array(([1, 3, np.nan, 2.0], ([0, 0, 1, 2], [0, 5, 5, 9])), shape=(40_000, 70_000))
    choices = {"missing": "mean", "normalize_rows": 1, "entrywise": "sqrt"}
    model = thinwire.TruncatedSVD(1).fit(thinwire.Shards([wide], **choices))
    assert model.singular_values_[0] == pytest.approx(np.sqrt(1 + np.sqrt(0.75)), rel=0.02)


def test_categories_and_text_are_settled_over_all_sites(tmp_path):
    model = thinwire.PCA(2, eps=0, scale=True).fit(thinwire.Shards(clinics(), **CLINIC_CHOICES))
    assert list(model.feature_names_in_) == list(ENCODED)
    assert model.run_.preparation == {
        "numeric_only": True,
        "left_out": ["remark"],
        "one_hot": {"arm": ["a", "b", "c"], "stage": ["2", "10"]},
        "missing": "mean",
        "gaps_filled": CLINIC.iloc[:, :3].isna().sum().sum(),
    }
    scores = assert_is_pca_of(model, (ENCODED / ENCODED.std()).to_numpy(), model.scale_)
    np.testing.assert_allclose(model.transform(CLINIC), scores, atol=1e-8)
    model.save("m.npz")
    np.testing.assert_allclose(scores_at_sites(clinics(), "m.npz", tmp_path), scores, atol=1e-8)
    with pytest.warns(match="does not know the 'arm' of 1 row: 'z'"):
        model.transform(CLINIC[:1].assign(arm="z"))


def test_a_function_leaves_indicators_alone():
    frame = CLINIC[["arm"]].assign(x=COUNTS[:, 0])
    shards = thinwire.Shards([frame], one_hot=["arm"], entrywise="log1p")
    expected = np.column_stack([np.log1p(frame.x), pd.get_dummies(frame.arm)])
    scores = (model := thinwire.PCA(2, eps=0)).fit_transform(shards)
    np.testing.assert_allclose(scores, assert_is_pca_of(model, expected), atol=1e-8)


def test_one_server_serves_runs_with_different_choices():
    with served(clinics()) as cluster:
        with pytest.raises(thinwire.InputError) as refusal:
            thinwire.PCA(1).fit(cluster.dataset("data"))
        for words in ("line", "'arm'", "numeric_only=True", "one_hot=", 'missing="mean"'):
            assert words in str(refusal.value)
        with pytest.raises(thinwire.InputError, match=r"\.csv, (row|line) \d+.*bmi.*missing=.mean"):
            thinwire.PCA(1).fit(cluster.dataset("data", numeric_only=True, one_hot=["arm"]))
        for choices, width in (({"missing": "mean", "numeric_only": True}, 4), (CLINIC_CHOICES, 8)):
            assert thinwire.PCA(1).fit(cluster.dataset("data", **choices)).n_features_in_ == width


def test_a_sites_terms_hold():
    with served(clinics(), withholds_raw=True) as cluster:
        with pytest.raises(thinwire.ThinwireError, match=r"withholds.*the categories of 'arm'"):
            thinwire.PCA(1).fit(cluster.dataset("data", **CLINIC_CHOICES))
        with pytest.raises(thinwire.InputError) as refusal:
            thinwire.PCA(1).fit(cluster.dataset("data"))
        assert "'b'" not in str(refusal.value) and "'seen'" not in str(refusal.value)
    with served(pieces_of(COUNTS, "columns"), withholds_raw=True) as cluster:
        totals = cluster.dataset("data", "columns", normalize_rows=1)
        with pytest.raises(thinwire.ThinwireError, match="the total of each row"):
            thinwire.PCA(1).fit(totals)


@pytest.mark.parametrize("partition", ["rows", "columns"])
def test_what_a_site_lacks_is_a_gap_when_gaps_are_filled(partition):
    whole = pd.DataFrame(COUNTS[:, :4], columns=list("abcd")).rename(index="r{}".format)
    pieces = [whole[:20], whole[20:][["c", "a", "b"]]]
    if partition == "columns":
        pieces = [whole[["a", "b", "c"]], whole[["d"]][19::-1]]
    shards = thinwire.Shards(pieces, partition, match="union", missing="mean")
    thinwire.PCA(2, eps=0).fit(shards).save("m.npz")
    whole.iloc[20:, 3] = whole.d[:20].mean()
    scores = assert_is_pca_of(thinwire.load("m.npz"), whole.to_numpy())
    for number, piece in enumerate(pieces):
        piece.to_csv(f"{number}.csv", index_label="id")
    flags = "--partition", partition, "--match", "union", "--row-id", "id", "--out", "s.csv"
    assert command("transform", "m.npz", "0.csv", "1.csv", *flags).status == 0
    np.testing.assert_allclose(pd.read_csv("s.csv").iloc[:, -2:], scores, atol=1e-8)


def test_a_lacking_row_gets_the_means_of_the_categories_and_an_empty_cell_gets_none():
    left = pd.DataFrame({"s": ["a", "b", "a", None]}, index=list("pqrs"))
    right = pd.DataFrame({"y": [1.0, 5, 2, 9, 4]}, index=list("pqrst"))
    shards = thinwire.Shards([left, right], "columns", match="union", missing="mean", one_hot=["s"])
    whole = np.c_[[1, 0, 1, 0, 0.5], [0, 1, 0, 0, 0.25], right.y]
    assert_is_pca_of(thinwire.PCA(2, eps=0).fit(shards), whole)


def test_a_constant_column_with_gaps_contributes_nothing_under_scale():
    matrix = np.column_stack([np.tile(COUNTS[:, :2], (999, 1)), np.tile([0.1, 0.1, np.nan], 9990)])
    shards = thinwire.Shards(np.split(matrix, [7, 11_111]), missing="mean")
    assert not thinwire.PCA(2, eps=0, scale=True).fit(shards).components_[:, 2].round(9).any()


@pytest.mark.parametrize(
    "make",
    [
        lambda: thinwire.KMeans(2),
        lambda: thinwire.ColumnSubsetSelection(2),
        lambda: thinwire.SeparableNMF(2),
        lambda: thinwire.KernelPCA(2, kernel="rbf"),
        lambda: thinwire.KernelRidge(16),
    ],
)
def test_every_task_prepares_once_and_so_does_its_model(make):
    plain, prepared = make(), make()
    y = [[COUNTS[:, 0]]] if isinstance(plain, thinwire.KernelRidge) else []
    plain.fit(thinwire.Shards([np.sqrt(FILLED)]), *y)
    prepared.fit(thinwire.Shards([GAPPY], missing="mean", entrywise="sqrt"), *y)
    method = "predict" if hasattr(plain, "predict") else "transform"
    expected = getattr(plain, method)(np.sqrt(FILLED))
    prepared.save("m.npz")
    np.testing.assert_allclose(getattr(thinwire.load("m.npz"), method)(GAPPY), expected, atol=1e-5)
    np.save("rows.npy", GAPPY)
    for name in ["transform", "predict"][: 1 + len(y)]:
        assert command(name, "m.npz", "rows.npy", "--out", "s.csv").status == 0
        np.testing.assert_allclose(pd.read_csv("s.csv").squeeze(), expected, atol=1e-5)


@pytest.mark.parametrize("width", [3, 40])
def test_kmeans_with_scale_finds_groups_that_a_loud_column_hides(width):
    groups, rng = np.arange(90) % 2, np.random.default_rng(1)
    rows = groups[:, None] + rng.normal(0, 0.05, (90, width))
    rows[:, 0] = rng.normal(5000, 1000, 90)
    model = thinwire.KMeans(2, scale=True).fit(thinwire.Shards(np.split(rows, [40])))
    model.save("m.npz")
    labels = thinwire.load("m.npz").predict(rows)
    assert len(set(zip(labels, groups, strict=True))) == 2
    centres = np.array([rows[labels == label].mean(axis=0) for label in range(2)])
    assert abs((model.cluster_centers_ - centres) / rows.std(axis=0)).max() < 0.1
    assert np.load("m.npz")["format_version"] == 2


def test_transform_ignores_text_and_gaps_that_the_model_never_used(tmp_path):
    numbers = pd.DataFrame(COUNTS[:, :3], columns=list("abc"))
    model = thinwire.PCA(2).fit(numbers)
    model.save("m.npz")
    assert np.load("m.npz")["format_version"] == 1
    wider = table(pd.concat([CLINIC, numbers], axis=1), "wider")
    assert command("transform", "m.npz", "wider.csv", "--out", "s.csv").status == 0
    np.testing.assert_allclose(pd.read_csv("s.csv"), model.transform(numbers))
    np.testing.assert_allclose(
        scores_at_sites([wider], "m.npz", tmp_path), model.transform(numbers)
    )
    for cell, words in (("high", "not a number"), (None, "line 2")):
        table(numbers.assign(b=cell), "bad")
        done = command("transform", "m.npz", "bad.csv", "--match", "union", "--out", "s.csv")
        assert done.status and words in done.err and "'b'" in done.err
        assert "--one-hot" not in done.err  # which transform does not take


def test_many_text_columns_get_one_message_and_then_the_flags_work():
    frame = pd.concat(
        [CLINIC, pd.DataFrame({f"q{j}": ["no", "yes"] * 15 for j in range(71)})], axis=1
    )
    frame.to_csv("trial.csv", index=False)
    refused = command("pca", "trial.csv", "-k", 2)
    assert (
        refused.status and "73 columns hold text" in refused.err and "--numeric-only" in refused.err
    )
    done = command(
        "pca", "trial.csv", "-k", 2, "--numeric-only", "--missing", "mean", "--one-hot", "arm"
    )
    assert "left out 72 columns of text" in done.err and "'arm' became 3 columns" in done.out


@pytest.mark.parametrize(
    ("choices", "words"),
    [
        ({"entrywise": "sqrt"}, r"site1, row 2, column 1.*is negative"),
        ({"entrywise": "log1p"}, r"site1, row 2, column 1.*is -1 or less"),
        ({"normalize_rows": 1}, r"site1, row 2, column 1.*is negative"),
        ({"entrywise": "huber"}, "huber:C"),
        ({"normalize_rows": 0}, "above 0"),
        ({"one_hot": "arm"}, "a list of column names"),
        ({"one_hot": ["arm"]}, "no column names"),
        ({"area_weights": True}, "needs a grid"),
    ],
)
def test_what_cannot_be_done_is_refused(choices, words):
    with pytest.raises(thinwire.InputError, match=words):
        thinwire.PCA(1).fit(thinwire.Shards([np.array([[1, 2], [-1, 3]])], **choices))


def test_peers_that_would_pass_over_the_choices_are_named(monkeypatch):
    transports = map(InProcessTransport, handlers_for([COUNTS]))
    with cluster_over(transports) as cluster:
        data = cluster.dataset("data", entrywise="sqrt")
        monkeypatch.setattr(handshake, "REVISION", 0)
        with pytest.raises(thinwire.PeerError, match="the coordinator cannot prepare"):
            thinwire.PCA(1).fit(data)
        monkeypatch.setattr(Coordinator, "revision", lambda self: 99)
        with pytest.raises(thinwire.PeerError, match="server site1 cannot prepare"):
            thinwire.PCA(1).fit(data)


def test_an_id_that_is_left_out_still_stops_rows_from_being_paired_wrongly():
    frame = pd.DataFrame(COUNTS[:, :3], columns=list("abc")).assign(id=[f"p{i}" for i in range(30)])
    left, right = frame[["id", "a", "b"]], frame[["id", "c"]]
    model = thinwire.PCA(2, eps=0).fit(thinwire.Shards([left, right], "columns", numeric_only=True))
    assert_is_pca_of(model, COUNTS[:, :3])
    shuffled = [left, right[::-1].reset_index(drop=True)]
    with pytest.raises(thinwire.InputError, match="different orders"):
        model.fit(thinwire.Shards(shuffled, "columns", numeric_only=True))


def test_new_text_is_left_out_though_a_column_that_the_fit_left_out_is_spelled_alike():
    frame = pd.DataFrame(COUNTS).add_prefix("x").assign(n="text")
    model = thinwire.PCA(2).fit(thinwire.Shards([frame[:15], frame[15:]], numeric_only=True))
    np.testing.assert_array_equal(model.transform(frame.assign(N="more")), model.transform(frame))


def test_datasets_that_are_chosen_alike_are_equal():
    with cluster_over(map(InProcessTransport, handlers_for([COUNTS]))) as cluster:
        one, same, other = (cluster.dataset("data", normalize_rows=total) for total in (1, 1, 2))
    assert one == same != other and len({one, same, other}) == 2
