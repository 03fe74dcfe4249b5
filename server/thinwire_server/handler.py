"""Turns a request's frames into a reply's, within the site's terms. Knows nothing of gRPC."""

import dataclasses
import secrets
import time
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from thinwire_common import __version__, limits
from thinwire_common.errors import CorruptError, InputError, LimitError, RefusedError, ThinwireError
from thinwire_common.net import events
from thinwire_common.v1 import server_pb2 as pb
from thinwire_common.wire import batches, envelope, framing
from thinwire_common.wire.meter import Tally
from thinwire_data.shard import Dataset, Shard
from thinwire_server.conversation import Answer, Conversations
from thinwire_server.policy import Policy
from thinwire_server.session import Site

if TYPE_CHECKING:
    from thinwire_server.audit import AuditLog

_LONGEST_FAILURE = 4000


class Handler:
    def __init__(self, site: Site, audit: "AuditLog | None" = None) -> None:
        self.site = dataclasses.replace(site, instance=secrets.randbits(63) + 1)
        self._policy = Policy(self.site)
        self._audit = audit
        self.conversations = Conversations(self.site, self._policy)

    def step(self, frames: Iterable[pb.RequestFrame], caller: str = "") -> list[pb.ReplyFrame]:
        started, tally = time.perf_counter(), Tally()
        request, limit, conversation = pb.Request(), 0, None
        try:
            request = framing.join(_counted(frames, tally), pb.Request)
            # The limit belongs to this attempt: without it, a retry is the same request.
            limit, request.reply_limit = request.reply_limit, 0
            conversation = self.conversations.find(request)
            answer = conversation.answer(request)
            reply = framing.split(answer.reply, pb.ReplyFrame)
            if 0 < limit < framing.size(reply):
                raise LimitError(limits.BUDGET_TOO_SMALL)
        except Exception as error:
            if not isinstance(error, ThinwireError):
                events.log.exception("step_crashed")
            if isinstance(error, CorruptError) and not conversation:
                limit = 1  # it could not be read, so assume the tightest
            failed = _failure(request, error, limit)
            answer = (
                Answer(failed, conversation.dataset, conversation.task)
                if conversation
                else Answer(failed)
            )
            reply = framing.split(failed, pb.ReplyFrame)
        tally.up = framing.size(reply)
        try:
            self._record(request, answer, tally, caller, time.perf_counter() - started)
        except RefusedError as error:
            events.emit("audit_failed", error=str(error))
            return framing.split(_failure(request, error, limit), pb.ReplyFrame)
        return reply

    def release(self, run: int) -> None:
        self.conversations.release(run)

    def inventory(self, caller: str = "") -> pb.InventoryReply:
        reply = pb.InventoryReply(version=__version__)
        for name, held in sorted(self.site.datasets.items()):
            dataset, problem = (
                (held, "") if isinstance(held, Dataset) else (held.at_hand, held.problem)
            )
            entry = reply.datasets.add(name=name, problem=problem.encode(errors="replace").decode())
            if isinstance(dataset, Shard) and self._policy.offers(dataset):
                entry.rows, entry.columns = dataset.shape
                entry.is_sparse = dataset.is_sparse
        if self._audit:
            size = reply.ByteSize()
            self._audit.record(
                reply, caller=caller, step="Inventory", outcome="ok", bytes=size, masked=False
            )
        return reply

    def _record(
        self, request: pb.Request, answer: Answer, tally: Tally, caller: str, seconds: float
    ) -> None:
        reply = answer.reply
        facts: dict[str, str | float] = {
            "run": f"{request.run:016x}",
            "sequence": request.sequence,
            "dataset": answer.dataset[: limits.NAME_LENGTH],
            "task": answer.task,
            "step": _step_name(request),
            "outcome": "ok",
        }
        if reply.HasField("failure"):
            facts["outcome"] = pb.Failure.Kind.Name(reply.failure.kind)[len("KIND_") :].lower()
            facts["error"] = reply.failure.message
        if self._audit:
            parts = reply.core.batch_reply.replies or [reply.core]
            is_masked = bool(answer.masks) and any(part.HasField("matrices") for part in parts)
            self._audit.record(
                reply,
                caller=caller,
                **facts,
                bytes=tally.up,
                raw=answer.revealed,
                masked=is_masked,
                **answer.masks,
            )
        events.emit("step", **facts, up=tally.up, down=tally.down, seconds=round(seconds, 4))


def _counted(frames: Iterable[pb.RequestFrame], tally: Tally) -> Iterator[pb.RequestFrame]:
    for frame in frames:
        tally.down += frame.ByteSize()
        yield frame


def _failure(request: pb.Request, error: Exception, limit: int) -> pb.Reply:
    """A failure is metered like any reply, so its words give way to the limit."""
    reply = pb.Reply(sequence=request.sequence, failure=envelope.to_failure(error))
    reply.failure.message = reply.failure.message[:_LONGEST_FAILURE]
    if 0 < limit < framing.size(framing.split(reply, pb.ReplyFrame)):
        reply.failure.CopyFrom(pb.Failure(kind=reply.failure.kind))
    return reply


def _step_name(request: pb.Request) -> str:
    try:
        steps = batches.steps_of(request.core.batch) or [envelope.unwrap(request)]
        names = (getattr(step, "statistic", step.DESCRIPTOR.name) for step in steps)
        return "+".join(name[: limits.NAME_LENGTH] for name in names)
    except InputError:
        return "unknown"
