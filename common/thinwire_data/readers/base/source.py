"""One input file: opening it, undoing its compression, and noticing when it changes."""

import bz2
import gzip
import lzma
import os
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from thinwire_common.errors import InputError

_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"\xfd7zXZ\x00": lzma} | {
    b"BZh%d1AY&SY" % level: bz2 for level in range(1, 10)
}


@dataclass(frozen=True)
class Source:
    """A file as it was when it was found, or a pipe."""

    name: str  # for messages
    path: Path | None  # None is standard input
    member: str | None = None  # an array inside an HDF5 or .npz file
    stamp: tuple[int, ...] | None = None  # None for a pipe, which can be read only once

    @classmethod
    def of(cls, path: Path, member: str | None = None) -> "Source":
        name = str(path) if member is None else f"{path}:{member}"
        return cls(name, path.absolute(), member, _stamp(path) if path.is_file() else None)

    @property
    def size(self) -> int:
        return self.stamp[0] if self.stamp else 0

    def check_unchanged(self) -> None:
        if self.path is not None and self.stamp is not None and _stamp(self.path) != self.stamp:
            raise InputError(
                f"{self.name} has changed on disk since it was opened; "
                "try again once it is fully written"
            )

    @contextmanager
    def open(self) -> Iterator["Opened"]:
        """The uncompressed content. Faults in reading it become input errors."""
        try:
            with ExitStack() as stack:
                raw: Any = sys.stdin.buffer if self.path is None else None
                if self.path is not None:
                    raw = stack.enter_context(open(self.path, "rb"))
                codec = _compression(raw)
                yield Opened(stack.enter_context(codec.open(raw)) if codec else raw, raw)
        except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile) as error:
            raise InputError(f"{self.name} is cut short or damaged: {error}") from error
        except OSError as error:
            raise InputError(f"{self.name} cannot be read: {error.strerror or error}") from error


@dataclass(frozen=True)
class Opened:
    content: BinaryIO
    raw: BinaryIO

    @property
    def is_compressed(self) -> bool:
        return self.content is not self.raw


def _compression(raw: Any) -> Any:
    head = raw.peek(10)[:10] if hasattr(raw, "peek") else b""
    return next((codec for mark, codec in _COMPRESSIONS.items() if head.startswith(mark)), None)


def _stamp(path: Path) -> tuple[int, ...] | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    # Copying tools restore the modification time; none can restore the change time.
    return status.st_size, status.st_ino, status.st_mtime_ns, status.st_ctime_ns
