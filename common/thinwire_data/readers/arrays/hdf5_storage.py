"""HDF5 reads zeros, without a word, wherever a dataset's values are not to be found."""

import math
import os
from pathlib import Path
from typing import Any

from thinwire_common.errors import InputError
from thinwire_common.extras import require

# Virtual datasets may draw on each other, and so in a circle.
_DEEPEST = 8


def check_storage(dataset: Any, origin: str, notes: list[str], depth: int = 0) -> None:
    if dataset.is_virtual:
        _check_sources(dataset, origin, notes, depth)
    elif dataset.external:
        _check_external(dataset, origin)
    elif dataset.size and "_FillValue" not in dataset.attrs and not _is_written(dataset):
        notes.append(_unwritten(dataset, origin))


def _unwritten(dataset: Any, origin: str) -> str:
    return f"{origin}: a part of it was never written, and is read as {dataset.fillvalue}"


def _is_written(dataset: Any) -> bool:
    if dataset.chunks is None:
        return bool(dataset.id.get_storage_size())
    sides = zip(dataset.shape, dataset.chunks, strict=True)
    return bool(dataset.id.get_num_chunks() >= math.prod(-(-n // chunk) for n, chunk in sides))


def _check_external(dataset: Any, origin: str) -> None:
    left = dataset.nbytes
    for name, offset, size in dataset.external:
        needed = min(size, left)
        if os.path.isfile(name) and os.path.getsize(name) < offset + needed:
            raise InputError(f"{origin} keeps its values in {name}, which is cut short")
        left -= needed


def _check_sources(dataset: Any, origin: str, notes: list[str], depth: int) -> None:
    h5py, home = require("h5py", "hdf5"), Path(dataset.file.filename)
    covered = 0
    for source in dataset.virtual_sources():
        name = home.name if source.file_name == "." else source.file_name
        fault = f"{origin} is a virtual dataset whose source {name}:{source.dset_name}"
        # The places where the library looks, in its order.
        places = [home.parent / name, Path(name), home.parent / Path(name).name]
        if (path := next(filter(Path.is_file, places), None)) is None:
            raise InputError(f"{fault} is gone")
        with h5py.File(path, "r") as file:
            if not isinstance(inner := file.get(source.dset_name), h5py.Dataset):
                raise InputError(f"{fault} is gone")
            points = source.vspace.get_select_npoints()
            is_part = source.src_space.get_select_type() == h5py.h5s.SEL_HYPERSLABS
            last = source.src_space.get_select_bounds()[1] if is_part else ()
            if inner.size < points or any(i >= n for i, n in zip(last, inner.shape, strict=False)):
                raise InputError(f"{fault} is smaller than it was")
            if depth == _DEEPEST:
                raise InputError(f"{fault} leads back to itself")
            check_storage(inner, origin, notes, depth + 1)
        covered += points
    if covered < dataset.size:
        notes.append(_unwritten(dataset, origin))
