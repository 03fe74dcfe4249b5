"""A plane with axes, and the dots and arrows that are drawn on it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from thinwire.report import charts
from thinwire.report.colours import Colouring
from thinwire.report.markup import Html, tag
from thinwire_common.arrays import Array

MOST_DOTS = 5000  # at ten bytes each
_WIDTH = 460
_LEFT, _RIGHT, _TOP, _BOTTOM = 62, 12, 8, 44
_MARGIN = 0.05
_MOST_TICKS = 8
_LAYERS = 8  # the colours take turns, so that the last one does not cover the others
_LONGEST_NAME = 24
_LETTER, _LINE = 6.8, 12  # about the width and the height of a letter in an arrow's name


@dataclass(frozen=True)
class Plane:
    low: Array  # x and y
    high: Array
    height: int

    @classmethod
    def around(cls, points: Array, height: int = 400, same_units: bool = False) -> Self:
        low, high = points.min(axis=0), points.max(axis=0)
        middle = (low + high) / 2
        spans = np.where(high - low > 1e-9 * abs(middle), high - low, abs(middle) + 1)
        if same_units:
            pixels = np.array([_WIDTH - _LEFT - _RIGHT, height - _TOP - _BOTTOM])
            spans = pixels * (spans / pixels).max()
        reach = spans * (0.5 + _MARGIN)
        return cls(middle - reach, middle + reach, height)

    def pixels(self, points: Array) -> Array:
        first = np.array([_LEFT, self.height - _BOTTOM])
        last = np.array([_WIDTH - _RIGHT, _TOP])
        placed: Array = first + (points - self.low) / (self.high - self.low) * (last - first)
        return placed

    def figure(self, title: str, names: Sequence[str], marks: Sequence[Html]) -> Html:
        """`names` are those of the two axes."""
        floor, right, axes = self.height - _BOTTOM, _WIDTH - _RIGHT, []
        for value, x in self._ticks(0):
            axes.append(tag("line", x1=x, x2=x, y1=_TOP, y2=floor))
            axes.append(tag("text", value, x=x, y=floor + 17, text_anchor="middle"))
        for value, y in self._ticks(1):
            axes.append(tag("line", x1=_LEFT, x2=right, y1=y, y2=y))
            axes.append(tag("text", value, x=_LEFT - 6, y=y + 4, text_anchor="end"))
        upright = f"translate(12 {(_TOP + floor) / 2}) rotate(-90)"
        axes += [
            tag("path", d=f"M{_LEFT} {_TOP}H{right}V{floor}H{_LEFT}z", class_="frame"),
            tag("text", names[0], x=(_LEFT + right) / 2, y=self.height - 5, text_anchor="middle"),
            tag("text", names[1], transform=upright, text_anchor="middle"),
        ]
        return charts.figure(title, [*axes, *marks], _WIDTH, self.height)

    def dots(self, points: Array, colouring: Colouring, opacity: float = 0.8) -> Html:
        pixels = self.pixels(points)
        shown = _thinned(pixels)
        paths = []
        for layer in np.array_split(shown, _LAYERS):
            for index in np.unique(colouring.indices[layer])[::-1]:
                own = pixels[layer[colouring.indices[layer] == index]]
                steps = "".join(f"M{x:.0f} {y:.0f}h0" for x, y in own)
                paths.append(tag("path", d=steps, stroke=colouring.palette[index]))
        width = 7 if len(shown) < 200 else 5 if len(shown) < 2000 else 4
        return tag("g", *paths, class_="dots", stroke_width=width, stroke_opacity=opacity)

    def line(self, points: Array) -> Html:
        steps = "L".join(f"{x:.0f} {y:.0f}" for x, y in self.pixels(points))
        return tag("path", d=f"M{steps}", class_="series")

    def arrows(self, tips: Array, names: Sequence[str]) -> list[Html]:
        """From the origin."""
        start, shafts, texts = self.pixels(np.zeros(2)), [], []
        taken: list[tuple[float, float, float]] = []
        for tip, name in zip(self.pixels(tips), names, strict=True):
            along = (tip - start) / (np.hypot(*(tip - start)) or 1)
            across = np.array([-along[1], along[0]])
            corners = start, tip, tip - 7 * along + 3 * across, tip, tip - 7 * along - 3 * across
            steps = "L".join(f"{x:.1f} {y:.1f}" for x, y in corners)
            shafts.append(tag("path", tag("title", name), d=f"M{steps}", class_="arrow"))
            short = name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"
            left, right, y = self._free_place(tip, along, _LETTER * len(short), taken)
            taken.append((left, right, y))
            place = {"x": round((left + right) / 2), "y": round(y), "text_anchor": "middle"}
            texts.append(tag("text", short, class_="named", **place))
        return shafts + texts

    def _free_place(
        self, tip: Array, along: Array, width: float, taken: Sequence[tuple[float, float, float]]
    ) -> tuple[float, float, float]:
        """The left, right and baseline of a name: beyond its tip, or on the nearest free line."""
        left = tip[0] - width / 2 + along[0] * (width / 2 + 4)
        left = float(np.clip(left, _LEFT + 2, _WIDTH - width))
        wanted = tip[1] + 4 + 9 * along[1]
        lines = np.arange(_TOP + _LINE, self.height - _BOTTOM - 2)
        is_free = np.ones(len(lines), bool)
        for other_left, other_right, y in taken:
            if left < other_right and other_left < left + width:
                is_free &= abs(lines - y) >= _LINE
        lines = lines[is_free] if is_free.any() else lines
        return left, left + width, float(lines[abs(lines - wanted).argmin()])

    def _ticks(self, axis: int) -> list[tuple[str, int]]:
        low, high = self.low[axis], self.high[axis]
        return [
            (f"{value:z.6g}", round(self.pixels(np.full(2, value))[axis]))
            for value in charts.round_values(low, high, _MOST_TICKS)
            if low <= value <= high
        ]


def _thinned(pixels: Array) -> Array:
    """The dots to draw, shuffled. Of too many, one stands for each small square, so none that
    lies apart is lost."""
    order = np.random.default_rng(0).permutation(len(pixels))
    side = 1
    while len(order) > MOST_DOTS:
        squares = (pixels[order] // side).astype(np.int64) @ [1, _WIDTH]
        order = order[np.sort(np.unique(squares, return_index=True)[1])]
        side += 1
    return order
