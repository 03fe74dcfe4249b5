"""Where runs are kept, and what is written down about a round so that a run can resume by replay.

`durable_store` has the store that outlives the process.
"""

import itertools
import threading
from dataclasses import dataclass
from typing import Protocol

from google.protobuf.message import Message

from thinwire_common.errors import PeerError
from thinwire_common.v1 import coordinator_pb2 as pb
from thinwire_coordinator.links.link import Line

_MOST_RUNS = 200
_MOST_BYTES = 256 << 20
# However large they are, so that each client has time to fetch its result.
_FEWEST_RUNS = 32


class StoreError(PeerError):
    """The store cannot be read or written."""


@dataclass(frozen=True)
class Unfinished:
    info: pb.RunInfo
    spec: pb.RunSpec
    servers: list[str]
    # Restarts of the coordinator since the run began, or last completed, a round.
    stalls: int


@dataclass
class Entry:
    name: str
    is_setup: bool
    steps_checksum: int
    lines: list[Line]
    seconds: float = 0.0
    replies: list[Message | None] | None = None  # None until the round is over

    @property
    def bytes(self) -> int:
        return sum(line.tally.total for line in self.lines)

    def traffic(self, servers: list[str]) -> pb.RoundTraffic:
        traffic = pb.RoundTraffic(name=self.name, is_setup=self.is_setup, seconds=self.seconds)
        for name, line in zip(servers, self.lines, strict=True):
            traffic.servers.add(name=name, up=line.tally.up, down=line.tally.down)
        return traffic


class Journal(Protocol):
    def read(self, run_id: str, number: int) -> Entry | None: ...

    def write(self, run_id: str, number: int, entry: Entry) -> None:
        """Replaces the round's entry. Does nothing once the run has ended."""
        ...


class Store(Protocol):
    @property
    def journal(self) -> Journal | None:
        """None if runs cannot resume."""
        ...

    def add(self, info: pb.RunInfo, spec: pb.RunSpec, servers: list[str]) -> None: ...

    def finish(self, info: pb.RunInfo, result: pb.Result | None) -> None: ...

    def info(self, run_id: str) -> pb.RunInfo | None: ...

    def result(self, run_id: str) -> pb.Result | None: ...

    def latest(self, limit: int) -> list[pb.RunInfo]:
        """Newest first, without their rounds."""
        ...

    def unfinished(self) -> list[Unfinished]:
        """Oldest first."""
        ...

    def close(self) -> None: ...


class MemoryStore:
    """Forgets the runs that ended longest ago."""

    journal = None

    def __init__(self) -> None:
        # Serialised, which takes a fraction of the memory.
        self._infos: dict[str, bytes] = {}
        self._results: dict[str, bytes] = {}
        self._lock = threading.Lock()

    def add(self, info: pb.RunInfo, spec: pb.RunSpec, servers: list[str]) -> None:
        with self._lock:
            self._infos[info.run_id] = info.SerializeToString()

    def finish(self, info: pb.RunInfo, result: pb.Result | None) -> None:
        with self._lock:
            self._infos[info.run_id] = info.SerializeToString()
            self._results[info.run_id] = result.SerializeToString() if result else b""
            while self._is_full():
                oldest = next(iter(self._results))
                del self._results[oldest], self._infos[oldest]

    def info(self, run_id: str) -> pb.RunInfo | None:
        data = self._infos.get(run_id)
        return pb.RunInfo.FromString(data) if data else None

    def result(self, run_id: str) -> pb.Result | None:
        data = self._results.get(run_id)
        return pb.Result.FromString(data) if data else None

    def latest(self, limit: int) -> list[pb.RunInfo]:
        with self._lock:
            return list(map(summary, itertools.islice(reversed(self._infos.values()), limit)))

    def unfinished(self) -> list[Unfinished]:
        return []

    def close(self) -> None:
        pass

    def _is_full(self) -> bool:
        count = len(self._results)
        is_large = count > _FEWEST_RUNS and sum(map(len, self._results.values())) > _MOST_BYTES
        return is_large or count > _MOST_RUNS


def summary(serialised_info: bytes) -> pb.RunInfo:
    info = pb.RunInfo.FromString(serialised_info)
    info.ClearField("rounds")
    # Parsed afresh, because clearing a field frees no memory.
    return pb.RunInfo.FromString(info.SerializeToString())
