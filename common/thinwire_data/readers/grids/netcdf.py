"""One variable of a NetCDF file, as times by the points of its grid."""

import math
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.extras import MissingExtraError, require
from thinwire_data.labels.spelling import as_label
from thinwire_data.readers.arrays import cf, hdf5
from thinwire_data.readers.base.array_frame import ArrayFrame, choose_member
from thinwire_data.readers.base.frame import Opening, number_dtype
from thinwire_data.readers.base.source import Source
from thinwire_data.readers.grids.flattening import Coordinate, flattening
from thinwire_data.readers.grids.netcdf_classic import check_length

# The NetCDF library may be entered by only one thread at a time.
_LOCK = threading.RLock()
# The attributes by which a variable names others that merely describe it.
_DESCRIBING = ("bounds", "climatology", "coordinates", "cell_measures", "ancillary_variables")
# Unpacking makes copies, so a large variable is read in pieces of this many values.
_PIECE = 1 << 23


def recognises(sources: list[Source]) -> bool:
    (source,) = sources
    if source.path and source.path.suffix.lower() in (".nc", ".nc4", ".cdf"):
        return True
    with hdf5.opened(source) as file:
        return "_NCProperties" in file.attrs


def open_frame(opening: Opening) -> ArrayFrame:
    source, notes = opening.source, opening.notes
    with source.open() as opened:
        if opened.is_compressed:
            raise InputError(f"{source.name} is compressed as a whole; unpack it")
        if is_classic := opened.content.read(3) == b"CDF":
            opened.content.seek(0)
            check_length(opened.content, source.size, source.name)
    try:
        require("netCDF4", "netcdf")
    except MissingExtraError as error:
        return _as_bare_hdf5(opening, is_classic, error)
    with _opened(source) as file:
        path = _choose(file, source)
        variable = file[path]
        number_dtype(np.dtype(variable.dtype), source.name)
        if len(set(variable.dimensions)) < variable.ndim:
            sizes = {f"{name}#{i}": n for i, (name, n) in enumerate(_sizes(variable), 1)}
        else:
            sizes = dict(_sizes(variable))
        coordinates = [_coordinate(other, source) for other in _coordinates_of(variable)]
        flat = flattening(variable.name, sizes, coordinates, source.name, notes)
        packing, shape = _packing(variable, source), list(variable.shape)
        packing = packing.with_codes(opening.options.missing_codes)
        cf.note_categories(np.dtype(variable.dtype), vars(variable), source.name, notes)
        units = as_label(vars(variable).get("units"))
    rows = shape.pop(flat.axis)

    def slices(step: int) -> Iterator[Array]:
        step = min(step, max(_PIECE // max(math.prod(shape), 1), 1))
        for start in range(0, rows, step):
            with _opened(source) as file:
                file[path].set_auto_maskandscale(False)
                piece = file[path][(slice(None),) * flat.axis + (slice(start, start + step),)]
            yield flat.apply(packing.unpack(piece))

    return ArrayFrame(
        source,
        (rows, math.prod(shape)),
        packing.dtype,
        slices,
        names=flat.columns,
        row_labels=flat.rows,
        grid=flat.grid,
        units=units,
    )


def _as_bare_hdf5(opening: Opening, is_classic: bool, lack: MissingExtraError) -> ArrayFrame:
    """A matrix in a NetCDF-4 file can be had with h5py alone."""
    try:
        if is_classic:
            raise lack
        frame = hdf5.open_frame(opening)
    except InputError:
        raise MissingExtraError(f"{opening.origin}: {lack}") from None
    opening.notes.append(f"{opening.origin}: read as plain HDF5; to be read as a grid, {lack}")
    return frame


@contextmanager
def _opened(source: Source) -> Iterator[Any]:
    try:
        with _LOCK, require("netCDF4", "netcdf").Dataset(source.path) as file:
            yield file
    except InputError:
        raise
    except (OSError, RuntimeError, LookupError, ValueError, AttributeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"{source.name} cannot be read as NetCDF, and may be cut short or damaged: {cause}"
        ) from error


def _choose(file: Any, source: Source) -> str:
    variables = dict(_variables(file))
    if (member := (source.member or "").strip("/")) in variables:
        return member
    described = [vars(v).get(key, "") for v in variables.values() for key in _DESCRIBING]
    aside = {name for names in described for name in str(names).split()}
    data = {
        path: variable.ndim
        for path, variable in variables.items()
        if variable.name not in (*aside, *variable.dimensions)
        and np.dtype(variable.dtype).kind in "iuf"
    }
    return choose_member([path for path in data if data[path] > 1] or list(data), source)


def _variables(group: Any) -> Iterator[tuple[str, Any]]:
    for name, variable in group.variables.items():
        yield f"{group.path}/{name}".strip("/"), variable
    for inner in group.groups.values():
        yield from _variables(inner)


def _sizes(variable: Any) -> Iterator[tuple[str, int]]:
    return zip(variable.dimensions, variable.shape, strict=True)


def _coordinates_of(variable: Any) -> Iterator[Any]:
    for name in dict.fromkeys(
        [*variable.dimensions, *str(vars(variable).get("coordinates", "")).split()]
    ):
        group = variable.group()
        while group is not None and name not in group.variables:
            group = group.parent
        if group is not None:
            yield group.variables[name]


def _packing(variable: Any, source: Source) -> cf.Packing:
    dtype = np.dtype(variable.dtype)
    # Bytes are too few to spare one as a code that nobody declared.
    fills = require("netCDF4", "netcdf").default_fillvals if dtype.itemsize > 1 else {}
    return cf.Packing.declared(dtype, vars(variable), source.name, fills.get(dtype.str[1:]))


def _coordinate(variable: Any, source: Source) -> Coordinate:
    library, attributes = require("netCDF4", "netcdf"), vars(variable)
    variable.set_auto_maskandscale(False)
    variable.set_auto_chartostring(False)
    values = np.asarray(variable[...])
    if values.dtype == "S1" and values.ndim > 1:
        values = library.chartostring(values, encoding="bytes")
    elif values.dtype.kind in "iuf":
        unpacked = _packing(variable, source).unpack(values)
        values = values if np.array_equal(values, unpacked) else unpacked
    if " since " in (units := as_label(attributes.get("units"))):
        try:
            with warnings.catch_warnings(action="ignore"):
                dates = library.num2date(values, units, attributes.get("calendar", "standard"))
            values = np.asarray(dates)
        except (ValueError, OverflowError):  # such as months, whose length CF leaves open
            counts = [f"{as_label(value)} {units}" for value in values.ravel()]
            values = np.reshape(counts, values.shape)
    return Coordinate(variable.name, variable.dimensions[: values.ndim], values, attributes)
