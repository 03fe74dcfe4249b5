"""Integers of any width as compressed byte planes."""

import numpy as np
import zstandard

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.errors import CorruptError
from thinwire_common.v1.matrix_pb2 import Planes


def encode_planes(values: Array) -> Planes:
    """`values` is flat: int64, or Python integers where that is too narrow."""
    planes = _wide_bytes(values) if values.dtype == object else _narrow_bytes(values)
    raw = planes.T.tobytes()
    packed = zstandard.compress(raw, 3) if len(raw) > 32 else raw
    if len(packed) < len(raw):
        return Planes(width=planes.shape[1], data=packed, compressed=True)
    return Planes(width=planes.shape[1], data=raw)


def decode_planes(message: Planes, count: int) -> Array:
    width = message.width
    limits.check("the width of an integer in bytes", width, limits.INTEGER_BYTES)
    raw = decompress(message.data, width * count) if message.compressed else message.data
    if len(raw) != width * count:
        raise CorruptError(f"{count} integers of {width} bytes came as {len(raw)} bytes")
    planes = np.frombuffer(raw, np.uint8).reshape(width, count).T
    if width > 8:
        codes = np.array([int.from_bytes(row.tobytes(), "little") for row in planes], object)
        return np.asarray((codes >> 1) ^ -(codes & 1))
    padded = np.zeros((count, 8), np.uint8)
    padded[:, :width] = planes
    codes = padded.view("<u8").ravel()
    return np.asarray((codes >> np.uint64(1)) ^ -(codes & np.uint64(1))).astype(np.int64)


def decompress(frame: bytes, most: int) -> bytes:
    """The size that the frame declares is checked first: zstd allocates by it."""
    try:
        size = zstandard.frame_content_size(frame)
        if size < 0:
            raise CorruptError("a compressed frame does not declare its size")
        limits.check("the decompressed size in bytes", size, most)
        return zstandard.decompress(frame)
    except zstandard.ZstdError as error:
        raise CorruptError(f"a compressed frame is damaged: {error}") from error


def _narrow_bytes(values: Array) -> Array:
    values = values.astype(np.int64, copy=False)
    codes = ((values << 1) ^ (values >> 63)).astype("<u8")
    width = -(-int(codes.max(initial=0)).bit_length() // 8)
    return codes.view(np.uint8).reshape(-1, 8)[:, :width]


def _wide_bytes(values: Array) -> Array:
    codes = [2 * value if value >= 0 else -2 * value - 1 for value in map(int, values)]
    width = -(-max(codes, default=0).bit_length() // 8)
    limits.check("the width of an integer in bytes", width, limits.INTEGER_BYTES)
    joined = b"".join(code.to_bytes(width, "little") for code in codes)
    return np.frombuffer(joined, np.uint8).reshape(len(codes), width)
