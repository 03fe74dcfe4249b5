"""A site's record of what left it: one JSON line a reply, on disk before the reply is sent."""

import hashlib
import json
import os
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from google.protobuf.message import Message

from thinwire_common.errors import InputError, RefusedError
from thinwire_common.net import events
from thinwire_common.v1.matrix_pb2 import Matrix

FORMAT_VERSION = 1


class AuditLog:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._lock = threading.Lock()
        try:
            self._append(b"")
        except OSError as error:
            raise InputError(f"cannot write the audit log {path}: {error.strerror}") from error

    def record(self, reply: Message, **fields: Any) -> None:
        entry = {
            "version": FORMAT_VERSION,
            "time": events.timestamp(time.time()),
            **fields,
            "matrices": list(_shapes(reply)),
            "sha256": hashlib.sha256(reply.SerializeToString(deterministic=True)).hexdigest(),
        }
        try:
            self._append(json.dumps(entry).encode() + b"\n")
        except OSError as error:
            raise RefusedError(
                f"this site cannot write its audit log ({error.strerror}), so nothing may leave it"
            ) from error

    def _append(self, line: bytes) -> None:
        """Opens the file each time, so that it may be rotated by renaming."""
        with self._lock, open(self._path, "a+b", opener=_private) as file:
            if size := os.fstat(file.fileno()).st_size:
                file.seek(size - 1)
                if file.read(1) != b"\n":
                    file.write(b"\n")  # a full disk cut the last line short
            file.write(line)
            file.flush()
            os.fsync(file.fileno())


def _private(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)


def _shapes(value: Any) -> Iterator[tuple[int, int]]:
    if isinstance(value, Matrix):
        yield value.rows, value.columns
    elif isinstance(value, Message):
        for field, content in value.ListFields():
            if field.message_type is not None:
                yield from _shapes(content)
    elif hasattr(value, "values"):
        for key in sorted(value):
            yield from _shapes(value[key])
    elif not isinstance(value, str | bytes | int | float):
        for item in value:
            yield from _shapes(item)
