"""Calls calls.c."""

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.native import library

PANEL = 4  # the number of groups must be a multiple of this
_TABLE_LINES = 256 + 21


def count(packed: Array) -> Array:
    """For each variant, how many people have each code."""
    counts = np.zeros((4 * len(packed), 4), np.int64)
    library.call("calls_count", packed, *packed.shape, counts)
    return counts


def times(packed: Array, people: slice, values: Array, places: Array, x: Array) -> Array:
    """A x, where row j of x belongs to the variant `places[j]`."""
    result = np.empty((people.stop - people.start, x.shape[1]), values.dtype)
    spread = _lines(len(values), values)
    for span in _spans(x, spread):
        spread[places, : span.stop - span.start] = x[:, span]
        y = _lines(len(result), values)
        _call("calls_times", packed, people, values, spread, y)
        result[:, span] = y[:, : span.stop - span.start]
    return result


def transposed_times(packed: Array, people: slice, values: Array, places: Array, y: Array) -> Array:
    """The rows `places` of A^T y."""
    result = np.empty((len(places), y.shape[1]), values.dtype)
    widened, total = _lines(people.stop - people.start, values), _lines(len(values), values)
    for span in _spans(y, widened):
        widened[:, : span.stop - span.start] = y[:, span]
        _call("calls_transposed_times", packed, people, values, widened, total)
        result[:, span] = total.take(places, axis=0)[:, : span.stop - span.start]
    return result


def _call(name: str, packed: Array, people: slice, values: Array, *operands: Array) -> None:
    groups, stride = packed.shape
    fits = values.shape == (4 * groups, 4) and 0 <= people.start < people.stop <= stride
    if groups % PANEL or not fits or not packed.flags.c_contiguous:
        raise ValueError(f"calls of shape {packed.shape} do not fit their values or their people")
    sizes = stride, groups, int(people.stop - people.start)
    calls, tables = packed.reshape(-1)[people.start :], _lines(PANEL * _TABLE_LINES, values)
    library.call(f"{name}_{8 * values.itemsize}", calls, *sizes, values, *operands, tables)


def _lines(count: int, like: Array) -> Array:
    """Zeros, a cache line a row."""
    return library.lined(count, 1, zeroed=True).view(like.dtype)


def _spans(vectors: Array, lines: Array) -> list[slice]:
    count, width = vectors.shape[1], lines.shape[1]
    return [slice(start, min(start + width, count)) for start in range(0, count, width)]
