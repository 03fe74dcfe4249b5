"""Randomness that every machine agrees on: a counter-based hash of (seed, purpose, index).

NumPy does not promise equal `Generator` streams across builds, and servers that disagree would give
a wrong sum with no error. Any entry here can be rebuilt alone.
"""

import hashlib
from collections.abc import Iterable

import numpy as np

from thinwire_common.arrays import Array

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def derive(seed: int, *purpose: str | int) -> int:
    """An independent 64-bit seed for each purpose."""
    return digest("\0".join(map(str, (seed, *purpose))).encode())


def digest(data: bytes) -> int:
    return int.from_bytes(hashlib.blake2b(data, digest_size=8).digest(), "little")


def label_keys(labels: Iterable[str]) -> Array:
    """A 63-bit key for each label, the same at every site."""
    joined = b"".join(
        hashlib.blake2b(label.encode(errors="surrogatepass"), digest_size=8).digest()
        for label in labels
    )
    return np.asarray(np.frombuffer(joined, "<u8") >> np.uint64(1), np.int64)


def words(seed: int, keys: Array, count: int = 1) -> Array:
    """`count` random 64-bit words for each key: SplitMix64, started from a hash of the key."""
    starts = _mix(np.asarray(keys).astype(np.uint64) * _GOLDEN + np.uint64(seed))
    return _mix(starts[:, None] + np.arange(1, count + 1, dtype=np.uint64) * _GOLDEN)


def uniform(seed: int, keys: Array, count: int = 1) -> Array:
    """Uniform on the open interval (0, 1), shaped (keys, count)."""
    return ((words(seed, keys, count) >> np.uint64(12)).astype(np.float64) + 0.5) * 2.0**-52


def normal(seed: int, keys: Array, count: int = 1) -> Array:
    """Standard normal, shaped (keys, count)."""
    from scipy.special import ndtri

    return np.asarray(ndtri(uniform(seed, keys, count)))


def signs(seed: int, keys: Array, count: int = 1) -> Array:
    """+1 or -1 as int8, shaped (keys, count)."""
    raw = words(seed, keys, -(-count // 64)).astype("<u8").view(np.uint8)
    return 1 - 2 * np.unpackbits(raw, axis=1, count=count).view(np.int8)


def _mix(state: Array) -> Array:
    state ^= state >> np.uint64(30)
    state *= np.uint64(0xBF58476D1CE4E5B9)
    state ^= state >> np.uint64(27)
    state *= np.uint64(0x94D049BB133111EB)
    state ^= state >> np.uint64(31)
    return state


def labels_fingerprint(labels: list[str] | None) -> int:
    """Of the labels in their order; 0 only if there are none."""
    if labels is None:
        return 0
    return digest("\0".join(labels).encode(errors="surrogatepass")) or 1
