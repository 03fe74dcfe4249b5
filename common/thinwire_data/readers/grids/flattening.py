"""A variable over time and space as a table: a row for each time, a column for each point."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_data.labels.spelling import as_label
from thinwire_data.table import Grid


@dataclass(frozen=True)
class Coordinate:
    name: str
    dimensions: tuple[str, ...]
    values: Array
    attributes: Mapping[str, Any]

    @property
    def units(self) -> str:
        return as_label(self.attributes.get("units"))

    @property
    def kind(self) -> str:
        """ "time", "lat" or "lon" where CF or custom says so, and otherwise its own name."""
        known_as = as_label(self.attributes.get("standard_name")) or self.name.lower()
        is_date = self.values.dtype.kind == "M" or any(
            hasattr(value, "calendar") for value in self.values.ravel()[:1]
        )
        if is_date or " since " in self.units or known_as == "time":
            return "time"
        if self.values.dtype.kind in "iuf":
            for kind, word, direction in (("lat", "latitude", "n"), ("lon", "longitude", "e")):
                if known_as in (kind, word) or re.match(
                    f"degrees?_?{direction}", self.units.lower()
                ):
                    return kind
        return self.name

    def in_degrees(self) -> "Coordinate":
        """Models on meshes, such as ICON, give their places in radians."""
        if self.kind not in ("lat", "lon") or not re.fullmatch("rad(ians?)?", self.units.lower()):
            return self
        units = "degrees_north" if self.kind == "lat" else "degrees_east"
        degrees = np.degrees(self.values.astype(np.float64))
        return replace(self, values=degrees, attributes={**self.attributes, "units": units})


@dataclass(frozen=True)
class Flattening:
    axis: int  # the dimension that becomes the rows
    rows: list[str] | None
    columns: list[str] | None
    grid: Grid | None

    def apply(self, values: Array) -> Array:
        values = np.moveaxis(values, self.axis, 0)
        return np.ascontiguousarray(values).reshape(len(values), math.prod(values.shape[1:]))


def flattening(
    variable: str,
    sizes: dict[str, int],
    coordinates: Sequence[Coordinate],
    origin: str,
    notes: list[str],
) -> Flattening:
    """`sizes` are those of the variable's dimensions, in their order."""
    if not sizes:
        raise InputError(f"{origin} is a single number, not a matrix")
    coordinates = [coordinate.in_degrees() for coordinate in coordinates]
    axes = {c.name: c for c in coordinates if c.dimensions == (c.name,)}
    times = [name for name in sizes if name.lower() == "time"]
    times += [name for name in sizes if name in axes and axes[name].kind == "time"]
    along = times[0] if times else next(iter(sizes))
    if not times and len(sizes) > 1:
        notes.append(f"{origin}: found no time, so each {along!r} is a row")
    space = {name: size for name, size in sizes.items() if name != along}
    rows = list(map(as_label, axes[along].values)) if along in axes else None
    axis = list(sizes).index(along)
    if not space:
        return Flattening(axis, rows, None, None)
    spread = {
        c.kind: c
        for c in coordinates
        if c.kind in ("lat", "lon") and set(c.dimensions) <= set(space)
    }
    latitudes = _at_points(spread["lat"], space).astype(np.float64) if "lat" in spread else None
    own = [
        axes.get(name) or Coordinate(name, (name,), np.arange(n), {}) for name, n in space.items()
    ]
    grid = Grid(
        variable,
        list(space),
        [coordinate.values for coordinate in own],
        [coordinate.units for coordinate in own],
        np.arange(math.prod(space.values())),
        latitudes,
    )
    # Where a dimension only counts, as on a curved grid or along stations, places say more.
    placed = {name for c in spread.values() for name in c.dimensions}
    if len(spread) == 2 and not placed <= set(axes):
        by_place = [*(c for c in own if c.name not in placed), *spread.values()]
        if names := _point_names(by_place, space):
            return Flattening(axis, rows, names, grid)
    if not set(space) & set(axes) and len(space) == 1:
        return Flattening(axis, rows, None, None)
    if (names := _point_names(own, space)) is None:
        raise InputError(f"{origin}: its coordinates do not tell all the grid's points apart")
    return Flattening(axis, rows, names, grid)


def _point_names(coordinates: list[Coordinate], space: dict[str, int]) -> list[str] | None:
    """Names that are the same for one place, in whatever order or precision a site stored it."""
    if len({c.kind for c in coordinates}) < len(coordinates):
        return None
    ordered = sorted(coordinates, key=lambda c: (c.kind in ("lat", "lon"), c.kind))
    for is_rounded in (True, False):
        words = [_at_points(c, space, _words(c, is_rounded)).tolist() for c in ordered]
        names = list(map(" ".join, zip(*words, strict=True)))
        if len(set(names)) == len(names):
            return names
    return None


def _words(coordinate: Coordinate, is_rounded: bool) -> Array:
    values, kind = coordinate.values.ravel(), coordinate.kind
    if is_rounded and kind == "lon":
        values = _shortest(values) % 360
    if is_rounded and values.dtype.kind == "f":
        # Sums of steps leave 1e-14 where the equator should be.
        values = np.where(np.abs(values) < 1e-9, 0, values).astype(np.float32)
    words = [f"{kind}={as_label(value)}" for value in values]
    return np.array(words, object).reshape(coordinate.values.shape)


def _shortest(values: Array) -> Array:
    """In double precision, with the digits that single precision shows: -0.1, not -0.100000001."""
    return (values.astype(str) if values.dtype == np.float32 else values).astype(np.float64)


def _at_points(coordinate: Coordinate, space: dict[str, int], values: Array | None = None) -> Array:
    values = coordinate.values if values is None else values
    present = [name in coordinate.dimensions for name in space]
    order = [coordinate.dimensions.index(name) for name in itertools.compress(space, present)]
    shape = [size if has else 1 for size, has in zip(space.values(), present, strict=True)]
    return np.broadcast_to(values.transpose(order).reshape(shape), tuple(space.values())).ravel()
