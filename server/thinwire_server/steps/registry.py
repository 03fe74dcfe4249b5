"""Finds the function that answers a step. `exposure` says which steps a masked run may take."""

import importlib
from collections.abc import Callable
from typing import Any, TypeVar

from google.protobuf.message import Message

from thinwire_common.errors import InputError
from thinwire_common.v1 import core_steps_pb2 as core
from thinwire_common.v1 import masks_pb2 as masks
from thinwire_common.v1.server_pb2 import Request
from thinwire_common.wire import batches, envelope
from thinwire_data.notes import Quoting
from thinwire_server.masking import gate
from thinwire_server.session import Session
from thinwire_server.steps import pooling
from thinwire_server.steps.tasks import admit_step, admit_task

Handler = TypeVar("Handler", bound=Callable[[Session, Any], Message])

# The modules of each family of steps, imported on first use.
_FAMILIES = {
    "core": (
        "layout",
        "labels",
        "standardise",
        "multiply",
        "low_rank.coreset",
        "low_rank.examine",
        "low_rank.search",
        "model",
    ),
    "selection": ("selection",),
    "frequency": ("frequency",),
    "kernel": ("kernels",),
    "embedding": ("embedding.counting",),
    "row_sample": ("row_samples.drawing", "row_samples.spanning"),
    "score": ("scores",),
    "mask": ("masks",),
    "preparation": ("arranging", "preparing"),
}
# All that may be asked of a shard with gaps or text, beside the steps that prepare it.
_WITHOUT_VALUES = (
    core.Open,
    core.ListColumns,
    core.ListRows,
    core.ListRowHints,
    core.SampleSpellings,
    core.ShowSpelling,
    core.Place,
    core.Close,
    masks.OfferKey,
    masks.AgreeKeys,
)
_handlers: dict[type[Message], Callable[[Session, Any], Message]] = {}


def answers(step_type: type[Message]) -> Callable[[Handler], Handler]:
    def register(handler: Handler) -> Handler:
        _handlers[step_type] = handler
        return handler

    return register


def perform(session: Session, request: Request) -> Message:
    if request.last and request.core.keep.task in ("pca", "svd"):  # they have no step of their own
        admit_task(session, request.core.keep.task)
    if request.HasField("place"):
        _guarded(session, request.place, "core", request.masking)
    family = str(request.WhichOneof("family"))
    return _guarded(session, envelope.unwrap(request), family, request.masking)


def _guarded(session: Session, step: Message, family: str, masking: masks.Masking) -> Message:
    if not (is_masked := session.masked is not None):
        gate.admit_unmasked(session, step, masking)
    asked = pooling.asked_by(step)

    def take() -> Message:
        admit_step(session, asked.statistic if asked else step)
        if isinstance(step, core.Batch):
            return _batch(session, step, masking)
        try:
            return pooling.answer(session, asked) if asked else _perform(session, step, family)
        except InputError as error:
            if session.site.is_local or not (error.args and isinstance(error.args[0], Quoting)):
                raise
            raise InputError(error.args[0].discreet) from error

    return gate.guarded(session, step, asked, masking, take) if is_masked else take()


def _batch(session: Session, batch: core.Batch, masking: masks.Masking) -> core.BatchReply:
    """Each of its steps passes the gate by itself."""
    steps, reply = batches.steps_of(batch), core.BatchReply()
    if len(masking.parts) not in (0, len(steps)):
        raise InputError("a batch needs a masking for each of its steps")
    for step, own in zip(steps, masking.parts or [masks.Masking()] * len(steps), strict=True):
        envelope.wrap(_guarded(session, step, "core", own), reply.replies.add())
    return reply


def _perform(session: Session, step: Message, family: str) -> Message:
    if type(step) not in _handlers:
        for module in _FAMILIES[family]:
            importlib.import_module(f"thinwire_server.steps.{module}")
    if type(step) not in _handlers:
        raise InputError(f"this server has no step {step.DESCRIPTOR.name}")
    if family not in ("core", "mask"):
        session.require_no_origin()
    if session.refusal and family != "preparation" and not isinstance(step, _WITHOUT_VALUES):
        raise InputError(session.refusal)
    return _handlers[type(step)](session, step)
