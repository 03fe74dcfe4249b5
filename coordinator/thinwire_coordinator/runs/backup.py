"""Copies a run store as of one moment, whether its coordinator runs, has stopped or was killed."""

import contextlib
import os
import secrets
import sqlite3
import zlib
from pathlib import Path

from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_coordinator.runs.durable_store import FILE_NAME, SCHEMA, holds_a_store


def back_up(state: Path, copy: Path) -> int:
    """Returns the number of runs. The copy appears whole or not at all."""
    source, target = state / FILE_NAME, copy / FILE_NAME
    if not source.is_file():
        raise InputError(
            f"{state} has no {FILE_NAME}; name the folder of a coordinator's {opt.state}"
        )
    # An older write-ahead log would be taken for the copy's own, and ruin it.
    if taken := sorted(copy.glob(f"{FILE_NAME}*")):
        raise InputError(f"{taken[0]} exists already; name a new folder for the copy")
    draft = copy / f".{secrets.token_hex(4)}.part"
    try:
        copy.mkdir(parents=True, exist_ok=True)
        draft.touch(0o600)
        count = _copy(source, draft)
        os.replace(draft, target)
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror}") from error
    except sqlite3.Error as error:
        is_locked = getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY
        cause = (
            "its coordinator lets nobody else read it, so stop that first" if is_locked else error
        )
        raise InputError(f"cannot copy {source} to {copy}: {cause}") from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
    return count


def _copy(source: Path, draft: Path) -> int:
    """Journals are left out: they hold the sites' replies, which must not outlive their run."""
    address = f"{source.absolute().as_uri()}?mode=ro"
    with (
        contextlib.closing(sqlite3.connect(address, uri=True, timeout=2)) as old,
        contextlib.closing(sqlite3.connect(draft)) as new,
    ):
        old.execute("BEGIN")  # all that follows sees one moment
        if not holds_a_store(old, source):
            raise InputError(f"{source} is empty; was it copied without its {FILE_NAME}-wal?")
        new.executescript(SCHEMA)
        runs = old.execute("SELECT * FROM runs")
        count = new.executemany("INSERT INTO runs VALUES (?, ?, ?, ?, ?, ?)", runs).rowcount
        for row in old.execute("SELECT run, slot, part, checksum, data FROM blobs WHERE slot < 0"):
            if zlib.crc32(row[4]) != row[3]:
                raise sqlite3.DataError(f"what it holds of run {row[0]} is damaged")
            new.execute("INSERT INTO blobs VALUES (?, ?, ?, ?, ?)", row)
        new.commit()
    return count
