"""Sampled keys and their counts, to and from the wire.

Text keys are a flat array of objects. Other keys are the rows of a matrix of positions.
"""

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import CorruptError
from thinwire_common.v1.frequency_pb2 import KeySet
from thinwire_common.v1.matrix_pb2 import Matrix
from thinwire_common.wire import codec

# The most draws that one request may ask for.
MOST_DRAWS = 1 << 20
# The width of a text key, which has no positions.
TEXT = 0


def encode_keys(keys: Array) -> KeySet:
    if keys.dtype == object:
        return KeySet(texts=codec.encode_labels(keys.tolist()))
    positions = keys.T.copy()
    positions[0, 1:] -= keys[:-1, 0]
    return KeySet(positions=codec.encode(positions))


def decode_keys(message: KeySet, width: int) -> Array:
    if message.WhichOneof("keys") != ("texts" if width == TEXT else "positions"):
        raise CorruptError("keys of the wrong kind came")
    if width == TEXT:
        return np.array(codec.decode_labels(message.texts), object)
    positions = codec.decode(message.positions, (width, None))
    positions[0] = np.cumsum(positions[0])
    if positions.dtype != np.int64 or np.any(positions < 0):
        raise CorruptError("a key is not a position")
    return np.ascontiguousarray(positions.T)


def distinct(keys: Array) -> tuple[Array, Array]:
    """The different keys in ascending order, and where each of `keys` is among them."""
    order = np.argsort(keys, kind="stable") if keys.ndim == 1 else np.lexsort(keys.T[::-1])
    ordered = keys[order]
    differs = ordered[1:] != ordered[:-1]
    is_new = np.ones(len(keys), bool)
    is_new[1:] = differs if keys.ndim == 1 else differs.any(axis=1)
    places = np.empty(len(keys), np.int64)
    places[order] = np.cumsum(is_new) - 1
    return ordered[is_new], places


def encode_counts(counts: Array) -> Matrix:
    is_whole = np.all(counts == np.rint(counts)) and counts.max(initial=0) < 2.0**62
    return codec.encode(counts.astype(np.int64) if is_whole else counts)


def decode_counts(message: Matrix, size: int) -> Array:
    counts = codec.decode(message, (1, size))[0].astype(np.float64)
    if np.any(counts < 0):
        raise CorruptError("a count is negative")
    return np.asarray(counts)
