"""Loads the widest build that the processor runs, and calls into it."""

import ctypes
import functools
import itertools
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.native.builds import library_paths

_LINE_BYTES = 64
_NUMBERS: dict[type, Any] = {int: ctypes.c_int64, bool: ctypes.c_int64, float: ctypes.c_float}
_HELD = (np.ndarray, ctypes.Structure)


@functools.cache
def builds() -> list[ctypes.CDLL]:
    """Those that run here, the widest last."""
    paths = list(itertools.takewhile(Path.exists, library_paths()))
    if not paths or sys.byteorder != "little" or sys.maxsize < 1 << 32:
        return []
    try:
        level = ctypes.CDLL(str(paths[0])).cpu_level()
        return [ctypes.CDLL(str(path)) for path in paths[: level + 1]]
    except OSError:  # built for another system
        return []


@functools.cache
def chosen() -> ctypes.CDLL | None:
    is_wanted = os.environ.get("THINWIRE_NO_KERNELS", "").lower() in ("", "0", "false", "no")
    return builds()[-1] if is_wanted and builds() else None


def is_loaded() -> bool:
    return chosen() is not None


def describe() -> str:
    if (build := chosen()) is None:
        return "off" if builds() else "absent"
    return ("baseline", "avx2", "avx512")[builds().index(build)]


def call(name: str, *arguments: Any) -> int:
    """Arrays, bytes and structures go by address. Other threads run meanwhile."""
    function = getattr(chosen(), name)
    if function.argtypes is None:
        function.restype = ctypes.c_int64
        function.argtypes = [_NUMBERS.get(type(value), ctypes.c_void_p) for value in arguments]
    return int(function(*[_argument(x) for x in arguments]))


def _argument(value: Any) -> Any:
    assert not isinstance(value, np.ndarray) or value.flags.c_contiguous
    return address(value) if isinstance(value, _HELD) else value


def packed(array: Array, dtype: type[np.generic]) -> Array:
    """As native code reads it: aligned and in row order."""
    array = np.ascontiguousarray(array, dtype)
    return array if array.flags.aligned else array.copy()


def lined(
    rows: int, columns: int, zeroed: bool = False, dtype: type[np.generic] = np.float32
) -> Array:
    """Reals whose rows are widened to whole cache lines, and begin on one."""
    line = _LINE_BYTES // np.dtype(dtype).itemsize
    width = -(-columns // line) * line
    space = (np.zeros if zeroed else np.empty)(rows * width + line, dtype)
    skipped = -address(space) // space.itemsize % line
    return space[skipped : skipped + rows * width].reshape(rows, width)


def is_lined(array: Array) -> bool:
    fits = (
        array.dtype == np.float32 and 4 * array.shape[1] % _LINE_BYTES == 0 and array.flags.carray
    )
    return bool(fits and address(array) % _LINE_BYTES == 0)


def address(held: Any) -> int:
    try:  # four times as quick as an array's own way
        return ctypes.addressof(ctypes.c_char.from_buffer(held))
    except (TypeError, ValueError):  # it is read-only, empty or strided
        return int(held.ctypes.data)
