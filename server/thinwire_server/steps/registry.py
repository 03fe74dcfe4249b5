"""Finds the function that answers a step."""

import importlib
from collections.abc import Callable
from typing import Any, TypeVar

from google.protobuf.message import Message

from thinwire_common.errors import InputError
from thinwire_common.v1.server_pb2 import Request
from thinwire_common.wire import envelope
from thinwire_server.session import Session

Handler = TypeVar("Handler", bound=Callable[[Session, Any], Message])

# The modules of each family of steps, imported on first use.
_FAMILIES = {
    "core": (
        "layout",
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
    "score": ("scores",),
}
_handlers: dict[type[Message], Callable[[Session, Any], Message]] = {}


def answers(step_type: type[Message]) -> Callable[[Handler], Handler]:
    def register(handler: Handler) -> Handler:
        _handlers[step_type] = handler
        return handler

    return register


def perform(session: Session, request: Request) -> Message:
    if request.HasField("place"):
        _perform(session, request.place, "core")
    return _perform(session, envelope.unwrap(request), str(request.WhichOneof("family")))


def _perform(session: Session, step: Message, family: str) -> Message:
    if type(step) not in _handlers:
        for module in _FAMILIES[family]:
            importlib.import_module(f"thinwire_server.steps.{module}")
    if type(step) not in _handlers:
        raise InputError(f"this server has no step {step.DESCRIPTOR.name}")
    return _handlers[type(step)](session, step)
