"""A model's vectors, put back on the grid that its columns came from."""

import io
import math
import re
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from thinwire.models.preparation import facts_of
from thinwire.runs.result import Result
from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.errors import InputError


@dataclass(frozen=True)
class GridValues:
    variable: str
    dimensions: list[str]
    units: list[str]  # of each dimension, or ""
    axes: list[Array]
    values: Array  # a map for each vector, with NaN where the grid is masked


def on_grid(result: Result, vectors: Array) -> GridValues | None:
    """`vectors` are rows with an entry for each of the model's columns. None if it has no grid."""
    if not (grid := facts_of(result.run).get("grid")):
        return None
    dimensions, points = list(map(str, grid["dimensions"])), result.arrays["grid_points"]
    axes = [result.arrays[f"grid_axis_{n}"].ravel() for n in range(len(dimensions))]
    size = math.prod(map(len, axes))
    limits.check_shape(len(vectors), size)
    fits = points.shape == vectors.shape[1:] and points.dtype.kind in "iu"
    if not fits or np.any((points < 0) | (points >= size)):
        raise InputError("its columns are not points of its grid")
    values = np.full((len(vectors), size), np.nan)
    values[:, points] = vectors
    maps = values.reshape(len(vectors), *map(len, axes))
    return GridValues(str(grid["variable"]), dimensions, list(map(str, grid["units"])), axes, maps)


def write_netcdf(file: BinaryIO, name: str, maps: GridValues, figures: dict[str, Array]) -> None:
    """NetCDF 3, which every tool reads. `figures` have one value for each component."""
    from scipy.io import netcdf_file

    dimensions = [re.sub(r"\W", "_", text, flags=re.ASCII) for text in maps.dimensions]
    numbers = np.arange(1, len(maps.values) + 1)
    buffer = io.BytesIO()  # SciPy closes what it writes to
    out = netcdf_file(buffer, "w", version=2)
    out.Conventions = "CF-1.8"
    axes = zip(["component", *dimensions], [numbers, *maps.axes], ["", *maps.units], strict=True)
    for dimension, axis, unit in axes:
        out.createDimension(dimension, len(axis))
        variable = out.createVariable(dimension, "i" if axis is numbers else "d", (dimension,))
        variable[:] = axis
        if unit:
            variable.units = unit.encode()
    variable = out.createVariable(name, "d", ("component", *dimensions))
    variable[:], variable._FillValue = maps.values, np.float64(np.nan)
    variable.long_name = f"{name} of {maps.variable}".encode()
    for figure, values in figures.items():
        out.createVariable(figure, "d", ("component",))[:] = values
    out.flush()
    file.write(buffer.getvalue())
    out.close()
