"""Cell Ranger's HDF5 files: one matrix since version 3, and one for each genome before it."""

from typing import Any

from thinwire_common.errors import InputError
from thinwire_data.readers.arrays import hdf5
from thinwire_data.readers.base.array_frame import ArrayFrame, choose_member, compressed_rows
from thinwire_data.readers.base.frame import Opening, check_fits
from thinwire_data.readers.base.source import Source
from thinwire_data.readers.cells.genes import tenx_frame

_ARRAYS = ("data", "indices", "indptr")


def recognises(sources: list[Source]) -> bool:
    (source,) = sources
    with hdf5.opened(source) as file:
        return bool(_matrices(file)) and not hdf5.is_dataset(file.get(source.member or "/"))


def open_frame(opening: Opening) -> ArrayFrame:
    source = opening.source
    with hdf5.opened(source) as file:
        if not (names := _matrices(file)):
            raise InputError(f"{source.name} holds no 10x matrix")
        member = (source.member or "").strip("/")
        group = file[member if member in names else choose_member(names, source)]
        check_fits(sum(group[name].nbytes for name in _ARRAYS), opening.options.memory, source.name)
        genes, cells = map(int, group["shape"])
        data, indices, starts = (group[name][()] for name in _ARRAYS)
        matrix = compressed_rows(data, indices, starts, (cells, genes), source.name)
        if "features" in group:
            symbols, ids = (hdf5.labels_of(group["features"][name]) for name in ("name", "id"))
            kinds = hdf5.labels_of(group["features/feature_type"])
        else:
            symbols, ids = (hdf5.labels_of(group[name]) for name in ("gene_names", "genes"))
            kinds = None
        return tenx_frame(opening, matrix, hdf5.labels_of(group["barcodes"]), symbols, ids, kinds)


def _matrices(file: Any) -> list[str]:
    groups = {name: node for name, node in file.items() if hasattr(node, "keys")}
    return [name for name, group in groups.items() if "barcodes" in group and "indptr" in group]
