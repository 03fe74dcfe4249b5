"""The servers on this machine. Each holds a file open in a common folder.

The system lets go of the file however its process ends, so a killed server is not counted.
"""

import contextlib
import json
import os
import secrets
import sys
import tempfile
from pathlib import Path
from typing import IO

from thinwire_common.cores.allowance import Allowance

_NAME = "thinwire-{}.server"
# Unlike the temporary folder, this is the same for every user, shell and systemd unit.
_ON_LINUX = Path("/dev/shm")
_LONGEST_FILE = 1 << 16


class Neighbours:
    """Counts this process too, if it gives its `own` allowance."""

    def __init__(self, own: Allowance | None) -> None:
        self._own = own
        self._name = _NAME.format(secrets.token_hex(8))
        self._file: IO[str] | None = None

    def present(self) -> list[Allowance]:
        """Without a folder that it can use, a process takes itself to be alone."""
        try:
            folder = _folder()
            # It may have been cleaned away, or taken for a dead server's before it was held.
            if self._own and not (folder / self._name).exists():
                self._announce(folder / self._name, self._own)
            return [found for path in folder.glob(_NAME.format("*")) if (found := _read(path))]
        except OSError:
            return []

    def close(self) -> None:
        if self._file:
            with contextlib.suppress(OSError):
                self._file.close()
                os.unlink(self._file.name)

    def _announce(self, path: Path, own: Allowance) -> None:
        self.close()
        self._file = path.open("x", encoding="ascii")
        _hold(self._file)
        json.dump({"processors": sorted(own.processors), "quotas": own.quotas}, self._file)
        self._file.flush()


def _folder() -> Path:
    if chosen := os.environ.get("THINWIRE_NEIGHBOURS"):
        return Path(chosen)
    is_usable = sys.platform == "linux" and os.access(_ON_LINUX, os.W_OK)
    return _ON_LINUX if is_usable else Path(tempfile.gettempdir())


def _read(path: Path) -> Allowance | None:
    """Any user can write in the folder, so a file there may be anything."""
    try:
        if (content := _content_if_held(path)) is None:
            path.unlink()
            return None
        fields = json.loads(content)
        return Allowance(frozenset(fields["processors"]), dict(fields["quotas"]))
    except (OSError, ValueError, LookupError, TypeError, RecursionError):
        return None


if sys.platform == "win32":

    def _hold(file: IO[str]) -> None:
        """A file that is open cannot be removed."""

    def _content_if_held(path: Path) -> bytes | None:
        try:
            path.unlink()
        except PermissionError:
            with path.open("rb") as file:
                return file.read(_LONGEST_FILE)
        return None

else:
    import fcntl

    def _hold(file: IO[str]) -> None:
        fcntl.flock(file, fcntl.LOCK_EX)
        os.fchmod(file.fileno(), 0o644)

    def _content_if_held(path: Path) -> bytes | None:
        descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return os.read(descriptor, _LONGEST_FILE)
        finally:
            os.close(descriptor)
        return None
