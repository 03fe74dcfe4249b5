"""What a run returns: its model, and its report."""

import copy
import json
from dataclasses import dataclass
from typing import Any

from thinwire_common.arrays import Array
from thinwire_common.v1 import coordinator_pb2 as pb
from thinwire_common.wire import codec


@dataclass(frozen=True)
class Bytes:
    total: int
    up: int
    down: int
    setup: int


@dataclass(frozen=True)
class ServerTraffic:
    name: str
    up: int
    down: int


@dataclass(frozen=True)
class RoundTraffic:
    name: str
    up: int
    down: int
    seconds: float
    servers: list[ServerTraffic]


class RunReport:
    """The object that `--json` prints, with each key as an attribute."""

    def __init__(self, fields: dict[str, Any]) -> None:
        self._fields = fields

    @property
    def bytes(self) -> Bytes:
        return Bytes(*(self._fields["bytes"][key] for key in ("total", "up", "down", "setup")))

    @property
    def rounds(self) -> list[RoundTraffic]:
        return [
            RoundTraffic(
                entry["name"],
                entry["up"],
                entry["down"],
                entry["seconds"],
                [ServerTraffic(s["name"], s["up"], s["down"]) for s in entry["servers"]],
            )
            for entry in self._fields["rounds"]
        ]

    def to_json(self) -> dict[str, Any]:
        return copy.deepcopy(self._fields)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._fields:
            raise AttributeError(f"the run's report has no {name!r}")
        return self._fields[name]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RunReport) and self._fields == other._fields

    def __repr__(self) -> str:
        return f"<RunReport {self.task} {self.run_id}: {self.bytes.total:,} bytes>"


@dataclass(frozen=True)
class Result:
    task: str
    arrays: dict[str, Array]
    labels: dict[str, list[str]]
    run: RunReport
    note_mentions: tuple[int, ...] = ()  # where the run's notes name options


def decode_result(message: pb.Result) -> Result:
    rounds = [round_fields(round_) for round_ in message.rounds]
    up, down = (sum(entry[way] for entry in rounds) for way in ("up", "down"))
    setup = sum(entry["up"] + entry["down"] for entry in rounds if entry["setup"])
    fields = {
        "run_id": message.run_id,
        "task": message.task,
        "seed": message.spec.seed,
        "servers": len(message.rounds[0].servers),
        "seconds": message.seconds,
        # A coordinator of the first release reports none of these.
        **{"preparation": {}, "notes": [], "masked": False} | json.loads(message.facts),
        "bytes": {"total": up + down, "up": up, "down": down, "setup": setup},
        "rounds": rounds,
    }
    arrays = {
        name: codec.decode(tensor.values).reshape(tuple(tensor.shape))
        for name, tensor in sorted(message.arrays.items())
    }
    labels = {name: codec.decode_labels(texts) for name, texts in sorted(message.labels.items())}
    return Result(message.task, arrays, labels, RunReport(fields), tuple(message.note_mentions))


def round_fields(round_: pb.RoundTraffic) -> dict[str, Any]:
    return {
        "name": round_.name,
        "setup": round_.is_setup,
        "up": sum(server.up for server in round_.servers),
        "down": sum(server.down for server in round_.servers),
        "seconds": round_.seconds,
        "servers": [{"name": s.name, "up": s.up, "down": s.down} for s in round_.servers],
    }
