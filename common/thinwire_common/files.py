"""Writing files so that a failure leaves what was there before."""

import contextlib
import os
import secrets
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from thinwire_common.errors import InputError


@contextlib.contextmanager
def written_atomically(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{target.name[:200]}.{secrets.token_hex(4)}.part")
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"cannot write {path}: it is not a regular file")
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def make_folder(folder: Path, title: str = "") -> None:
    """A `title` stands for a path that must not leave the site."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        what = title or f"the folder {folder}"
        raise InputError(f"cannot make {what}: {error.strerror}") from error


def check_writable(path: str | os.PathLike[str]) -> None:
    """For before the work whose result would be lost."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {target.parent}")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"cannot write {path}: permission denied")
    if sys.platform == "win32" and target.is_file():
        try:  # Windows does not replace a file that a spreadsheet, say, holds open.
            os.rename(target, target)
        except PermissionError as error:
            raise InputError(f"cannot write {path}: it is open in another program") from error
