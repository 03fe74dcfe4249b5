"""The servers that one user runs on this machine. Each holds a file open in a common folder.

The system lets go of the file however its process ends, so a killed server is not counted.
"""

import contextlib
import json
import os
import secrets
import stat
import sys
import tempfile
from pathlib import Path
from typing import IO

from thinwire_common.cores.allowance import Allowance

_SUFFIX = ".server"


class Neighbours:
    """Counts this process too, if it gives its `own` allowance."""

    def __init__(self, own: Allowance | None) -> None:
        self._own = own
        self._name = secrets.token_hex(8) + _SUFFIX
        self._file: IO[str] | None = None

    def present(self) -> list[Allowance]:
        """Without a folder that it can use, a process takes itself to be alone."""
        try:
            folder = _folder()
            # It may have been cleaned away, or taken for a dead server's before it was held.
            if self._own and not (folder / self._name).exists():
                self._announce(folder / self._name, self._own)
            return [found for path in folder.glob(f"*{_SUFFIX}") if (found := _read(path))]
        except OSError:
            return []

    def close(self) -> None:
        if self._file:
            with contextlib.suppress(OSError):
                self._file.close()
                os.unlink(self._file.name)

    def _announce(self, path: Path, own: Allowance) -> None:
        self.close()
        self._file = path.open("x")
        _hold(self._file)
        json.dump({"processors": sorted(own.processors), "quotas": own.quotas}, self._file)
        self._file.flush()


def _read(path: Path) -> Allowance | None:
    try:
        if not _is_held(path):
            path.unlink()
            return None
        fields = json.loads(path.read_text())
        return Allowance(frozenset(fields["processors"]), fields["quotas"])
    except (OSError, ValueError, KeyError):  # its server is just starting or ending
        return None


if sys.platform == "win32":

    def _folder() -> Path:
        """The temporary folder is the user's own."""
        folder = Path(tempfile.gettempdir(), "thinwire-servers")
        folder.mkdir(exist_ok=True)
        return folder

    def _hold(file: IO[str]) -> None:
        """A file that is open cannot be removed."""

    def _is_held(path: Path) -> bool:
        try:
            path.unlink()
        except PermissionError:
            return True
        return False

else:
    import fcntl

    def _folder() -> Path:
        folder = Path(tempfile.gettempdir(), f"thinwire-servers-{os.getuid()}")
        folder.mkdir(0o700, exist_ok=True)
        status = folder.lstat()
        if not stat.S_ISDIR(status.st_mode) or status.st_uid != os.getuid():
            raise PermissionError(f"{folder} is not this user's own folder")
        return folder

    def _hold(file: IO[str]) -> None:
        fcntl.flock(file, fcntl.LOCK_EX)

    def _is_held(path: Path) -> bool:
        with path.open() as file:
            try:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                return True
        return False
