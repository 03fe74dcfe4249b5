"""The page's pictures, as inline SVG and styled boxes."""

import math
from collections.abc import Callable, Sequence

from thinwire.report.markup import Html, joined, tag
from thinwire_common.arrays import Array

_WIDTH, _HEIGHT = 460, 250
_LEFT, _RIGHT, _TOP, _BOTTOM = 62, 12, 14, 44
_MOST_TICKS = 12


def by_component(
    title: str,
    values: Array,
    written: Callable[[float], str],
    kind: str,
    errors: Array | None = None,
) -> Html:
    """A bar for each component, over an axis whose numbers are `written`."""
    highs = values if errors is None else values + errors
    ticks = round_values(0, float(highs.max()))
    pitch, floor = (_WIDTH - _LEFT - _RIGHT) / len(values), _HEIGHT - _BOTTOM
    width = round(min(0.75 * pitch, 56), 2)

    def y(value: float) -> float:
        return round(floor - (floor - _TOP) * float(value) / ticks[-1], 2)

    marks = []
    for tick in ticks:
        marks.append(tag("line", x1=_LEFT, x2=_WIDTH - _RIGHT, y1=y(tick), y2=y(tick)))
        marks.append(tag("text", written(tick), x=_LEFT - 8, y=y(tick) + 4, text_anchor="end"))
    for index, value in enumerate(values):
        x = round(_LEFT + (index + 0.5) * pitch, 2)
        hint = tag("title", f"component {index + 1}: {written(value)}")
        box = {"x": round(x - width / 2, 2), "y": y(value), "height": round(floor - y(value), 2)}
        marks.append(tag("rect", hint, width=width, class_=kind, **box))
        if errors is not None and errors[index] > 0:
            high, low, cap = y(highs[index]), y(max(value - errors[index], 0)), min(width / 4, 5)
            ends = "".join(f"M{x - cap:.2f} {end}h{2 * cap:.2f}" for end in (high, low))
            marks.append(tag("path", d=f"M{x} {high}V{low}{ends}", class_="error"))
        if index % math.ceil(len(values) / _MOST_TICKS) == 0:
            marks.append(tag("text", index + 1, x=x, y=floor + 17, text_anchor="middle"))
    middle = (_LEFT + _WIDTH - _RIGHT) / 2
    marks.append(tag("text", "component", x=middle, y=_HEIGHT - 5, text_anchor="middle"))
    return figure(title, marks, _WIDTH, _HEIGHT)


def figure(title: str, marks: Sequence[Html], width: int, height: int) -> Html:
    picture = tag("svg", *marks, viewBox=f"0 0 {width} {height}", role="img", aria_label=title)
    return tag("figure", tag("figcaption", title), picture)


def signed_bar(fraction: float) -> Html:
    """From the middle, to the right if positive."""
    left, width = 50 + 50 * min(fraction, 0), 50 * abs(fraction)
    style = f"margin-left:{left:.1f}%;width:{width:.1f}%"
    bar = tag("i", class_="first" if fraction >= 0 else "second", style=style)
    return tag("div", bar, class_="bar signed")


def stacked_bar(first: float, second: float) -> Html:
    """Two fractions, end to end."""
    parts = (("first", first), ("second", second))
    bars = (tag("i", class_=kind, style=f"width:{100 * part:.1f}%") for kind, part in parts)
    return tag("div", *bars, class_="bar")


def legend(names: Sequence[str]) -> Html:
    return joined(
        tag("span", tag("i", class_=kind), name, class_="key")
        for kind, name in zip(("first", "second"), names, strict=True)
    )


def round_values(low: float, high: float, steps: int = 5) -> list[float]:
    """At most about `steps` steps, from `low` or just below it to `high` or just above."""
    span = (high - low) * (1 - 1e-9) if high > low else 1.0
    unit = 10.0 ** math.floor(math.log10(span / steps))
    step = next(unit * factor for factor in (1, 2, 5, 10) if steps * unit * factor >= span)
    first, last = math.floor(low / step), math.ceil((low + span) / step)
    return [step * index for index in range(first, last + 1)]
