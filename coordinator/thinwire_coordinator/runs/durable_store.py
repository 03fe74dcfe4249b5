"""The run store under `--state`: one SQLite file, with each round's journal entry in msgpack."""

import contextlib
import json
import sqlite3
import threading
import zlib
from collections.abc import Iterator
from pathlib import Path

import msgpack
from google.protobuf.message import DecodeError, Message

from thinwire_common.errors import InputError
from thinwire_common.v1 import coordinator_pb2 as pb
from thinwire_common.v1.server_pb2 import Reply
from thinwire_common.wire import envelope
from thinwire_common.wire.meter import Tally
from thinwire_coordinator.links.link import Line
from thinwire_coordinator.runs.store import Entry, StoreError, Unfinished, summary

FORMAT_VERSION = 1
FILE_NAME = "runs.sqlite"
# Held by the one coordinator that may write, so that others can still read the store.
_LOCK_NAME = "runs.lock"
_APPLICATION_ID = 0x5448_5752  # "THWR"
_PART_BYTES = 16 << 20  # SQLite limits the size of one value
# A run's blobs are in slots: these two, and its rounds from 0 up.
_SPEC, _RESULT = -1, -2

# The write-ahead log keeps old pages, and so deleted entries, until it is cut back.
_EMPTY_THE_LOG = "PRAGMA wal_checkpoint(TRUNCATE)"

SCHEMA = f"""
BEGIN;
CREATE TABLE runs (
    position INTEGER PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    servers TEXT NOT NULL,
    has_ended INTEGER NOT NULL DEFAULT 0,
    stalls INTEGER NOT NULL DEFAULT 0,
    info BLOB NOT NULL
);
CREATE TABLE blobs (
    run TEXT NOT NULL,
    slot INTEGER NOT NULL,
    part INTEGER NOT NULL,
    checksum INTEGER NOT NULL,
    data BLOB NOT NULL,
    PRIMARY KEY (run, slot, part)
);
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""


class DurableStore:
    def __init__(self, folder: Path) -> None:
        self._path = folder / FILE_NAME
        self._lock = threading.Lock()
        self._claim, self._db = _open(self._path)

    @property
    def journal(self) -> "DurableStore":
        return self

    def add(self, info: pb.RunInfo, spec: pb.RunSpec, servers: list[str]) -> None:
        with self._transaction(flush=True):
            row = (info.run_id, json.dumps(servers), info.SerializeToString())
            self._db.execute("INSERT INTO runs (id, servers, info) VALUES (?, ?, ?)", row)
            self._put(info.run_id, _SPEC, spec.SerializeToString())
        # The run is safe already. This puts it in the main file too, should that be copied alone.
        with contextlib.suppress(StoreError), self._transaction(flush=True):
            self._db.execute(_EMPTY_THE_LOG)

    def finish(self, info: pb.RunInfo, result: pb.Result | None) -> None:
        """The journal goes: it holds more of the sites' data than the result does."""
        with self._transaction(flush=True):
            row = (info.SerializeToString(), info.run_id)
            self._db.execute("UPDATE runs SET has_ended = 1, info = ? WHERE id = ?", row)
            self._db.execute("DELETE FROM blobs WHERE run = ?", [info.run_id])
            if result:
                self._put(info.run_id, _RESULT, result.SerializeToString())
        with self._transaction(flush=True):
            self._db.execute(_EMPTY_THE_LOG)

    def info(self, run_id: str) -> pb.RunInfo | None:
        with self._transaction():
            row = self._db.execute("SELECT info FROM runs WHERE id = ?", [run_id]).fetchone()
            return pb.RunInfo.FromString(row[0]) if row else None

    def result(self, run_id: str) -> pb.Result | None:
        with self._transaction():
            data = self._get(run_id, _RESULT)
            return pb.Result.FromString(data) if data else None

    def latest(self, limit: int) -> list[pb.RunInfo]:
        with self._transaction():
            query = "SELECT info FROM runs ORDER BY position DESC LIMIT ?"
            return [summary(info) for (info,) in self._db.execute(query, [limit])]

    def unfinished(self) -> list[Unfinished]:
        with self._transaction():
            self._db.execute(
                "UPDATE runs SET stalls = stalls + 1 WHERE NOT has_ended "
                "AND EXISTS (SELECT 1 FROM blobs WHERE run = id AND slot >= 0)"
            )
            query = (
                "SELECT id, info, servers, stalls FROM runs WHERE NOT has_ended ORDER BY position"
            )
            return [
                Unfinished(
                    pb.RunInfo.FromString(info),
                    pb.RunSpec.FromString(self._get(run_id, _SPEC)),
                    json.loads(servers),
                    stalls,
                )
                for run_id, info, servers, stalls in self._db.execute(query).fetchall()
            ]

    def read(self, run_id: str, number: int) -> Entry | None:
        with self._transaction():
            data = self._get(run_id, number)
            return _unpack(data) if data else None

    def write(self, run_id: str, number: int, entry: Entry) -> None:
        with self._transaction():
            query = "SELECT 1 FROM runs WHERE id = ? AND NOT has_ended"
            if self._db.execute(query, [run_id]).fetchone():
                self._put(run_id, number, _pack(entry))
                if entry.replies is not None:
                    self._db.execute("UPDATE runs SET stalls = 0 WHERE id = ? AND stalls", [run_id])

    def close(self) -> None:
        with self._lock:
            self._db.close()
            self._claim.close()

    @contextlib.contextmanager
    def _transaction(self, flush: bool = False) -> Iterator[None]:
        """Every commit survives a kill. Those that `flush` survive a power cut as well."""
        try:
            with self._lock:
                self._db.execute(f"PRAGMA synchronous = {'FULL' if flush else 'NORMAL'}")
                with self._db:
                    yield
        except (sqlite3.Error, DecodeError) as error:
            raise StoreError(f"the coordinator's run store {self._path} failed: {error}") from error

    def _put(self, run_id: str, slot: int, data: bytes) -> None:
        self._db.execute("DELETE FROM blobs WHERE run = ? AND slot = ?", [run_id, slot])
        for part, start in enumerate(range(0, len(data), _PART_BYTES)):
            piece = memoryview(data)[start : start + _PART_BYTES]
            row = (run_id, slot, part, zlib.crc32(piece), piece)
            self._db.execute("INSERT INTO blobs VALUES (?, ?, ?, ?, ?)", row)

    def _get(self, run_id: str, slot: int) -> bytes:
        query = "SELECT checksum, data FROM blobs WHERE run = ? AND slot = ? ORDER BY part"
        rows = self._db.execute(query, [run_id, slot]).fetchall()
        if any(zlib.crc32(data) != checksum for checksum, data in rows):
            raise sqlite3.DataError(f"what it holds of run {run_id} is damaged")
        return b"".join(data for _, data in rows)


def _open(path: Path) -> tuple[sqlite3.Connection, sqlite3.Connection]:
    """The claim to the folder, and the store."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if not path.exists():
            path.touch(0o600)
        with contextlib.ExitStack() as on_failure:

            def connect(file: Path) -> sqlite3.Connection:
                db = sqlite3.connect(file, timeout=1, check_same_thread=False)
                return on_failure.enter_context(contextlib.closing(db))

            claim = connect(path.with_name(_LOCK_NAME))
            claim.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
            db = connect(path)
            try:
                _prepare(db, path)
            except sqlite3.OperationalError as error:
                if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                    raise
                # Readers need shared memory beside the file, which some file systems do not offer.
                db.close()
                (db := connect(path)).execute("PRAGMA locking_mode = EXCLUSIVE")
                _prepare(db, path)
            on_failure.pop_all()
        return claim, db
    except OSError as error:
        raise InputError(f"cannot keep runs in {path.parent}: {error.strerror}") from error
    except sqlite3.Error as error:
        is_locked = error.sqlite_errorcode == sqlite3.SQLITE_BUSY
        cause = "another coordinator is using it" if is_locked else error
        raise InputError(f"cannot open the run store {path}: {cause}") from error


def holds_a_store(db: sqlite3.Connection, path: Path) -> bool:
    """False if it is empty; an error if it holds anything else."""
    application, version, tables = (
        db.execute(query).fetchone()[0]
        for query in (
            "PRAGMA application_id",
            "PRAGMA user_version",
            "SELECT count(*) FROM sqlite_master",
        )
    )
    if tables and application != _APPLICATION_ID:
        raise InputError(f"{path} is a database of some other program")
    if tables and version != FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}; upgrade thinwire to read it")
    return bool(tables)


def _prepare(db: sqlite3.Connection, path: Path) -> None:
    exists = holds_a_store(db, path)
    db.execute("PRAGMA journal_mode = WAL")
    db.execute("PRAGMA journal_size_limit = 8000000")
    db.executescript("BEGIN EXCLUSIVE; COMMIT;" if exists else SCHEMA)
    db.execute("PRAGMA secure_delete = ON")  # what is deleted is overwritten with zeros
    db.execute(_EMPTY_THE_LOG)  # the last coordinator may have been killed before it could


def _pack(entry: Entry) -> bytes:
    replies = None if entry.replies is None else list(map(_serialised, entry.replies))
    lines = [
        [line.tally.up, max(line.promised, line.tally.down), line.is_suspect, line.is_cached]
        for line in entry.lines
    ]
    fields = {
        "name": entry.name,
        "setup": entry.is_setup,
        "steps": entry.steps_checksum,
        "seconds": entry.seconds,
        "lines": lines,
        "replies": replies,
    }
    return bytes(msgpack.packb(fields))


def _serialised(reply: Message | None) -> bytes | None:
    return None if reply is None else envelope.wrap(reply, Reply()).SerializeToString()


def _unpack(data: bytes) -> Entry:
    fields = msgpack.unpackb(data)
    lines = [Line(Tally(up, down), *flags) for up, down, *flags in fields["lines"]]
    replies = fields["replies"] and [
        reply and envelope.unwrap(Reply.FromString(reply)) for reply in fields["replies"]
    ]
    return Entry(
        fields["name"], fields["setup"], fields["steps"], lines, fields["seconds"], replies
    )
