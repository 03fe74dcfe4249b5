"""AnnData and xarray objects as tables, labelled as their files would be."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from thinwire.inputs.frames import labels_of
from thinwire_common.errors import InputError
from thinwire_data.labels.names import listed_briefly
from thinwire_data.labels.spelling import as_label
from thinwire_data.readers.arrays import cf
from thinwire_data.readers.base.frame import number_dtype
from thinwire_data.readers.cells.genes import distinct_names
from thinwire_data.readers.grids.flattening import Coordinate, flattening
from thinwire_data.table import Table


def is_known(data: Any) -> bool:
    return _is_anndata(data) or type(data).__module__.startswith("xarray.")


def as_table(data: Any, origin: str) -> Table:
    return _cells(data, origin) if _is_anndata(data) else _grid(data, origin)


def _is_anndata(data: Any) -> bool:
    return hasattr(type(data), "obs_names") and hasattr(type(data), "var_names")


def _cells(cells: Any, origin: str) -> Table:
    matrix = cells.X
    if matrix is None:
        raise InputError(f"{origin} is an AnnData without X; set X to one of its layers")
    if hasattr(matrix, "to_memory"):
        matrix = matrix.to_memory()
    elif hasattr(matrix, "compute"):
        matrix = matrix.compute()
    matrix = sp.csr_array(matrix) if sp.issparse(matrix) else np.asarray(matrix)
    ids = labels_of(cells.var["gene_ids"]) if "gene_ids" in cells.var else None
    genes = distinct_names(labels_of(cells.var_names), ids)
    return Table(matrix, origin, genes, labels_of(cells.obs_names), is_scientific=True)


def _grid(array: Any, origin: str) -> Table:
    if hasattr(array, "data_vars"):
        if len(names := list(array.data_vars)) != 1:
            found = listed_briefly(map(str, names))
            raise InputError(f"{origin} is an xarray Dataset; pass one of its variables: {found}")
        array = array[names[0]]
    number_dtype(array.dtype, origin)
    coordinates = [
        Coordinate(str(name), tuple(map(str, own.dims)), own.to_numpy(), own.attrs)
        for name, own in getattr(array, "coords", {}).items()
    ]
    notes: list[str] = []
    sizes = {str(name): size for name, size in array.sizes.items()}
    flat = flattening(as_label(getattr(array, "name", "")), sizes, coordinates, origin, [])
    cf.note_categories(array.dtype, array.attrs, origin, notes)
    # xarray removes the attributes that it has applied. Limits it leaves, though they no longer
    # fit values that were unpacked or computed on.
    declared = {k: v for k, v in array.attrs.items() if not str(k).startswith("valid_")}
    is_raw = any(key in declared for key in ("scale_factor", "_FillValue"))
    packing = cf.Packing.declared(array.dtype, array.attrs if is_raw else declared, origin)
    return Table(
        flat.apply(packing.unpack(array.to_numpy())),
        origin,
        flat.columns,
        flat.rows,
        notes=notes,
        grid=flat.grid,
        is_scientific=flat.grid is not None,
        units=as_label(array.attrs.get("units")),
    )
