"""Turns a caller's arrays, sparse matrices and DataFrames into tables."""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from thinwire.inputs import frames, scientific
from thinwire_common.arrays import Array, Block
from thinwire_common.errors import InputError
from thinwire_data.labels.lining_up import line_up
from thinwire_data.labels.spelling import as_name, joined_label
from thinwire_data.sources import dask_arrays
from thinwire_data.sources.memory import tiles
from thinwire_data.suspicions import with_suspicions
from thinwire_data.table import BlockSource, Corpus, Table


class NotNumbersError(InputError, TypeError):
    """Also a TypeError, which is what scikit-learn's callers expect."""


def as_table(piece: Any, origin: str, match_rows: bool) -> Table | Corpus:
    """`match_rows` says that row labels matter: they do not when shards are stacked."""
    if isinstance(piece, Table | Corpus):
        return piece
    if is_dask(piece):
        table = dask_arrays.as_table(piece, origin)
        # An index without a name usually starts again in each partition.
        is_labelled = match_rows and getattr(getattr(piece, "index", None), "name", None)
        return replace(table, rows=_labels(piece.index.compute())) if is_labelled else table
    if scientific.is_known(piece):
        return scientific.as_table(piece, origin)
    if isinstance(piece, BlockSource):
        return Table(piece, origin)
    rows = index_labels(piece) if match_rows else None
    names = column_names(piece)
    numbers, text = frames.split_text(piece, names, origin)
    if names is not None and text:
        aside = {column.position for column in text}
        names = [name for position, name in enumerate(names) if position not in aside]
    table = Table(_numbers(numbers, origin), origin, names, rows, text=text)
    return with_suspicions(table, advise=False) if match_rows else table


def whole_table(data: Any, origin: str) -> Table | Corpus:
    """As `as_table`, for a matrix that is all of the data and so may not be empty.

    Gaps and text are refused here, in scikit-learn's terms.
    """
    is_table = isinstance(data, Table | Corpus | BlockSource) or scientific.is_known(data)
    if is_table or is_dask(data):
        return as_table(data, origin, match_rows=False)
    return Table(as_matrix(data, origin), origin, column_names(data))


def as_matrix(data: Any, origin: str) -> Block:
    """A NumPy or CSR array of finite real numbers, with a column at least."""
    matrix = _numbers(data, origin)
    if not matrix.shape[1]:
        raise InputError(
            f"{origin} has 0 feature(s) (shape={matrix.shape}) while a minimum of 1 is required."
        )
    if sp.issparse(matrix):
        # Repeated entries are added up, which would wrap round in a narrow type.
        if matrix.dtype.kind != "f" and not getattr(matrix, "has_canonical_format", True):
            matrix = matrix.astype(np.int64)
        matrix = sp.csr_array(matrix)
    if place := _first_not_finite(matrix):
        names = column_names(data)
        raise InputError(
            f"{origin} holds NaN or infinity, first in row {place[0]}, column "
            f"{names[place[1]] if names else place[1]!r} (counting from 0); fill or drop it"
        )
    return matrix


def select_columns(data: Any, columns: list[str] | None, note: Callable[[str], None]) -> Any:
    """A DataFrame with a model's `columns`, in their order. Unnamed data is taken as it is."""
    own = column_names(data)
    numbering = [str(number) for number in range(len(own or ()))]
    if own and not columns and own != numbering and set(own) == set(numbering):
        note("X's columns are numbered out of order, and the model has no names: taken by position")
    if not own or not columns or own == columns:
        return data
    advice = "add them, as with X.reindex(columns=model.feature_names_in_, fill_value=0)"
    positions = line_up("X", own, columns, note, advice=advice)
    kept = np.flatnonzero(positions >= 0)
    order = kept[np.argsort(positions[kept])]
    if scientific.is_known(data):
        return _numbers(data, "X")[:, order]
    return data.iloc[:, order] if _has_index(data) else data.select([own[j] for j in order])


def column_names(data: Any) -> list[str] | None:
    """Of a pandas, Polars or Arrow table. The numbers that pandas puts in by itself are none."""
    if scientific.is_known(data):
        return scientific.as_table(data, "X").columns
    names: Any = getattr(data, "column_names" if _is_arrow(data) else "columns", None)
    return None if names is None or _is_numbering(names) else list(map(as_name, names))


def index_labels(data: Any) -> list[str] | None:
    """A pandas DataFrame's index."""
    if scientific.is_known(data):
        return scientific.as_table(data, "X").rows
    return _labels(data.index) if _has_index(data) and not is_dask(data) else None


def _labels(index: Any) -> list[str]:
    if index.nlevels > 1:
        levels = (_labels(index.get_level_values(level)) for level in range(index.nlevels))
        return list(map(joined_label, zip(*levels, strict=True)))
    return frames.labels_of(index)


def row_labels(data: Any) -> list[str] | None:
    """As `index_labels`, unless pandas only numbered the rows from 0."""
    return (
        None if is_dask(data) or _is_numbering(getattr(data, "index", None)) else index_labels(data)
    )


def is_dask(data: Any) -> bool:
    return hasattr(type(data), "__dask_graph__") and not scientific.is_known(data)


def _is_numbering(index: Any) -> bool:
    return type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)


def _is_arrow(data: Any) -> bool:
    return type(data).__module__.startswith("pyarrow")


def _has_index(data: Any) -> bool:
    return hasattr(data, "iloc") and hasattr(data, "columns")


def is_list_of_matrices(data: Any) -> bool:
    return isinstance(data, list | tuple) and bool(data) and getattr(data[0], "ndim", 0) == 2


def _numbers(data: Any, origin: str) -> Block:
    if isinstance(data, str | os.PathLike):
        raise InputError(f"{origin} is a path; files are passed as thinwire.Shards([path, ...])")
    if is_list_of_matrices(data):
        raise InputError(
            f"{origin} is a list of matrices, not one matrix with 2 dimensions; "
            "pass thinwire.Shards([a, b, ...])"
        )
    if scientific.is_known(data):
        data = scientific.as_table(data, origin).matrix
    if np.ma.is_masked(data):
        raise InputError(f"{origin} has masked entries; fill or drop them")
    if _has_index(data):
        matrix = _frame_numbers(data, origin)
    else:
        matrix = data if sp.issparse(data) else _array(data, origin)
    if matrix.dtype.kind == "c":
        raise InputError(f"Complex data not supported: {origin} has type {matrix.dtype}")
    if matrix.dtype.kind not in "biuf":
        raise NotNumbersError(f"{origin} holds values of type {matrix.dtype}, not numbers")
    if matrix.ndim != 2:
        raise InputError(
            f"{origin} has shape {matrix.shape}, and a matrix has 2 dimensions. Reshape your "
            "data: reshape(1, -1) makes one row, and reshape(-1, 1) one column"
        )
    return matrix


def _array(data: Any, origin: str) -> Array:
    try:
        array = np.asarray(data)
        return array.astype(np.float64) if array.dtype == object else array
    except (TypeError, ValueError) as error:
        raise NotNumbersError(f"{origin} is not a matrix of numbers: {error}") from error


def _sparse_columns(frame: Any) -> Any:
    """pandas' own conversion refuses a SciPy that is only a little older than itself."""
    columns = [column.array for _, column in frame.items()]
    values = np.concatenate([column.sp_values for column in columns])
    rows = np.concatenate([column.sp_index.to_int_index().indices for column in columns])
    ends = np.cumsum([0, *(len(column.sp_values) for column in columns)])
    return sp.csc_array((values, rows, ends), shape=frame.shape).tocoo()


def _frame_numbers(frame: Any, origin: str) -> Block:
    kinds = list(frame.dtypes)
    for index, kind in enumerate(kinds):
        if frames.is_text(frame, index, kind):
            raise NotNumbersError(
                f"{origin}: column {frame.columns[index]!r} holds {kind} values, not numbers; "
                "drop it, encode it, or make it the index"
            )
    if kinds and all(getattr(kind, "fill_value", None) == 0 for kind in kinds):
        return _sparse_columns(frame)
    if all(isinstance(kind, np.dtype) for kind in kinds):
        return _array(frame, origin)
    return _array(frame.to_numpy(object, na_value=np.nan), origin)


def _first_not_finite(matrix: Block) -> tuple[int, int] | None:
    if matrix.dtype.kind != "f":
        return None
    if sp.issparse(matrix):
        for entry in np.flatnonzero(~np.isfinite(matrix.data))[:1]:
            row = np.searchsorted(matrix.indptr, entry, "right") - 1
            return int(row), int(matrix.indices[entry])
        return None
    for rows in tiles(matrix):
        if not (finite := np.isfinite(matrix[rows])).all():
            row, column = np.argwhere(~finite)[0]
            return rows.start + int(row), int(column)
    return None
