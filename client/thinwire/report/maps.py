"""The section that draws a gridded model's components as maps."""

import itertools
import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from thinwire.models.components import Components
from thinwire.models.grids import GridValues, on_grid
from thinwire.models.preparation import facts_of
from thinwire.report import charts, colours
from thinwire.report.markup import Html, caption, section, tag
from thinwire.runs.result import Result
from thinwire_common.arrays import Array
from thinwire_common.mentions import Wording
from thinwire_data.prepare.stored import from_model
from thinwire_data.readers.grids.flattening import Coordinate

_MOST_MAPS = 10
_MOST_CELLS = 72, 120  # down and across; a finer grid is averaged, to keep the page small
_WIDTH, _LEFT, _RIGHT, _TOP, _BOTTOM = 460, 52, 14, 6, 38
_HEIGHTS = 120, 340
_TICKS = 5


@dataclass(frozen=True)
class _Side:
    dimension: int
    name: str
    order: Array  # of its points, from the left or from the top
    places: Array  # their coordinates, in that order
    degrees: float | None  # its extent, if it is a latitude or a longitude


def maps(result: Result) -> Html:
    """Empty unless the model has a grid of at least two dimensions."""
    vectors = Components.of(result).vectors
    grid = on_grid(result, vectors[:_MOST_MAPS])
    if grid is None or not (sides := _sides(grid)):
        return Html()
    shares = result.run.explained_variance_ratio
    figures = [
        _map(f"Component {index + 1} ({shares[index]:.1%})", values, grid, *sides)
        for index, values in enumerate(grid.values)
    ]
    lines = [f"Each component's entries on the grid of {grid.variable}. Masked points are grey."]
    if steps := from_model(facts_of(result.run), {}).on_values:
        lines.append(
            f"The maps are of the field after {', '.join(Wording(x.as_typed) for x in steps)}."
        )
    if any(len(side.order) > most for side, most in zip(sides, _MOST_CELLS, strict=True)):
        lines.append("Neighbouring points are averaged.")
    if len(figures) < len(vectors):
        lines.append(f"These are the first {len(figures)} components.")
    export = tag("code", "thinwire export --out maps.nc")
    return section(
        "Maps",
        caption(" ".join(lines), " For every value, run ", export, "."),
        tag("div", *figures, class_="plots"),
    )


def _sides(grid: GridValues) -> tuple[_Side, _Side] | None:
    """The vertical and the horizontal: north is up, and east to the right."""
    described = zip(grid.dimensions, grid.axes, grid.units, strict=True)
    kinds = [Coordinate(name, (name,), axis, {"units": u}).kind for name, axis, u in described]
    long = [index for index, axis in enumerate(grid.axes) if len(axis) > 1]
    if len(long) < 2:
        return None

    def side(index: int, step: int) -> _Side:
        places = grid.axes[index].astype(float)
        # A region may cross the meridian at which the numbers start again.
        line = np.unwrap(places, period=360) if kinds[index] == "lon" else places
        order = line.argsort(kind="stable")[::step]
        name = grid.dimensions[index] + f" ({grid.units[index]})" * bool(grid.units[index])
        degrees = float(np.ptp(line)) if kinds[index] in ("lat", "lon") else None
        return _Side(index, name, order, places[order], degrees)

    down, across = sorted(long, key=lambda index: {"lat": 1, "lon": 2}.get(kinds[index], 0))[-2:]
    return side(down, -1), side(across, 1)


def _map(title: str, values: Array, grid: GridValues, down: _Side, across: _Side) -> Html:
    layer, where = _strongest_layer(values, grid, [down.dimension, across.dimension])
    cells = _averaged(layer[down.order][:, across.order])
    colouring = colours.of_signed(cells, float(abs(np.nan_to_num(cells)).max()) or 1)
    width = _WIDTH - _LEFT - _RIGHT
    aspect = len(down.order) / len(across.order)
    if down.degrees and across.degrees:
        aspect = down.degrees / across.degrees
    height = int(np.clip(width * aspect, *_HEIGHTS))
    scale = f"scale({width / cells.shape[1]:.5g} {height / cells.shape[0]:.5g})"
    placing = f"translate({_LEFT} {_TOP}) {scale} translate(0 .5)"
    floor = _TOP + height
    marks = [tag("g", *_strips(colouring), transform=placing, class_="map")]
    for text, fraction in _ticks(across):
        x = round(_LEFT + fraction * width)
        marks.append(tag("text", text, x=x, y=floor + 15, text_anchor="middle"))
    for text, fraction in _ticks(down):
        y = round(_TOP + fraction * height) + 4
        marks.append(tag("text", text, x=_LEFT - 5, y=y, text_anchor="end"))
    upright = f"translate(11 {_TOP + height / 2}) rotate(-90)"
    marks.append(tag("text", down.name, transform=upright, text_anchor="middle"))
    marks.append(tag("text", across.name, x=_LEFT + width / 2, y=floor + 32, text_anchor="middle"))
    picture = charts.figure(title + where, marks, _WIDTH, floor + _BOTTOM)
    return tag("div", picture, tag("p", colouring.key, class_="caption centred"))


def _strongest_layer(values: Array, grid: GridValues, shown: list[int]) -> tuple[Array, str]:
    """Of a grid with depths or levels, the one that holds most of the component, and its name."""
    others = [index for index in range(values.ndim) if index not in shown]
    layers = values.transpose(*others, *shown)
    weights = np.nansum(layers**2, axis=(-2, -1))
    best = np.unravel_index(weights.argmax(), weights.shape)
    places = zip(others, best, strict=True)
    where = "".join(f", {grid.dimensions[i]} = {grid.axes[i][at]:g}" for i, at in places)
    return layers[best], where + f" (the strongest of {weights.size} layers)" * (weights.size > 1)


def _averaged(layer: Array) -> Array:
    sums, counts = np.nan_to_num(layer), np.isfinite(layer).astype(int)
    for axis, most in enumerate(_MOST_CELLS):
        length = layer.shape[axis]
        starts = np.linspace(0, length, min(length, most), endpoint=False).round().astype(int)
        sums, counts = (np.add.reduceat(part, starts, axis) for part in (sums, counts))
    return np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)


def _strips(colouring: colours.Colouring) -> list[Html]:
    """A path for each colour, with a stroke for each run of cells in a row."""
    strokes = defaultdict(list)
    for y, row in enumerate(colouring.indices.tolist()):
        x = 0
        for index, run in itertools.groupby(row):
            length = len(list(run))
            strokes[index].append(f"M{x} {y}h{length}")
            x += length
    return [
        tag("path", d="".join(own), stroke=colouring.palette[index])
        for index, own in strokes.items()
    ]


def _ticks(side: _Side) -> list[tuple[str, float]]:
    """Cells are drawn equally wide, so the ticks name points of the grid."""
    count = len(side.places)
    step = math.ceil(count / _TICKS)
    return [(f"{side.places[i]:z.5g}", (i + 0.5) / count) for i in range(step // 2, count, step)]
