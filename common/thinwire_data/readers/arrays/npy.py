"""NumPy's .npy files."""

from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_data.readers.base.array_frame import ArrayFrame, matrix_shape
from thinwire_data.readers.base.frame import Opening, number_dtype


def open_frame(opening: Opening) -> ArrayFrame:
    source = opening.source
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
