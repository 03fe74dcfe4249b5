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

_LINE_FLOATS = 16


@functools.cache
def builds() -> list[ctypes.CDLL]:
    """Those that run here, the widest last."""
    paths = list(itertools.takewhile(Path.exists, library_paths()))
    if not paths or sys.byteorder != "little":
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
    """Arrays go by address, and integers in 64 bits. Other threads run meanwhile."""
    return int(getattr(chosen(), name)(*map(_argument, arguments)))


def address(array: Array) -> int:
    if array.flags.carray and array.size:  # this way is four times as quick
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    return int(array.ctypes.data)


def packed(array: Array, dtype: type[np.generic]) -> Array:
    """As a kernel reads it: aligned and in row order."""
    array = np.ascontiguousarray(array, dtype)
    return array if array.flags.aligned else array.copy()


def lined(rows: int, columns: int, zeroed: bool = False) -> Array:
    """Floats whose rows are widened to whole cache lines, and begin on one."""
    width = -(-columns // _LINE_FLOATS) * _LINE_FLOATS
    space = (np.zeros if zeroed else np.empty)(rows * width + _LINE_FLOATS, np.float32)
    skipped = -address(space) // 4 % _LINE_FLOATS
    return space[skipped : skipped + rows * width].reshape(rows, width)


def is_lined(array: Array) -> bool:
    fits = array.dtype == np.float32 and array.shape[1] % _LINE_FLOATS == 0 and array.flags.carray
    return bool(fits and address(array) % (4 * _LINE_FLOATS) == 0)


def _argument(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        assert value.flags.c_contiguous and value.flags.aligned
        return ctypes.c_void_p(address(value))
    return ctypes.c_int64(value) if isinstance(value, int) else value
