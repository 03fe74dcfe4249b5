"""What is written down about a round, so that a run can resume by replay."""

from dataclasses import dataclass
from typing import Protocol

from google.protobuf.message import Message

from thinwire_common.v1 import coordinator_pb2 as pb
from thinwire_coordinator.links.link import Line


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
