"""What a coordinator says about a run."""

import datetime
from dataclasses import dataclass
from typing import Any

from thinwire.runs.result import RunReport
from thinwire_common.v1 import coordinator_pb2 as pb


@dataclass(frozen=True)
class RunInfo:
    run_id: str
    state: str  # queued, running, done, failed or cancelled
    task: str
    dataset: str
    submitter: str | None  # the name in the client's certificate
    submitted: datetime.datetime
    round: str | None  # under way, or where the run stopped
    rounds_done: int
    bytes: int
    error: str | None
    report: RunReport | None

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {
            "submitted": self.submitted.isoformat(timespec="seconds"),
            "report": self.report and self.report.to_json(),
        }


def run_info(message: pb.RunInfo, report: RunReport | None = None) -> RunInfo:
    return RunInfo(
        message.run_id,
        pb.RunState.Name(message.state).removeprefix("RUN_STATE_").lower(),
        message.task,
        message.dataset,
        message.submitter or None,
        datetime.datetime.fromtimestamp(message.submitted_at, datetime.UTC),
        message.round or None,
        message.rounds_done,
        message.bytes,
        message.failure.message or None,
        report,
    )
