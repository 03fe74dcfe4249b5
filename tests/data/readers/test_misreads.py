"""Files that are easily misread in silence, and ordinary ones that are easily refused."""

import json
from decimal import Decimal

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse as sp

from thinwire_data.readers.load import read_table
from thinwire_data.readers.stream import row_blocks

RNG = np.random.default_rng(0)
T = pd.DataFrame(RNG.normal(size=(40, 1)) * [3, 2, 1, -2] + RNG.normal(size=(40, 4)))
T.columns = list("abcd")


@pytest.mark.parametrize("name", ["a.parquet", "a.npy", "a.h5", "wide.npy"])
def test_a_code_for_missing_is_found_in_single_precision(site, name):
    values, path = T.to_numpy(np.float32).copy(), site.folder / name
    values[7, 2] = -999.9
    if name.endswith("parquet"):
        pd.DataFrame(values, columns=T.columns).astype({"a": "f8"}).to_parquet(path)
    elif name.endswith("h5"):
        with h5py.File(path, "w") as file:
            file["x"] = values
    else:
        np.save(path, values.astype("f8") if name == "wide.npy" else values)
    table = site.open(name, "--missing-words=-999.9 --missing drop-rows")
    assert site.values(table) == np.delete(values, 7, axis=0).tolist()


def test_a_code_for_missing_is_found_among_decimals(site):
    values = [Decimal("-99.99"), Decimal("1.10"), None]
    pq.write_table(pa.table({"a": values}), site.folder / "a.parquet")
    assert site.values(site.open("a.parquet", "--missing-words=-99.99 --missing drop-rows")) == [
        [1.1]
    ]


@pytest.mark.parametrize("frequency", ["D", "M", "Y"])
def test_periods_are_labelled_as_pandas_shows_them(site, frequency):
    periods = pd.period_range("2024-01-30", periods=40, freq=frequency, name="when")
    T.set_axis(periods).to_parquet(site.folder / "a.parquet")
    assert site.open("a.parquet").rows == list(map(str, periods))


def commit(site, version, *actions):
    lines = "".join(json.dumps(action) + "\n" for action in actions)
    site.write(lines, f"lake/_delta_log/{version:020}.json")


def test_a_delta_table_gives_its_live_rows(site):
    commit(site, 0, {"metaData": {"configuration": {}}}, {"add": {"path": "old.parquet"}})
    commit(site, 1, {"add": {"path": "new%20one.parquet"}}, {"remove": {"path": "old.parquet"}})
    for name, rows in (("old", 100), ("new one", 50), ("uncommitted", 5)):
        pq.write_table(pa.table({"a": range(rows)}), site.folder / f"lake/{name}.parquet")
    for location in ("lake", "lake/*.parquet", "."):
        assert site.open(location).matrix.shape == (50, 1)
    commit(site, 2, {"add": {"path": "new%20one.parquet", "deletionVector": {"cardinality": 3}}})
    assert "deletion vectors" in site.refusal(None, name="lake")
    (site.folder / f"lake/_delta_log/{0:020}.json").unlink()
    assert "does not reach back" in site.refusal(None, name="lake")


@pytest.mark.parametrize(
    ("mark", "word"), [("metadata/v1.metadata.json", "Iceberg"), (".hoodie/x.commit", "Hudi")]
)
def test_other_tables_that_keep_old_files_are_refused(site, mark, word):
    site.write("{}", f"lake/{mark}")
    T.to_parquet(site.write("", "lake/data/a.parquet"))
    for location in ("lake", "lake/data"):
        assert word in site.refusal(None, name=location)


@pytest.mark.parametrize(
    ("kind", "body", "expected"),
    [
        ("array real symmetric", "3 3\n1\n2\n3\n", "lists 3 of the 6 values"),
        ("array real skew-symmetric", "3 3\n1\n2\n", "lists 2 of the 3 values"),
        ("array real general", "2 2\n1\n2\n3\n", "not valid Matrix Market"),
        ("coordinate real symmetric", "2 2 2\n2 1 5\n1 2 5\n", "both (2, 1) and (1, 2)"),
        ("coordinate pattern symmetric", "2 2 3\n1 1\n1 2\n2 1\n", "both (2, 1) and (1, 2)"),
        ("coordinate real skew-symmetric", "2 2 1\n1 1 5\n", "diagonal"),
        ("array real symmetric", "2 2\n1\n2\n3\n", [[1, 2], [2, 3]]),
        ("coordinate real symmetric", "% note\n2 2 2\n1 1 1\n1 2 5\n", [[1, 5], [5, 0]]),
    ],
)
def test_a_symmetric_matrix_lists_one_whole_triangle(site, kind, body, expected):
    text = f"%%MatrixMarket matrix {kind}\n{body}"
    if isinstance(expected, str):
        assert expected in site.refusal(text, name="a.mtx")
    else:
        assert site.values(site.read(text, name="a.mtx")) == expected


@pytest.mark.parametrize(
    "names",
    [
        np.round(3999.64 - 1.9285 * np.arange(4), 2),
        np.round(3999.64 - 1.9285 * np.arange(50), 2),
        [443, 490.5, 560, 842],
        np.round(np.geomspace(0.01, 0.9, 12), 3),
        np.round(np.linspace(-0.5, 0.9, 30), 4),
    ],
)
def test_an_instruments_axis_is_not_read_as_a_row(site, names):
    spectra = pd.DataFrame(RNG.random((40, len(names))), columns=names)
    assert "--header or --no-header" in site.refusal(spectra.to_csv(index=False))
    assert site.open("site.csv", "--header").matrix.shape == spectra.shape
    assert site.read(spectra.to_csv(index=False, header=False)).matrix.shape == spectra.shape


@pytest.mark.parametrize(
    ("name", "ids"),
    [
        ("X", range(1, 41)),
        ("...1", range(41, 81)),
        ("visit", range(40)),
        ("PID", RNG.permutation(90000)[:40]),
        ("patient", RNG.permutation(90000)[:40]),
    ],
)
def test_a_column_of_ids_gets_a_note(site, name, ids):
    text = pd.concat([pd.DataFrame({name: ids}), T], axis=1).to_csv(index=False)
    (note,) = site.read(text).notes
    assert repr(name) in note and "--row-id" in note
    assert site.read(text, f"--row-id {name}").notes == []


def test_features_get_no_such_note_but_a_total_does(site):
    assert site.read(T.rename(columns={"a": "X", "b": "lipid"}).to_csv(index=False)).notes == []
    (note,) = site.read(T.assign(Total=T.sum(axis=1)).to_csv(index=False)).notes
    assert "'Total' is the sum of the others" in note


def test_a_total_is_seen_though_rows_are_dropped(site):
    text = "id,a,b\nx,1,2\ny,,4\nz,3,5\nw,1,1\nTotal,5,12\n"
    assert "the last row is the total" in site.refusal(text, "--row-id id --missing drop-rows")


def test_names_that_differ_in_case_are_two_columns(site):
    site.write("Dl,dl,x\n1,2,3\n", "flies/1.csv")
    site.write("X,dl,Dl\n6,5,4\n", "flies/2.csv")
    table = site.open("flies")
    assert (table.columns, site.values(table)) == (["Dl", "dl", "x"], [[1, 2, 3], [4, 5, 6]])
    assert site.values(site.open("flies", "--columns dl")) == [[2], [5]]


def test_each_event_counts_one(site):
    text = "user,page\nann,home\nbob,shop\nann,home\n"
    pd.read_csv(site.write(text)).to_parquet(site.folder / "a.parquet")
    bare = site.write(text.split("\n", 1)[1], "bare.csv").name
    for name, flags in (
        ("site.csv", "--long user,page"),
        ("a.parquet", "--long user,page"),
        (bare, "--long 1,2 --no-header"),
    ):
        table = site.open(name, flags)
        assert (table.rows, site.values(table)) == (["ann", "bob"], [[2, 0], [0, 1]])
    assert "--header or --no-header" in site.refusal(None, "--long 1,2", bare)


@pytest.mark.parametrize("kind", [pa.list_(pa.float32()), pa.list_(pa.float32(), 3)])
def test_lists_of_equal_length_are_columns(site, kind):
    vectors = pa.array([[1, 2, 3], [4, 5, 6], [7, None, 9]], kind)
    pq.write_table(pa.table({"v": vectors, "id": list("xyz")}), site.folder / "a.parquet")
    for flags in ("--row-id id", "--row-id 2 --columns v"):
        table = site.open("a.parquet", f"{flags} --missing drop-rows")
        assert (table.columns, table.rows) == (["v[0]", "v[1]", "v[2]"], ["x", "y"])
        assert site.values(table) == [[1, 2, 3], [4, 5, 6]]


def test_lists_that_are_missing_or_uneven(site):
    pq.write_table(pa.table({"v": [None, [1, 2], None, [3, 4]]}), site.folder / "a.parquet")
    assert site.values(site.open("a.parquet", "--missing zero")) == [[0, 0], [1, 2], [0, 0], [3, 4]]
    pq.write_table(pa.table({"v": [[1, 2], [3]], "b": [5, 6]}), site.folder / "a.parquet")
    assert "row 2: the list in 'v' has 1 entries" in site.refusal(None, name="a.parquet")
    assert site.values(site.open("a.parquet", "--drop v")) == [[5], [6]]


def test_a_hive_folders_key_is_a_column_when_it_is_named(site):
    log = pd.DataFrame({"shop": ["a/b", "c", "c"], "item": ["x", "x", "y"], "sold": [1, 2, 3]})
    log.assign(year=[1, 2, 2]).to_parquet(site.folder / "log", partition_cols=["shop", "year"])
    for shop, part in log[1:].groupby("shop"):
        site.write(part.drop(columns="shop").to_csv(index=False), f"text/shop={shop}/a.csv")
    table = site.open("log", "--long shop,item,sold")
    assert (table.rows, site.values(table)) == (["a/b", "c"], [[1, 0], [2, 3]])
    assert site.values(site.open("text", "--long shop,item,sold")) == [[2, 3]]
    table = site.open("log", "--row-id shop,item --columns year,sold")
    assert (table.rows, site.values(table)) == (["a/b,x", "c,x", "c,y"], [[1, 1], [2, 2], [2, 3]])
    assert site.open("log", "--drop item").columns == ["sold"]


def test_several_columns_label_the_rows(site):
    table = site.read('FID,IID,a\n"f,1",2,5\nf,"1,2",6\n', "--row-id FID,IID")
    assert (table.rows, table.columns) == (['"f,1",2', 'f,"1,2"'], ["a"])
    assert site.read('"Smith, J",a\nx,1\n', "--row-id 'Smith, J'").rows == ["x"]
    assert "'f,1' occurs twice" in site.refusal("F,I,a\nf,1,5\nf,1,6\n", "--row-id F,I")


@pytest.mark.parametrize("corner", ["gene", ""])
def test_transpose(site, corner):
    site.write(f"{corner},s1,s2\ng1,1,2\ng2,3,\ng3,5,6\n", "runs/1.csv")
    site.write(f"{corner},s3\ng3,9\ng2,8\ng1,7\n", "runs/2.csv")
    refusal = site.refusal(None, "--transpose", "runs")
    assert "1.csv, data column 2, data row 2 ('g2'): the value is missing" in refusal
    options = site.options("--transpose --missing drop-rows --target g3")
    location = str(site.folder / "runs")
    for table in (read_table(location, options), *row_blocks(location, options, 9)):
        assert (table.rows, table.columns, table.target) == (["s1", "s3"], ["g1", "g2"], ["5", "9"])
        assert site.values(table) == [[1, 3], [7, 8]]


def test_transpose_keeps_a_sparse_matrix_sparse(site):
    sp.save_npz(site.folder / "a.npz", sp.csr_array([[1, 0, 2], [0, 3, 0]]))
    table = site.open("a.npz", "--transpose")
    assert sp.issparse(table.matrix) and site.values(table) == [[1, 0], [0, 3], [2, 0]]
