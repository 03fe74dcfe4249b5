"""Formats that hold a bare matrix, and NumPy's own among them."""

import math
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, BinaryIO

import numpy as np

from thinwire_common.arrays import Array, Block, dense
from thinwire_common.errors import InputError
from thinwire_data.labels.names import listed_briefly
from thinwire_data.readers.column_choice import ColumnChoice, Schema
from thinwire_data.readers.frame import Batch, check_fits, number_dtype
from thinwire_data.readers.source import Source


@dataclass(frozen=True)
class ArrayFrame:
    source: Source
    shape: tuple[int, int]
    stored: np.dtype[Any]
    # Given a number of rows, yields the matrix in slices of at most that many.
    slices: Callable[[int], Iterator[Block]]
    is_on_disk: bool = True

    @classmethod
    def holding(cls, source: Source, matrix: Block) -> "ArrayFrame":
        shape = matrix_shape(matrix.shape, source.name)
        matrix = matrix.reshape(shape)

        def slices(rows: int) -> Iterator[Block]:
            for start in range(0, shape[0], rows):
                yield matrix if rows >= shape[0] else matrix[start : start + rows]
            if not shape[0]:
                yield matrix

        return cls(source, shape, matrix.dtype, slices, is_on_disk=False)

    @property
    def origin(self) -> str:
        return self.source.name

    @property
    def schema(self) -> Schema:
        return Schema(self.shape[1])

    @property
    def rows(self) -> int | None:
        return self.shape[0] if self.is_on_disk else None

    def dtype(self, choice: ColumnChoice) -> np.dtype[Any]:
        return number_dtype(self.stored, self.origin)

    def batches(self, choice: ColumnChoice, rows: int | None) -> Iterator[Batch]:
        start = 0
        for piece in self.slices(rows or max(self.shape[0], 1)):
            block = piece.astype(self.dtype(choice), copy=False)
            place = partial(place_of_row, self.origin, start)
            start += block.shape[0]
            yield pick(block, choice, place, self.source.size * start // max(self.shape[0], 1))


def place_of_row(origin: str, start: int, row: int) -> str:
    return f"{origin}, row {start + row + 1}"


def pick(block: Block, choice: ColumnChoice, place: Callable[[int], str], done: int) -> Batch:
    labels = {role: dense(block[:, [i]]).ravel() for role, i in choice.labels.items()}
    return Batch(take_columns(block, choice.numbers), labels, place, done)


def take_columns(block: Block, positions: Any) -> Block:
    if positions == range(block.shape[1]):
        return block
    if isinstance(block, np.ndarray):
        return block.take(positions, axis=1)
    return block[:, np.asarray(positions)].sorted_indices()


def matrix_shape(shape: tuple[int, ...], origin: str) -> tuple[int, int]:
    if len(shape) not in (1, 2) or min(shape) < 0:
        raise InputError(
            f"{origin} holds an array of shape {shape}, not a matrix; "
            "reshape it to one row per sample"
        )
    return shape[0], math.prod(shape[1:])


def open_npy(source: Source) -> ArrayFrame:
    with source.open() as opened:
        stored_shape, is_fortran, dtype = _npy_header(opened.content, source.name)
        offset, is_compressed = opened.content.tell(), opened.is_compressed
    if dtype.hasobject:
        raise InputError(
            f"{source.name} holds pickled Python objects, which are never loaded; "
            "save it as numbers, with array.astype(float)"
        )
    number_dtype(dtype, source.name)
    rows, columns = shape = matrix_shape(stored_shape, source.name)
    expected = offset + rows * columns * dtype.itemsize
    if source.size != expected and not is_compressed:
        fault = "is cut short" if source.size < expected else "holds more than its one array"
        raise InputError(f"{source.name} {fault}: {source.size:,} bytes, not {expected:,}")

    # Plain reads, because a mapped file that shrinks kills the process.
    def slices(step: int) -> Iterator[Array]:
        with source.open() as opened:
            for start in range(0, rows, step):
                block = np.empty(
                    (min(step, rows - start), columns), dtype, "F" if is_fortran else "C"
                )
                if is_fortran:
                    runs = [(j * rows + start, block[:, j]) for j in range(columns)]
                else:
                    runs = [(start * columns, block.reshape(-1))]
                for first, run in runs:
                    _read_into(opened.content, offset + first * dtype.itemsize, run)
                yield block

    return ArrayFrame(source, shape, dtype, slices)


def _npy_header(file: BinaryIO, origin: str) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    npy: Any = np.lib.format
    try:
        is_first_version = npy.read_magic(file) == (1, 0)
        read = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        shape, is_fortran, dtype = read(file)
    except Exception as error:  # NumPy's parser lets errors of many types through
        raise InputError(f"{origin} is not a valid .npy file: {error}") from error
    return shape, is_fortran, dtype


def _read_into(file: Any, position: int, run: Array) -> None:
    file.seek(position)
    if file.readinto(run.view(np.uint8)) != run.nbytes:
        raise EOFError("it ends before its last row")


def open_npz(source: Source, memory: int | None) -> ArrayFrame:
    """A SciPy sparse matrix, or one array of a NumPy archive."""
    try:
        with source.open() as opened, zipfile.ZipFile(opened.content) as archive:
            sizes = {entry.filename: entry.file_size for entry in archive.infolist()}
            names = _array_names(list(sizes), source.name)
            if source.member is None and {"format", "shape", "data"} <= set(names):
                check_fits(sum(sizes.values()), memory, source.name)
                return ArrayFrame.holding(source, _load_sparse(opened.content, source.name))
            name = choose_member(names, source) + ".npy"
            check_fits(sizes[name], memory, source.name)
            with archive.open(name) as member:
                matrix = np.lib.format.read_array(member, allow_pickle=False)
    except InputError:
        raise
    except (
        ValueError,
        KeyError,
        TypeError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(f"{source.name} is not a valid .npz file of numbers: {error}") from error
    return ArrayFrame.holding(source, matrix)


def _array_names(files: list[str], origin: str) -> list[str]:
    if any(name.startswith("xl/") or name == "content.xml" for name in files):
        raise InputError(f"{origin} is a spreadsheet workbook; save the sheet as CSV")
    if not all(name.endswith(".npy") for name in files):
        raise InputError(f"{origin} is a zip archive, not a .npz file; unpack it")
    return [name.removesuffix(".npy") for name in files]


def choose_member(names: list[str], source: Source) -> str:
    if source.member is None and len(names) == 1:
        return names[0]
    if source.member in names:
        return str(source.member)
    fault = "choose one array, as in FILE:NAME" if source.member is None else "no such array"
    raise InputError(f"{source.name}: {fault}; the file holds {listed_briefly(names) or 'none'}")


def _load_sparse(file: BinaryIO, origin: str) -> Block:
    from scipy import sparse

    file.seek(0)
    matrix = sparse.load_npz(file)
    if hasattr(matrix, "check_format"):
        # SciPy's routines trust their indices.
        matrix.check_format(full_check=True)
    return canonical(matrix, origin)


def canonical(matrix: Any, origin: str) -> Block:
    """A CSR array with sorted indices and no repeats."""
    from scipy import sparse

    dtype = number_dtype(matrix.dtype, origin)
    matrix = matrix.reshape(matrix_shape(matrix.shape, origin))
    if dtype.kind in "iu" and not getattr(matrix, "has_canonical_format", True):
        # Repeats that add up must not wrap round in a narrow type.
        # Widened in place: astype would add them up first.
        matrix.data = matrix.data.astype(np.int64 if dtype.itemsize < 8 else dtype)
        result = sparse.csr_array(matrix)
        result.sum_duplicates()
        return result.astype(dtype) if result.nnz == matrix.nnz else result
    result = sparse.csr_array(matrix).astype(dtype, copy=False)
    result.sum_duplicates()
    return result
