import gzip
import io
import zipfile
from decimal import Decimal

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.io
from pyarrow import parquet
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

from thinwire_common.errors import InputError
from thinwire_data.readers.load import read_table

MATRIX = np.array([[1, 0, 2], [0, 0, 3], [4, 5, 0], [0, 6, 0]])


def npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    ("stored", "dtype"), [("u1", "u1"), ("f4", "f4"), (">f8", "f8"), ("?", "u1"), ("f2", "f4")]
)
def test_npy_keeps_its_type(site, stored, dtype, order):
    array = MATRIX.astype(stored, order)
    table = site.read(npy(array), name="a.npy")
    assert table.matrix.dtype == dtype and site.values(table) == array.tolist()
    assert table.matrix.flags.writeable and table.columns is None


def test_npy_shapes_and_options(site):
    assert site.values(site.read(npy(np.arange(2)), name="a.npy")) == [[0], [1]]
    assert site.read(npy(np.empty((0, 3))), name="a.npy").matrix.shape == (0, 3)
    assert site.values(site.read(gzip.compress(npy(MATRIX)), name="misnamed")) == MATRIX.tolist()
    table = site.read(npy(MATRIX * 1.0), "--names a,b,c --target c --drop a", "a.npy")
    assert (table.columns, table.target) == (["b"], ["2", "3", "0", "0"])
    assert site.values(table) == [[0], [0], [5], [6]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (npy(MATRIX * 1j), "complex"),
        (npy(np.zeros((2, 2, 2))), "not a matrix"),
        (npy(np.array([["a"]])), "not plain numbers"),
        (npy(np.array([{}])), "pickled"),
        (npy(MATRIX)[:-1], "cut short"),
        (npy(MATRIX) * 2, "more than its one array"),
        (npy(np.array([[1, 2], [np.nan, 3]])), "row 2, column 1: the value is missing"),
        (b"a,b\n1,2\n", "not a valid .npy"),
    ],
)
def test_npy_refusals(site, content, cause):
    assert cause in site.refusal(content, name="a.npy")


@pytest.mark.parametrize("storage", ["csr", "csc", "coo", "bsr", "dia"])
def test_sparse_npz_stays_sparse(site, storage):
    sparse.save_npz(site.folder / "a.npz", sparse.csr_matrix(MATRIX, dtype="f4").asformat(storage))
    table = site.open("a.npz")
    assert isinstance(table.matrix, sparse.csr_array) and table.matrix.has_canonical_format
    assert table.matrix.dtype == "f4" and site.values(table) == MATRIX.tolist()
    assert site.values(site.open("a.npz", "--columns 3,1")) == MATRIX[:, [2, 0]].tolist()


@pytest.mark.parametrize(("value", "total"), [(np.uint8(200), 400), (True, 2)])
def test_repeats_in_a_narrow_type_do_not_wrap(site, value, total):
    sparse.save_npz(site.folder / "a.npz", sparse.coo_array((np.full(2, value), ([0, 0], [0, 0]))))
    assert site.values(site.open("a.npz")) == [[total]]


def test_npz_faults(site):
    parts = {"format": b"csr", "shape": [1, 2], "data": [1.0], "indptr": [0, 1]}
    np.savez(site.folder / "a.npz", indices=[7], **parts)
    assert "not a valid .npz" in site.refusal(None, name="a.npz")
    sparse.save_npz(site.folder / "a.npz", sparse.csr_array([[0, 1], [0, np.nan]]))
    assert "row 2, column 2" in site.refusal(None, name="a.npz")
    assert site.values(site.open("a.npz", "--missing drop-rows")) == [[0, 1]]
    with zipfile.ZipFile(site.folder / "a.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    assert "cannot be read as a workbook" in site.refusal(None, name="a.xlsx")


def test_named_arrays(site):
    np.savez(site.folder / "a.npz", x=MATRIX, y=[1, 2])
    with h5py.File(site.folder / "a.h5", "w") as file:
        file["run/x"] = MATRIX.astype("f4")
    assert site.values(site.open("a.npz:x")) == site.values(site.open("a.h5")) == MATRIX.tolist()
    assert "'x', 'y'" in site.refusal(None, name="a.npz")
    with h5py.File(site.folder / "a.h5", "a") as file:
        file["y"] = [1, 2]
    assert site.open("a.h5:/run/x").matrix.dtype == "f4"
    for name in ("a.h5", "a.h5:/run", "a.h5:/z"):
        assert "'/run/x', '/y'" in site.refusal(None, name=name)


def test_parquet(site):
    columns = {
        "id": [" 007", "7"],
        "a": [Decimal("1.50"), Decimal("2.25")],
        "b": [True, False],
        "c": [3, None],
    }
    parquet.write_table(pa.table(columns), site.folder / "a.parquet")
    assert "('id') holds string" in site.refusal(None, name="a.parquet")
    assert "row 2, column 4 ('c')" in site.refusal(None, "--row-id id", "a.parquet")
    table = site.open("a.parquet", "--row-id id --missing zero")
    assert (table.rows, site.values(table)) == (["007", "7"], [[1.5, 1, 3], [2.25, 0, 0]])
    table = site.open("a.parquet", "--columns c,b --missing zero")
    assert table.matrix.dtype == "i8" and site.values(table) == [[3, 1], [0, 0]]
    assert "as Parquet" in site.refusal((site.folder / "a.parquet").read_bytes()[:-5])


@pytest.mark.parametrize("name", [None, "customer"])
def test_the_index_of_pandas_in_parquet_is_no_feature(site, name):
    frame = pd.DataFrame(MATRIX, pd.Index([9, 3, 4, 1], name=name), list("abc"), dtype="f4")
    frame.to_parquet(site.folder / "a.parquet")
    table = site.open("a.parquet")
    assert (table.rows, table.columns, table.matrix.dtype) == (list("9341"), list("abc"), "f4")


@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric"])
@pytest.mark.parametrize("field", ["real", "integer", "pattern"])
@pytest.mark.parametrize("storage", [sparse.coo_array, np.array])
def test_matrix_market_is_read_as_scipy_reads_it(site, storage, field, symmetry):
    if storage is np.array and field == "pattern":
        field = "real"
    square = MATRIX[:3] * (1 if field == "integer" else 1e-30)
    matrix = square + {"general": 0, "symmetric": 1, "skew-symmetric": -1}[symmetry] * square.T
    path = site.folder / "a.mtx"
    scipy.io.mmwrite(path, storage(matrix), field=field, symmetry=symmetry)
    expected = sparse.csr_array(scipy.io.mmread(path)).toarray().tolist()
    assert site.values(site.open("a.mtx")) == expected
    assert sparse.issparse(site.open("a.mtx").matrix) == (storage is not np.array)
    assert (
        site.values(site.read(path.read_text().replace("\n", "\r\n").encode("utf-16"))) == expected
    )


@pytest.mark.parametrize(
    ("field", "entries", "cause"),
    [
        ("complex", "1 1 1 2\n2 2 1 0", "complex"),
        ("real", "1 1 1\n2 1 inf", "line 4 (row 2, column 1): the value is infinite"),
        ("real", "1 1 1\n2 1 1e999", "infinite"),
        ("real", "1 1 1\n2 1 NaN", "line 4 (row 2, column 1): the value is missing"),
        ("real", "1 1 1,5\n2 2 1", "line 3"),
        ("real", "1 1 1.5D+02\n2 2 1", "line 3"),
        ("integer", "1 1 1\n2 2 1.5", "line 4"),
        ("pattern", "1 1 7\n2 2 7", "line 3"),
        ("real", "1 1 1\n3 1 1", "out of bounds"),
        ("real", "1 1 1", "Truncated"),
    ],
)
def test_matrix_market_refusals(site, field, entries, cause):
    text = f"%%MatrixMarket matrix coordinate {field} general\n2 2 2\n{entries}\n"
    assert cause in site.refusal(text, name="a.mtx")


@pytest.mark.parametrize("base", [0, 1])
def test_libsvm_columns_are_named_by_their_indices(site, base):
    path = str(site.folder / "a.txt")
    dump_svmlight_file(MATRIX, [1, -1, 1, 2], path, zero_based=not base, query_id=[1, 1, 2, 2])
    table = site.open("a.txt")
    assert table.columns == [str(base + index) for index in range(3)] and table.is_log
    assert (site.values(table), table.target) == (MATRIX.tolist(), ["1", "-1", "1", "2"])


def test_libsvm_files_of_one_shard_share_their_columns(site):
    site.write("# note\n+1 3:1.5 1:2 # why\n\n-1\n", "a.svm")
    site.write("1 4:+1e1\n", "b.svm")
    table = site.open(".")
    assert site.values(table) == [[2, 0, 1.5, 0], [0, 0, 0, 0], [0, 0, 0, 10]]
    assert table.target == ["1", "-1", "1"]
    assert site.open(".", "--drop 2").columns == ["1", "3", "4"]
    assert site.read("1 7:1 4000000000:2\n", name="c.svm").columns == ["7", "4000000000"]
    assert site.read("", name="c.svm").matrix.shape[0] == 0


@pytest.mark.parametrize(
    ("line", "cause"),
    [("1 2:1,5", "pair"), ("1:2 3:4", "label"), ("1 2:1 2:3", "twice"), ("1 2:inf", "infinite")],
)
def test_libsvm_refusals(site, line, cause):
    message = site.refusal(f"1 1:1\n\n{line}\n", name="a.svm")
    assert "a.svm, line 3" in message and cause in message


def test_a_folder_or_glob_is_one_shard(site):
    site.write("Y;X\n4;3\n", "d [1]/part-10.csv")
    site.write(gzip.compress(b"x,y\n1,2\n"), "d [1]/part-2.csv.gz")
    pd.DataFrame({"y": [6], "x": [5]}).to_parquet(site.folder / "d [1]/part-11.parquet")
    for name in ("_SUCCESS", ".hidden.csv", "README.txt", "plot.png"):
        site.write("not data", f"d [1]/{name}")
    for location in ("d [1]", "*/part-*"):
        table = site.open(location)
        assert (table.columns, site.values(table)) == (["x", "y"], [[1, 2], [3, 4], [5, 6]])
    assert "plot.png" in site.open("d [1]").notes[0]


def test_files_of_a_folder_must_agree(site):
    site.write("x,y\n1,2\n", "a.csv")
    site.write("x,z\n1,2\n", "b.csv")
    assert "only one has 'z', 'y'" in site.refusal(None, name=".")
    site.write("1,2\n", "b.csv")
    assert "only one names its columns" in site.refusal(None, name=".")
    site.write(gzip.compress(b"x,y\n1,2\n"), "a.csv.gz")
    assert "twice" in site.refusal(None, name=".")
    assert "no such file" in site.refusal(None, name="*.npy")


def test_a_folder_of_mixed_types_and_of_restarting_indices(site):
    site.write(npy(MATRIX.astype("u1")), "m/1.npy")
    site.write(npy(MATRIX / 2), "m/2.npy")
    assert site.values(site.open("m")) == [*MATRIX.tolist(), *(MATRIX / 2).tolist()]
    sparse.save_npz(site.folder / "m/3.npz", sparse.csr_array(MATRIX))
    assert site.open("m").matrix.nnz == 18
    for name in "ab":
        site.write(",x\n0,5\n1,7\n", f"p/{name}.csv")
    assert (site.open("p").rows, site.values(site.open("p"))) == (None, [[5], [7], [5], [7]])


def test_text_is_a_corpus(site):
    paths = [site.write("one two\n", "a.txt"), site.write(gzip.compress(b"three\n"), "b.gz")]
    corpus = site.open(".", "--format text")
    assert (corpus.paths, corpus.encoding) == (paths, "utf-8")
    with pytest.raises(InputError, match="needs a table"):
        read_table(str(site.folder), site.options("--format text"))
    assert site.read("four".encode("utf-16"), "--format text", "c.txt").encoding == "utf-16"
    assert "one encoding" in site.refusal(None, "--format text", ".")
