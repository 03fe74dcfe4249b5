"""One dataset of an HDF5 file."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.extras import require
from thinwire_data.readers.arrays import ArrayFrame, choose_member, matrix_shape
from thinwire_data.readers.frame import Opening, number_dtype
from thinwire_data.readers.source import Source


def open_frame(opening: Opening) -> ArrayFrame:
    source = opening.source
    with _opened(source) as file:
        dataset = _dataset(file, source)
        number_dtype(dataset.dtype, source.name)
        rows, columns = matrix_shape(dataset.shape or (), source.name)
        dtype, chunk_rows = dataset.dtype, dataset.chunks[0] if dataset.chunks else 1

    def slices(step: int) -> Iterator[Array]:
        if chunk_rows < step < rows:
            step -= step % chunk_rows  # so that no chunk is decompressed twice
        with _opened(source) as file:
            dataset = _dataset(file, source)
            for start in range(0, rows, step):
                yield dataset[start : start + step].reshape(min(step, rows - start), columns)

    return ArrayFrame(source, (rows, columns), dtype, slices)


@contextmanager
def _opened(source: Source) -> Iterator[Any]:
    h5py = require("h5py", "hdf5")
    try:
        with h5py.File(source.path, "r") as file:
            yield file
    except (OSError, RuntimeError, KeyError) as error:
        raise InputError(f"{source.name} cannot be read as HDF5: {error}") from error


def _dataset(file: Any, source: Source) -> Any:
    h5py = require("h5py", "hdf5")
    if source.member is not None and isinstance(file.get(source.member), h5py.Dataset):
        return file[source.member]
    names: list[str] = []
    file.visit(lambda name: names.append(f"/{name}"))
    datasets = [name for name in names if isinstance(file[name], h5py.Dataset)]
    return file[choose_member(datasets, source)]
