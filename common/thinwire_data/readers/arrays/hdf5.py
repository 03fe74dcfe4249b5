"""One dataset of an HDF5 file, with what the file declares about it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.extras import require
from thinwire_data.labels.spelling import as_label
from thinwire_data.readers.arrays import cf
from thinwire_data.readers.arrays.hdf5_storage import check_storage
from thinwire_data.readers.base.array_frame import ArrayFrame, choose_member, matrix_shape
from thinwire_data.readers.base.frame import Opening, number_dtype
from thinwire_data.readers.base.source import Source


def open_frame(opening: Opening) -> ArrayFrame:
    source = opening.source
    with opened(source) as file:
        dataset = _dataset(file, source)
        if dataset.name == "/matrix" and "row_attrs/Gene" in file and "col_attrs/CellID" in file:
            raise InputError(
                f"{source.name} is a loom file, with genes as rows and their names apart; "
                "save it as .h5ad"
            )
        # MATLAB stores a matrix column by column.
        frame = dense_frame(dataset, opening, is_transposed="MATLAB_class" in dataset.attrs)
        rows, names = (_labels(dataset, axis) for axis in (0, 1))
        return replace(frame, names=names, row_labels=rows)


def dense_frame(dataset: Any, opening: Opening, is_transposed: bool = False) -> ArrayFrame:
    source, path = opening.source, dataset.name
    number_dtype(dataset.dtype, source.name)
    rows, columns = matrix_shape((dataset.shape or ())[:: -1 if is_transposed else 1], source.name)
    check_storage(dataset, source.name, opening.notes)
    packing = cf.Packing.declared(dataset.dtype, dataset.attrs, source.name)
    packing = packing.with_codes(opening.options.missing_codes)
    cf.note_categories(dataset.dtype, dataset.attrs, source.name, opening.notes)
    chunk_rows = dataset.chunks[-is_transposed] if dataset.chunks else 1

    def slices(step: int) -> Iterator[Array]:
        if chunk_rows < step < rows:
            step -= step % chunk_rows  # so that no chunk is decompressed twice
        with opened(source) as file:
            for start in range(0, rows, step):
                span = slice(start, start + step)
                piece = file[path][..., span].T.copy() if is_transposed else file[path][span]
                yield packing.unpack(piece).reshape(min(step, rows - start), columns)

    units = as_label(dataset.attrs.get("units"))
    return ArrayFrame(source, (rows, columns), packing.dtype, slices, units=units)


@contextmanager
def opened(source: Source) -> Iterator[Any]:
    h5py = require("h5py", "hdf5", f"{source.name}: ")
    try:
        with h5py.File(source.path, "r") as file:
            yield file
    except InputError:
        raise
    except (OSError, RuntimeError, LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{source.name} cannot be read as HDF5: {error}") from error


def is_dataset(node: Any) -> bool:
    return isinstance(node, require("h5py", "hdf5").Dataset)


def labels_of(values: Any) -> list[str]:
    return list(map(as_label, np.asarray(values[()]).ravel()))


def _dataset(file: Any, source: Source) -> Any:
    if source.member is not None and is_dataset(file.get(source.member)):
        return file[source.member]
    names: list[str] = []
    file.visit(lambda name: names.append(f"/{name}"))
    return file[choose_member([name for name in names if is_dataset(file[name])], source)]


def _labels(dataset: Any, axis: int) -> list[str] | None:
    """From a dimension scale, or from the frame that pandas stored the dataset for."""
    if axis >= dataset.ndim:
        return None
    found = None
    block = re.fullmatch(r".*/(block\d+)_values", dataset.name)
    if block and "pandas_type" in dataset.parent.attrs:
        found = dataset.parent.get(f"{block[1]}_items" if axis else "axis1")
    elif len(dataset.dims[axis]):
        found = dataset.dims[axis][0]
        if as_label(found.attrs.get("NAME")).startswith("This is a netCDF dimension but not"):
            return None
    if found is None or found.shape != dataset.shape[axis : axis + 1]:
        return None
    if (kind := as_label(found.attrs.get("kind"))).startswith("datetime64"):
        return labels_of(found[()].view(kind if "[" in kind else "M8[ns]"))
    return labels_of(found)
