"""Columns and rows are matched across sites by label. pandas does the pooling for the oracle."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.clusters import dataset_of
from tests.support.matrices import Oracle
from thinwire import PCA, InputError, Shards, TruncatedSVD
from thinwire.runs.running import execute
from thinwire_common.v1.low_rank_pb2 import LowRankTask
from thinwire_data.table import Table

RNG = np.random.default_rng(0)
IDS = [f"r{number}" for number in range(20)]
DATA = pd.DataFrame(RNG.integers(-9, 30, (20, 4)), IDS, ["Age", "Café", "net weight", "x"])


def assert_is_pca_of(whole, pieces, partition="rows", match="same"):
    model = PCA(eps=0).fit(Shards(pieces, partition, match=match))
    assert sorted(model.feature_names_in_) == sorted(whole.columns)
    assert model.n_samples_ == len(whole)
    whole = whole[model.feature_names_in_].astype(float)
    covariance = model.components_.T * model.explained_variance_ @ model.components_
    np.testing.assert_allclose(covariance, whole.cov(), atol=1e-7)
    np.testing.assert_allclose(model.mean_, whole.mean(), atol=1e-9)
    return model


def log_of(frame):
    matrix = sp.csr_array(frame.to_numpy())
    return Table(matrix, "log", list(frame.columns), list(frame.index), is_log=True)


def added(frames):
    return pd.concat(frames).fillna(0).groupby(level=0).sum()


def test_columns_match_in_any_order_case_spacing_and_unicode_form():
    other = DATA[9:].set_axis(["AGE", "cafe\u0301", " Net  Weight", "X"], axis=1).iloc[:, ::-1]
    model = assert_is_pca_of(DATA, [DATA[:9], other])
    assert list(model.feature_names_in_) == list(DATA.columns)


def test_case_tells_columns_apart_where_a_site_relies_on_it():
    data = DATA.set_axis(["t", "T", "a", "b"], axis=1)
    assert_is_pca_of(data, [data[:9], data[9:][["T", "b", "t", "a"]]])


def test_other_columns_still_match_whatever_their_case_there():
    data = DATA.set_axis(["t", "T", "age", "b"], axis=1)
    assert_is_pca_of(data, [data[:9], data[9:].rename(columns={"age": "AGE"})], match="union")


@pytest.mark.parametrize("partition", ["rows", "sum"])
def test_different_columns_are_refused_with_the_difference(partition):
    with pytest.raises(InputError, match=r"site1 has 'x'.*site2 has 'y'.*match=.union"):
        PCA(1).fit(Shards([DATA, DATA.rename(columns={"x": "y"})], partition))


def test_union_and_intersection_of_columns():
    pieces = [DATA[:9].drop(columns="Age"), DATA[9:].drop(columns="x")]
    assert_is_pca_of(pd.concat(pieces).fillna(0), pieces, match="union")
    assert_is_pca_of(pd.concat(pieces, join="inner"), pieces, match="intersection")


@pytest.mark.parametrize("partition", ["sum", "columns"])
def test_rows_match_by_label(partition):
    def check(first, second, match):
        rows = first.index.union(second.index) if match == "union" else None
        rows = first.index.intersection(second.index) if rows is None else rows
        assert_is_pca_of(added([first, second]).loc[rows], [first, second], partition, match)

    first, second = (DATA, DATA**2) if partition == "sum" else (DATA.iloc[:, :1], DATA.iloc[:, 1:])
    check(first, second[::-1], "same")
    check(first[:15], second[4:][::-1], "union")
    check(first[:15], second[4:][::-1], "intersection")
    with pytest.raises(InputError, match=r"site2 lacks 4 of the 20 row labels"):
        PCA(1).fit(Shards([first, second[4:]], partition))


@settings(max_examples=12)
@given(st.integers(0, 1 << 30), st.sampled_from(["rows", "sum"]))
def test_logs_with_their_own_products_and_customers(seed, partition):
    rng = np.random.default_rng(seed)
    products, customers = ["7", "007", "tea", "Tea", "10", "9"], ["1", "01", "a", "A", *IDS[:6]]

    def shop():
        rows, columns = (
            rng.permutation(labels)[: rng.integers(2, len(labels))].tolist()
            for labels in (customers, products)
        )
        return pd.DataFrame(rng.integers(-2, 9, (len(rows), len(columns))), rows, columns)

    shops = [shop() for _ in range(3)]
    whole = added(shops) if partition == "sum" else pd.concat(shops).fillna(0)
    model = assert_is_pca_of(whole, map(log_of, shops), partition)
    turned = PCA(1).fit(Shards(map(log_of, shops[::-1]), partition))
    assert list(turned.feature_names_in_) == list(model.feature_names_in_)


def test_ids_that_became_floats_still_match():
    data = DATA.set_axis(range(100, 120))
    assert_is_pca_of(2 * data, [data, data.set_axis(data.index * 1.0)], "sum", "union")


def test_logs_side_by_side_may_know_different_customers():
    pieces = [DATA.iloc[:15, :2], DATA.iloc[3:, 2:]]
    assert_is_pca_of(added(pieces), map(log_of, pieces), "columns")


def test_the_intersection_of_logs_keeps_shared_products_and_every_customer():
    pieces = [DATA.iloc[:15, :3], DATA.iloc[3:, 1:]]
    assert_is_pca_of(added(pieces).iloc[:, 1:3], map(log_of, pieces), "sum", "intersection")


def test_a_log_beside_a_wide_table_may_lack_what_the_table_has():
    log = DATA.iloc[3:9, 1:]
    assert_is_pca_of(added([DATA, log]), [DATA, log_of(log)], "sum")
    assert_is_pca_of(added([DATA, log]), [log_of(log), DATA], "sum")
    with pytest.raises(InputError, match="'Age'"):
        PCA(1).fit(Shards([log_of(DATA), DATA.iloc[:, 1:]]))


@pytest.mark.parametrize("partition", ["rows", "sum"])
@pytest.mark.parametrize("empty", [DATA[:0], DATA.iloc[:0, :0], np.zeros((0, 4))])
def test_an_empty_site_changes_nothing(empty, partition):
    assert_is_pca_of(DATA, [empty, DATA], partition)


def test_a_site_with_columns_and_no_rows_cannot_stand_beside_full_ones():
    pieces = [DATA.iloc[:, :2], DATA.iloc[:0, 2:]]
    with pytest.raises(InputError, match="site2"):
        PCA(1).fit(Shards(pieces, "columns"))
    assert_is_pca_of(added(pieces), pieces, "columns", "union")


@pytest.mark.parametrize(
    ("pieces", "partition", "match", "message"),
    [
        (
            [DATA, DATA.to_numpy()],
            "rows",
            "same",
            "site1 has column names and server site2 has none",
        ),
        ([DATA, DATA[["x", "x", "Age"]]], "rows", "union", "site2 has two columns named 'x'"),
        ([DATA[["x"]], DATA[["Age"]]], "rows", "intersection", "no column in common"),
        ([DATA[:5], DATA[5:]], "sum", "intersection", "no row label in common"),
        ([DATA, DATA.iloc[[0, 1, 0]]], "sum", "union", "'r0' appears twice"),
        ([DATA, DATA[["x"]]], "columns", "same", "'x' is at site1 and site2"),
        ([DATA, DATA[["x"]].rename(columns=str.upper)], "columns", "same", "at site1 and site2"),
        ([np.ones((3, 2)), np.ones((3, 4))], "rows", "union", "site2 has 4 columns"),
        ([np.ones((3, 2)), np.ones((4, 2))], "sum", "same", "site2 has 4 rows"),
    ],
)
def test_what_cannot_be_matched_is_refused(pieces, partition, match, message):
    with pytest.raises(InputError, match=message):
        PCA(1).fit(Shards(pieces, partition, match=match))


def test_a_large_sum_of_logs_is_sketched_without_matching_its_rows():
    n, rng = 40_000, np.random.default_rng(1)
    tastes = rng.poisson(2, (n, 3)) @ rng.poisson(1, (3, 12)) + rng.poisson(1, (n, 12))
    whole = pd.DataFrame(tastes, [f"c{i}" for i in range(n)], [f"p{j}" for j in range(12)])
    shared = whole[15_000:25_000] // 2
    shops = [whole[:25_000].sub(shared, fill_value=0), pd.concat([whole[25_000:], shared])]
    with dataset_of(map(log_of, shops), "sum") as dataset:
        result = execute(dataset, LowRankTask(k=3, eps=0.01))
        matched = TruncatedSVD(3).fit(dataset)
    matrix = whole[result.labels["columns"]].to_numpy(float)
    assert Oracle(matrix, 3, centre=False).ratio(result.arrays["components"]) <= 1.01
    assert "shape" in result.run.estimates and result.run.shape[0] == pytest.approx(n, rel=0.06)
    assert matched.n_samples_ == n and result.run.bytes.setup < matched.run_.bytes.setup / 3


def test_labels_cross_the_wire_once():
    labels = [f"{value:x}" for value in RNG.integers(1 << 60, size=300)]
    frame = pd.DataFrame(RNG.integers(9, size=(300, 300)), labels, labels)
    with dataset_of([log_of(frame[:200]), log_of(frame.iloc[100:, 50:])], "sum") as dataset:
        first, second = (PCA(1, eps=0.5).fit(dataset) for _ in range(2))
    np.testing.assert_array_equal(first.components_, second.components_)
    for model, is_sent in ((first, True), (second, False)):
        sent = sum(round_.up for round_ in model.run_.rounds if round_.name.endswith("labels"))
        assert sent > 8000 if is_sent else sent == 0
