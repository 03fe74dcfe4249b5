"""Rows are paired as their files identify them, and a join says how well it went."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn.compose import ColumnTransformer
from sklearn.decomposition import PCA as ScikitPCA

from thinwire import PCA, InputError, Shards, TruncatedSVD
from thinwire.models.pooling import pooled
from thinwire.runs.cluster import Cluster
from thinwire.runs.running import execute
from thinwire_common.v1.low_rank_pb2 import LowRankTask
from thinwire_coordinator.coordinator import Coordinator
from thinwire_coordinator.links.transport import InProcessTransport, Server
from thinwire_data.readers.load import read_table
from thinwire_data.readers.options import ReadOptions
from thinwire_data.shard import as_dataset
from thinwire_data.table import Table
from thinwire_server.handler import Handler
from thinwire_server.session import Site

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

RNG = np.random.default_rng(0)
T = pd.DataFrame(RNG.normal(size=(40, 1)) * [3, 2, 2, -2] + RNG.normal(size=(40, 4)))
T.columns = list("abcd")
LEFT, RIGHT = ["a", "b"], ["c", "d"]


@pytest.fixture
def saved(tmp_path):
    def save(frames, suffix="csv", index=False, **options):
        paths = [tmp_path / f"{number}.{suffix}" for number in range(len(frames))]
        for frame, path in zip(frames, paths, strict=True):
            frame.to_csv(path, index=index) if suffix == "csv" else frame.to_parquet(path)
        return [read_table(str(path), ReadOptions(**options), unprepared=True) for path in paths]

    return save


def fit(pieces, partition, match="same", **parameters):
    return PCA(2, eps=0, **parameters).fit(Shards(pieces, partition, match=match))


def assert_is_t(model):
    assert model.n_samples_ == 40
    assert all("labels the rows" in note for note in model.run_.notes)
    np.testing.assert_allclose(model.explained_variance_, ScikitPCA(2).fit(T).explained_variance_)


def log_of(keys):
    return (T / 2).assign(key=keys).melt("key")


def row_rounds(model):
    return [round_.name for round_ in model.run_.rounds if "row" in round_.name]


def test_ids_that_parquet_holds_as_a_range(saved):
    table = T.set_axis(pd.RangeIndex(101, 141, name="id"))
    for options in ({}, {"row_id": "id"}):
        assert_is_t(fit(saved([table[LEFT], table[RIGHT][::-1]], "parquet", **options), "columns"))
    with pytest.raises(InputError, match="has row labels and"):
        fit(saved([T[LEFT], T[RIGHT][::-1]], "parquet"), "columns")


def test_an_index_of_two_levels(saved):
    table = T.set_axis(pd.MultiIndex.from_product([list("vwxyz"), range(8)], names=["FID", "IID"]))
    halves = [table[LEFT], table[RIGHT].sort_index(level="IID")]
    parquet, text = saved(halves, "parquet"), saved(halves, index=True, row_id="FID,IID")
    for pieces in (parquet, text, [parquet[0], text[1]], [halves[0], parquet[1]]):
        assert_is_t(fit(pieces, "columns"))


def test_the_named_index_of_a_dask_frame():
    table = T.rename_axis("id")
    pieces = [dd.from_pandas(table[LEFT], 2), table[RIGHT]]
    assert_is_t(fit(pieces, "columns"))


def test_days_in_any_type(saved):
    days, long = pd.date_range("2024-01-01", periods=40), ("key", "variable", "value")
    logs = [log_of(keys) for keys in (days.as_unit("ns"), days.as_unit("us"), days.date)]
    first, *others = *saved(logs, "parquet", long=long), *saved(logs[:1], long=long)
    for other in others:
        assert_is_t(fit([first, other], "sum"))


def test_7_and_7_point_0_are_shown_together(saved):
    keys = np.arange(101, 141)
    logs = saved([log_of(keys), log_of(keys * 1.0)], long=("key", "variable", "value"))
    with pytest.warns(
        UserWarning, match=r"40 of the row .* '(1\d\d)' at site1 and '\1\.0' at site2"
    ):
        model = fit(logs, "sum")
    assert "0 of the 80 row labels are at every site" in model.run_.notes[0]
    notes = []
    pooled(logs, list("abcd"), "sum", "same", notes.append)
    assert "'101' and '101.0'" in notes[1]


def test_a_server_shows_only_the_outline_of_a_label(saved):
    (log,) = saved([log_of(["Eve", "EVE", *range(38)])], long=("key", "variable", "value"))
    other = Table(np.eye(4), "other", list("abcd"), ["eve", *"123"], is_log=True)
    sites = [Site({"data": as_dataset(table)}) for table in (log, other)]
    servers = [Server(f"s{n}", "", InProcessTransport(Handler(s))) for n, s in enumerate(sites)]
    with Cluster(Coordinator(servers, 2)) as cluster:
        notes = " ".join(PCA(1).fit(cluster.dataset("data", "sum")).run_.notes)
    assert "'AAA' and 'Aaa'" in notes and "'aaa' at s1" in notes
    assert "eve" not in notes.lower().replace("every", "")


def test_three_eves_are_three_with_a_note(saved):
    log = pd.DataFrame({"who": ["Eve", "EVE", "\uff25\uff56\uff45"], "what": "tea"})
    (table,) = saved([log], long=("who", "what"))
    assert len(table.rows) == 3
    assert "3 row labels nearly match" in table.notes[0] and "'EVE' and 'Eve'" in table.notes[0]


def test_union_is_not_advised_where_labels_nearly_match():
    upper, lower = (T.rename(index=lambda n, p=prefix: f"{p}{n}") for prefix in ("P-", "p_"))
    for pieces, partition in (
        ([upper[LEFT], lower[RIGHT]], "columns"),
        ([T.rename(columns={"a": "net weight"}), T.rename(columns={"a": "net.weight"})], "rows"),
    ):
        with pytest.raises(InputError, match="nearly match") as refusal:
            fit(pieces, partition)
        assert "union" not in str(refusal.value)


def test_a_join_counts_rows_and_columns_and_clean_labels_cost_no_round():
    model = fit([T[:30].drop(columns="a"), T[5:]], "sum", "union")
    assert model.run_.notes == [
        "3 of the 4 columns are at every site, and all are used: site1 lacks 1",
        "some columns are at one site only, so a component may show little but the site: 'a'",
        "25 of the 40 row labels are at every site, and all are used: "
        "site1 lacks 10, site2 lacks 5",
    ]
    assert row_rounds(model) == ["row labels"]
    cut = fit([T[:30][LEFT], T[5:][RIGHT]], "columns", "intersection")
    assert "25 of the 40 row labels are at every site, and only those are used" in cut.run_.notes[0]


def test_large_logs_are_compared_by_a_sample():
    ids = [[f"{n}{end}" for n in range(6000)] for end in ("", ".0")]
    logs = [Table(RNG.random((6000, 3)), "log", list("abc"), own, is_log=True) for own in ids]
    notes = execute(Shards(logs, "sum"), LowRankTask(k=1, eps=0.5), 0).run.notes
    assert notes[0].startswith("0 of the") and "in a sample" in notes[0]
    assert notes[-1].startswith("at least 1,024 of the row labels nearly match")


@pytest.mark.parametrize("partition", ["columns", "sum"])
def test_rows_are_not_paired_by_position_once_different_ones_are_dropped(saved, partition):
    def without(rows):
        halves = [T[LEFT], T[RIGHT]] if partition == "columns" else [T, T]
        halves = [half.copy() for half in halves]
        for half, row in zip(halves, rows, strict=True):
            half.iloc[row, 0] = np.nan
        return saved(halves, missing="drop-rows")

    assert fit(without([3, 3]), partition).n_samples_ == 39
    with pytest.raises(InputError, match="cannot be paired by position; label them with row_id="):
        fit(without([3, 30]), partition)
    with pytest.raises(InputError, match="cannot be paired by position"):
        pooled(without([3, 30]), list("abcd"), partition, "same", print)


@pytest.mark.parametrize(
    ("ids", "options"),
    [
        (pd.Series([f"p{n}" for n in range(40)], name="id"), {"drop": ("id",)}),
        (pd.Series(range(500, 540), name="patient"), {}),
        (pd.Series([n // 2 for n in range(40)], name=""), {}),
    ],
    ids=["left out", "read as a feature", "an index that repeats"],
)
def test_rows_are_not_paired_by_position_against_their_ids(saved, ids, options):
    table = pd.concat([ids, T], axis=1)
    assert fit(saved([table, table], **options), "sum").n_samples_ == 40
    with pytest.raises(InputError, match="same values in different orders"):
        fit(saved([table, table[::-1]], **options), "sum")


def test_ids_of_each_sites_own_making_get_a_note(saved):
    halves = [T[LEFT].assign(id=range(40)), T[RIGHT].assign(id=range(50, 90))]
    model = fit(saved(halves, drop=("id",)), "columns")
    assert model.run_.notes[0].startswith("rows are paired by position, although 'id'")


def test_sites_that_declare_different_units_get_a_note():
    pieces = [
        Table(T.to_numpy() + 273, "grid", units="K"),
        Table(T.to_numpy(), "grid", units="degC"),
    ]
    assert "'K', 'degC'" in fit(pieces, "rows").run_.notes[0]


@pytest.mark.parametrize("estimator", [PCA, TruncatedSVD])
def test_a_column_that_carries_nearly_everything_gets_a_note(estimator):
    table = T.assign(X=RNG.permutation(40) * 100)
    with pytest.warns(UserWarning, match="column 'X' carries 99% or more .* row_id="):
        estimator(2).fit(Shards([table[:20], table[20:]]))
    assert PCA(2, scale=True).fit(table).run_.notes == estimator(2).fit(T).run_.notes == []


@pytest.mark.parametrize("names", [[0, 1, 2, 3], [10, 5, 7, 2]])
@pytest.mark.parametrize("chosen", [[1, 2, 3], slice(0, 3)])
def test_columns_named_by_integers_in_a_column_transformer(names, chosen):
    ours, theirs = (
        ColumnTransformer([("pca", estimator, chosen)])
        .set_output(transform="pandas")
        .fit(T.set_axis(names, axis=1))
        for estimator in (PCA(2, eps=0), ScikitPCA(2))
    )
    table = T.set_axis(names, axis=1)
    pd.testing.assert_frame_equal(ours.transform(table), theirs.transform(table))
    assert list(ours.get_feature_names_out()) == list(theirs.get_feature_names_out())
