"""Runs a step of preparation on an oracle's data, in any form and under any partition."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp

import thinwire
from tests.support import genotypes
from tests.support.clusters import dataset_of
from tests.support.preparing import held
from tests.support.step_oracles import ARMS, LATITUDES, VARIANTS
from thinwire.inputs.tables import as_table
from thinwire_data.readers.load import read_table
from thinwire_data.readers.options import ReadOptions
from thinwire_data.table import Grid, Table, TextColumn

PARTITIONS = ("rows", "columns", "sum")
_AXES = [LATITUDES[::2], np.array([0.0, 90])]
_GRID = Grid("heat", ["lat", "lon"], _AXES, ["", ""], np.arange(8), LATITUDES)
_ALL = slice(None)


def _on_disk(matrix, name):
    np.save(f"{name}.npy", matrix)
    source = read_table(
        f"{name}.npy", ReadOptions(memory=matrix.nbytes - 1), unprepared=True
    ).matrix
    assert not isinstance(source, np.ndarray)
    return source


FORMS = {
    "dense": lambda matrix, _: matrix,
    "sparse": lambda matrix, _: sp.csr_array(matrix),
    "disk": _on_disk,
    "dask": lambda matrix, name: as_table(da.from_array(matrix, (16, -1)), name, False).matrix,
}


def table_of(matrix, kind, form, name, has_text=False, rows=_ALL, columns=_ALL):
    own = np.ascontiguousarray(matrix[rows, columns])
    if kind == "genotypes":
        return held(genotypes.write_bed(f"{name}.bed", own, VARIANTS[columns], rows.start or 0))
    text = [TextColumn("arm", own.shape[1], ARMS[rows], "text")] * has_text
    grid = _GRID.of_columns(columns) if kind == "grid" else None
    return Table(FORMS[form](own, name), name, list("stuvwxyz")[columns], text=text, grid=grid)


def pieces_of(oracle, partition, form, kind):
    data, text = oracle.data, oracle.has_text and kind == "table"
    if partition == "rows":
        spans = enumerate([slice(0, 9), slice(9, 19), slice(19, 30)])
        return [table_of(data, kind, form, f"s{n}", text, rows=own) for n, own in spans]
    if partition == "columns":
        spans = enumerate([slice(0, 3), slice(3, 5), slice(5, 8)])
        return [
            table_of(data, kind, form, f"s{n}", text and n == 2, columns=own) for n, own in spans
        ]
    # Most functions of a sum take no negative share, and a genotype is never one.
    first = data // 3 - (0 if oracle.is_function_of_sum or kind == "genotypes" else 4)
    shares = enumerate([first, data // 3, data - first - data // 3])
    return [table_of(share, kind, form, f"s{n}", text and n == 2) for n, share in shares]


def fitted(oracle, partition="rows", form="dense", masked=False, kind=None):
    pieces = pieces_of(oracle, partition, form, kind or oracle.kinds[0])
    accuracy = {"eps": 1e-3 if masked else 0}  # exact masked sums take many rounds
    if oracle.is_function_of_sum and partition == "sum" and not masked:
        accuracy = {"eps": 1e-9, "rounding": "none"}  # a sample of so few rows is all of them
    model = thinwire.PCA(2, masked=masked, **accuracy)
    with dataset_of(pieces, partition, preparation=oracle.keywords) as dataset:
        return model.fit(dataset)


def assert_right_or_refused(name, oracle, partition, form, masked):
    if partition in oracle.unsound or (masked and partition == "sum" and oracle.is_function_of_sum):
        why = ": " if partition in oracle.unsound else " cannot be masked"
        with pytest.raises(thinwire.InputError, match=f'{name}.*partition="{partition}"{why}'):
            fitted(oracle, partition, form, masked)
        return
    fitted(oracle, partition, form, masked).save("m.npz")
    model, whole = thinwire.load("m.npz"), oracle.prepared(oracle.data)
    assert name in model.run_.preparation and model.run_.masked == masked
    rows, tolerance = whole - whole.mean(axis=0), 1e-2 if masked else 1e-7
    np.testing.assert_allclose(model.mean_, whole.mean(axis=0), atol=tolerance * whole.std())
    np.testing.assert_allclose(model.singular_values_, np.linalg.svd(rows)[1][:2], tolerance)
    lengths = np.linalg.norm(rows @ model.components_.T, axis=0)
    np.testing.assert_allclose(lengths, model.singular_values_, tolerance)
    new = table_of(oracle.data, oracle.kinds[0], form, "new", oracle.has_text)
    scores = (whole - model.mean_) @ model.components_.T
    np.testing.assert_allclose(model.transform(new), scores, atol=1e-7 * abs(scores).max())
