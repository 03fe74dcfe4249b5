"""A colour for each row or grid point, and the key that explains them."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from thinwire.report.markup import Html, caption, joined, tag
from thinwire_common.arrays import Array

# The first six are Okabe and Ito's, which stay apart for most colour-blind readers.
_CATEGORIES = (
    *("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00"),
    *("#7b4fc9", "#8c613c", "#a6c414", "#e0218a", "#1fd1c1", "#5d6d7e"),
)
_NO_VALUE = "#b8bdc4"
_RISING = ("#482878", "#31688e", "#1f9e89", "#6ece58", "#f0d722")  # close to viridis
_SIGNED = ("#2166ac", "#92c5de", "#f7f7f7", "#f4a582", "#b2182b")
_SHADES = 15  # odd, so that zero has a shade of its own
_MOST_CODES = 6  # whole numbers with no more values than this are taken for categories
_TAIL = 1  # percent at each end that is left off the scale, or one outlier would take it all


@dataclass(frozen=True)
class Colouring:
    palette: Sequence[str]
    indices: Array  # into the palette
    key: Html


def of_cells(title: str, cells: Sequence[str]) -> Colouring:
    try:
        values = np.array([float(cell or "nan") for cell in cells])
    except ValueError:
        return of_names(title, cells)
    distinct = np.unique(values[np.isfinite(values)])
    if len(distinct) < 2 or (len(distinct) <= _MOST_CODES and not (distinct % 1).any()):
        return of_names(title, cells)
    return _of_numbers(title, values)


def of_names(title: str, cells: Sequence[str]) -> Colouring:
    """The commonest names get a colour each."""
    counts = Counter(cells)
    gaps = counts.pop("", 0)
    names = sorted(name for name, _ in counts.most_common(len(_CATEGORIES)))
    places = {name: place for place, name in enumerate(names)}
    palette = [*_CATEGORIES[: len(names)], _NO_VALUE]
    indices = np.array([places.get(cell, len(names)) for cell in cells], int)
    others = len(counts) - len(names)
    rest = " or ".join([f"{others:,} rarer"] * (others > 0) + ["no value"] * (gaps > 0))
    sizes = np.bincount(indices, minlength=len(palette))
    keys = [_key(*entry) for entry in zip(palette, [*names, rest], sizes, strict=True) if entry[2]]
    return Colouring(palette, indices, caption(_titled(title), *keys))


def of_signed(values: Array, most: float) -> Colouring:
    """From -`most` to `most`. NaN has the last colour."""
    palette = _shades(_SIGNED)
    key = _ramp(palette, f"{-most:.2g}", f"{most:+.2g}")
    return Colouring([*palette, _NO_VALUE], _levels(values, -most, most), key)


def _of_numbers(title: str, values: Array) -> Colouring:
    known = values[np.isfinite(values)]
    low, high = np.percentile(known, [_TAIL, 100 - _TAIL], method="nearest")
    if low == high:
        low, high = known.min(), known.max()
    digits = 3 + max(0, math.ceil(math.log10(max(abs(low), abs(high)) / (high - low))))
    palette = _shades(_RISING)
    ends = (
        "≤ " * bool(known.min() < low) + f"{low:.{digits}g}",
        "≥ " * bool(known.max() > high) + f"{high:.{digits}g}",
    )
    gaps = len(values) - len(known)
    key = caption(
        _titled(title), _ramp(palette, *ends), _key(_NO_VALUE, "no value", gaps) if gaps else ""
    )
    return Colouring([*palette, _NO_VALUE], _levels(values, low, high), key)


def _levels(values: Array, low: float, high: float) -> Array:
    levels = np.floor((values - low) / (high - low) * _SHADES).clip(0, _SHADES - 1)
    return np.where(np.isfinite(values), levels, _SHADES).astype(int)


def _shades(stops: Sequence[str]) -> list[str]:
    channels = np.array([list(bytes.fromhex(stop[1:])) for stop in stops]).T
    places = np.linspace(0, len(stops) - 1, _SHADES)
    mixed = np.array([np.interp(places, range(len(stops)), channel) for channel in channels])
    return ["#" + bytes(shade).hex() for shade in mixed.T.round().astype(int).tolist()]


def _titled(title: str) -> Html:
    return tag("b", title, class_="key") if title else Html()


def _key(colour: str, name: str, count: int) -> Html:
    return tag("span", _swatch(colour), tag("bdi", name), f" ({count:,})", class_="key")


def _ramp(palette: Sequence[str], low: str, high: str) -> Html:
    return tag("span", f"{low} ", joined(map(_swatch, palette)), f" {high}", class_="key ramp")


def _swatch(colour: str) -> Html:
    return tag("i", style=f"background:{colour}")
