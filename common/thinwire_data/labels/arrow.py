"""Labels as Arrow arrays of text, which stay quick and small in their millions."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from thinwire_common.arrays import Array
from thinwire_data.labels.spelling import PADDING, trim


def as_text(values: Any) -> Any:
    """Trimmed labels from any column. A whole number reads the same whatever its type."""
    values = pa.array(values) if isinstance(values, np.ndarray) else values
    values = values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values
    if pa.types.is_dictionary(values.type):
        values = values.dictionary_decode()
    if pa.types.is_floating(values.type):
        values = _floats_as_text(values)
    labels = pc.utf8_trim(pc.cast(values, pa.large_string()).fill_null(""), PADDING)
    accented = pc.invert(pc.string_is_ascii(labels))
    if not accented.true_count:
        return labels
    distinct = labels.filter(accented).dictionary_encode()
    composed = pa.array(map(trim, distinct.dictionary.to_pylist()), pa.large_string())
    return pc.replace_with_mask(labels, accented, composed.take(distinct.indices))


def _floats_as_text(values: Any) -> Any:
    numbers = np.asarray(values.to_numpy(zero_copy_only=False), np.float64)
    whole = (np.abs(numbers) < 2.0**63) & (numbers == np.floor(numbers))
    digits = pc.cast(pa.array(np.where(whole, numbers, 0).astype(np.int64)), pa.string())
    labels = pc.if_else(pa.array(whole), digits, pc.cast(values, pa.string()))
    return pc.if_else(pa.array(np.isnan(numbers)), "", labels)


def is_among(labels: Any, words: tuple[str, ...]) -> Array:
    found = pc.is_in(labels, pa.array(words, pa.large_string()))
    return np.asarray(found.to_numpy(zero_copy_only=False))


def blanked(labels: Any, words: tuple[str, ...]) -> Any:
    return pc.if_else(pa.array(is_among(labels, words)), pa.scalar("", labels.type), labels)


def text_order(labels: Any) -> Array:
    """The indices that sort the labels. Integers sort far quicker, so they go most of the way."""
    if not len(labels):
        return np.empty(0, np.int64)
    heads = _leading_bytes(labels)
    order = np.argsort(heads)
    is_tie = np.diff(heads[order]) == 0
    tied = np.flatnonzero(np.append(is_tie, False) | np.append(False, is_tie))
    order[tied] = order[tied][pc.sort_indices(labels.take(order[tied])).to_numpy()]
    return order


def _leading_bytes(labels: Any) -> Array:
    """The first eight bytes that follow the prefix which all labels share, as one number each."""
    low, high = (label.encode() for label in pc.min_max(labels).as_py().values())
    shared = next((i for i, byte in enumerate(low) if byte != high[i]), len(low))
    _, offsets, data = labels.buffers()
    bounds = np.frombuffer(offsets, np.int64, len(labels) + 1, 8 * labels.offset)
    padded = data.to_pybytes() + bytes(8)
    windows = np.ndarray(len(padded) - 7, ">u8", padded, strides=(1,))
    beyond_end = (8 * np.maximum(8 + shared - np.diff(bounds), 0)).astype(np.uint64)
    return np.asarray(windows[bounds[:-1] + shared] >> beyond_end << beyond_end)
