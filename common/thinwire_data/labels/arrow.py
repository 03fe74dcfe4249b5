"""Labels as Arrow arrays of text, which stay quick and small in their millions."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from thinwire_common.arrays import Array
from thinwire_data.labels.spelling import MIDNIGHT, PADDING, UTC, as_label, trim


def as_text(values: Any) -> Any:
    """The labels of any column, spelled as `spelling.as_label` spells each."""
    values = pa.array(values) if isinstance(values, np.ndarray | list) else values
    values = values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values
    if pa.types.is_dictionary(values.type):
        values = values.dictionary_decode()
    labels = pc.utf8_trim(pc.cast(_spelled(values), pa.large_string()).fill_null(""), PADDING)
    accented = pc.invert(pc.string_is_ascii(labels))
    if not accented.true_count:
        return labels
    distinct = labels.filter(accented).dictionary_encode()
    composed = pa.array(map(trim, distinct.dictionary.to_pylist()), pa.large_string())
    return pc.replace_with_mask(labels, accented, composed.take(distinct.indices))


def joined_text(columns: list[Any]) -> Any:
    """As `spelling.joined_label`."""
    quote, comma, nothing = (pa.scalar(text, pa.large_string()) for text in ('"', ",", ""))

    def quoted(column: Any) -> Any:
        doubled = pc.replace_substring(column, '"', '""')
        wrapped = pc.binary_join_element_wise(quote, doubled, quote, nothing)
        return pc.if_else(pc.match_substring_regex(column, '[,"]'), wrapped, column)

    return pc.binary_join_element_wise(*map(quoted, columns), comma)


def _spelled(values: Any) -> Any:
    """The common types go through Arrow, and the rest through Python."""
    kind, types = values.type, pa.types
    if types.is_string(kind) or types.is_large_string(kind) or types.is_integer(kind):
        return values
    if types.is_date(kind) or types.is_null(kind) or types.is_string_view(kind):
        return values
    if types.is_timestamp(kind):
        text = pc.cast(values.cast(pa.timestamp(kind.unit)), pa.string())
        text = pc.replace_substring_regex(text, r"\.0+$|(\.\d*[1-9])0+$", r"\1")
        if kind.tz:
            return pc.binary_join_element_wise(text, UTC, "")
        return pc.replace_substring_regex(text, f"{MIDNIGHT}$", "")
    if types.is_floating(kind):
        numbers = values.to_numpy(zero_copy_only=False)
        if np.all((np.abs(numbers) < np.float64(2**63)) & (numbers == np.floor(numbers))):
            return pa.array(numbers.astype(np.int64))
        distinct, indices = np.unique(numbers, return_inverse=True)
        return pa.array(map(as_label, distinct), pa.string()).take(indices)
    if isinstance(kind, pa.BaseExtensionType):
        return pa.array(map(as_label, values.to_pylist()), pa.string())
    encoded = values.dictionary_encode()
    labels = pa.array(map(as_label, encoded.dictionary.to_pylist()), pa.string())
    return labels.take(encoded.indices)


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
