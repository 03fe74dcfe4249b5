"""Labels as Arrow arrays of text, which stay quick and small in their millions."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from thinwire_common.arrays import Array
from thinwire_server.readers.selection import PADDING, trim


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
