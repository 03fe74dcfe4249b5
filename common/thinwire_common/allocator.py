"""Has a service reuse the memory that it frees."""

import ctypes
import os
import platform

# From glibc's malloc.h, with the value to set.
_TRIM_THRESHOLD = -1, 128 << 20
_MMAP_THRESHOLD = -3, 32 << 20
_ARENA_MAX = -8, 1


def reuse_freed_memory() -> None:
    """glibc hands large arrays back at once, and each new one then faults in page by page.

    Call before starting threads. Settings that the operator has made are left alone.
    """
    is_tuned = any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
    if platform.libc_ver()[0] == "glibc" and not is_tuned:
        for setting in (_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX):
            ctypes.CDLL(None).mallopt(*setting)
