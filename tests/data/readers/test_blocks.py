"""Shards that are never held whole: block sources and single passes."""

import gzip
import io
import os
import tracemalloc

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

from thinwire_common.errors import InputError
from thinwire_data.readers.stream import row_blocks
from thinwire_data.table import BlockSource

MATRIX = np.random.default_rng(0).integers(1, 99, (203, 5)).astype("f4")


def save_hdf5(path, matrix):
    with h5py.File(path, "w") as file:
        file.create_dataset("x", data=matrix, chunks=(7, 2), compression="gzip")


def frame(matrix):
    return pd.DataFrame(matrix, columns=list("abcde"))


IN_BLOCKS = {
    "c.npy": np.save,
    "fortran.npy": lambda path, matrix: np.save(path, np.asfortranarray(matrix)),
    "a.h5": save_hdf5,
    "a.parquet": lambda path, matrix: frame(matrix).to_parquet(path, row_group_size=60),
}
WHOLE = {
    "a.csv": lambda path, matrix: frame(matrix).to_csv(path, index=False),
    "a.npz": lambda path, matrix: sparse.save_npz(path, sparse.csr_array(matrix)),
    "a.svm": lambda path, matrix: dump_svmlight_file(matrix, matrix[:, 0], str(path)),
}


@pytest.mark.parametrize("name", IN_BLOCKS)
def test_blocks_take_an_eighth_of_the_limit(site, name):
    for number, part in enumerate([MATRIX[:150], MATRIX[150:]]):
        IN_BLOCKS[name](site.folder / f"{number}{name}", part)
    table = site.open(".", "--memory 8kB")
    assert isinstance(table.matrix, BlockSource)
    assert (table.matrix.shape, table.matrix.dtype) == (MATRIX.shape, MATRIX.dtype)
    for block, start in table.matrix.map_blocks(lambda *both: both):
        assert 0 < 8 * block.size <= 1000
        assert np.array_equal(block, MATRIX[start : start + len(block)])
    assert site.values(table) == MATRIX.tolist()
    assert np.array_equal(site.open(".", "--memory 1MB").matrix, MATRIX)


@pytest.mark.parametrize("name", IN_BLOCKS)
def test_options_hold_for_blocks(site, name):
    matrix = MATRIX.copy()
    matrix[100, 1] = np.nan
    IN_BLOCKS[name](site.folder / name, matrix)
    with pytest.raises(InputError, match="row 101, column 2"):
        site.values(site.open(name, "--memory 8kB"))
    table = site.open(name, "--memory 15kB --missing drop-rows --drop 1")
    assert table.matrix.shape == (202, 4)
    assert site.values(table) == np.delete(MATRIX, 100, 0)[:, 1:].tolist()
    table = site.open(name, "--memory 15kB --missing zero --target 5")
    assert table.target == [f"{value:g}" for value in MATRIX[:, 4]]
    assert site.values(table) == np.nan_to_num(matrix[:, :4]).tolist()


@pytest.mark.parametrize("change", ["rewrite", "truncate", "remove"])
@pytest.mark.parametrize("name", IN_BLOCKS)
def test_a_changed_file_is_refused(site, name, change):
    path = site.folder / name
    IN_BLOCKS[name](path, MATRIX)
    table = site.open(name, "--memory 8kB")
    running = table.matrix.map_blocks(lambda block, start: start)
    next(running)
    if change == "rewrite":
        IN_BLOCKS[name](site.folder / f"new{name}", MATRIX + 1)
        os.replace(site.folder / f"new{name}", path)
    else:
        os.truncate(path, 200) if change == "truncate" else path.unlink()
    for attempt in (lambda: list(running), lambda: site.values(table)):
        with pytest.raises(InputError, match="changed on disk"):
            attempt()


def test_a_pass_holds_a_fraction_of_the_file(site):
    np.save(site.folder / "a.npy", np.ones((40_000, 50)))
    tracemalloc.start()
    total = sum(site.open("a.npy", "--memory 2MB").matrix.map_blocks(lambda b, _: b.sum()))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == 2_000_000 and peak < 2_000_000


@pytest.mark.parametrize("name", WHOLE)
def test_other_formats_are_refused_past_the_limit(site, name):
    WHOLE[name](site.folder / name, MATRIX)
    assert ".npy, Parquet or HDF5" in site.refusal(None, "--memory 4kB", name)
    assert site.values(site.open(name, "--memory 1MB")) == MATRIX.tolist()


@pytest.mark.parametrize("name", IN_BLOCKS | WHOLE)
def test_a_stream_comes_in_even_blocks(site, name, tiny_chunks):
    (IN_BLOCKS | WHOLE)[name](site.folder / name, MATRIX)
    tables = list(row_blocks(str(site.folder / name), site.options(), 50))
    assert [table.matrix.shape[0] for table in tables] == [50, 50, 50, 50, 3]
    assert [row for table in tables for row in site.values(table)] == MATRIX.tolist()


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_standard_input_is_read_as_it_is_needed(site, monkeypatch, tiny_chunks, pack):
    text = "id,a\n" + "".join(f"r{i},{i * i}\n" for i in range(9000))
    pipe = io.BufferedReader(io.BytesIO(pack(text.encode())))
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(pipe))
    first = next(row_blocks("-", site.options("--row-id id"), 3))
    assert (first.rows, site.values(first)) == (["r0", "r1", "r2"], [[0], [1], [4]])
    assert pipe.read(1)


def test_a_stream_without_rows_shows_its_columns(site):
    (table,) = row_blocks(str(site.write("a,b\n")), site.options(), 10)
    assert (table.columns, table.matrix.shape) == (["a", "b"], (0, 2))


def test_a_stream_reports_each_note_once(site):
    path = site.write("Title\na,b\n1,\n3,4\n")
    tables = list(row_blocks(str(path), site.options("--missing zero"), 1))
    assert [len(table.notes) for table in tables] == [1, 1]


def test_a_wide_row_group_is_decoded_in_strips(site):
    matrix = np.random.default_rng(1).normal(size=(300, 30))
    ids = pd.CategoricalIndex([f"r{i}" for i in range(300)], name="id")
    wide = pd.DataFrame(matrix, ids, [f"c{i}" for i in range(30)])
    wide.to_parquet(site.folder / "a.parquet", row_group_size=200)
    table = site.open("a.parquet", "--memory 50kB")
    assert isinstance(table.matrix, BlockSource)
    assert (table.rows, site.values(table)) == (list(ids), matrix.tolist())
