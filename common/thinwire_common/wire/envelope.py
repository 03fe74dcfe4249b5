"""Puts a step, reply or task into the nested `oneof` that carries it, and takes it out."""

import functools
from typing import Any, TypeVar

from google.protobuf.message import Message

from thinwire_common import errors
from thinwire_common.mentions import Wording, from_wire, marked, to_wire
from thinwire_common.v1.server_pb2 import Failure

M = TypeVar("M", bound=Message)

_LONGEST_FAILURE = 2000
_ENVELOPE_ONEOFS = ("family", "step", "reply", "task")


class ForgottenError(errors.PeerError):
    """The server no longer has what the run's earlier requests left with it."""


# Subclasses come before their bases.
_FAILURES: dict[Failure.Kind.ValueType, type[errors.ThinwireError]] = {
    Failure.KIND_LIMIT: errors.LimitError,
    Failure.KIND_REFUSED: errors.RefusedError,
    Failure.KIND_INPUT: errors.InputError,
    Failure.KIND_CORRUPT: errors.CorruptError,
    Failure.KIND_FORGOTTEN: ForgottenError,
    Failure.KIND_PEER: errors.PeerError,
    Failure.KIND_CANCELLED: errors.CancelledError,
    Failure.KIND_INTERNAL: errors.InternalError,
}


def wrap(content: Message, envelope: M) -> M:
    """Fill `envelope` with `content`, whose type says where it belongs."""
    target: Message = envelope
    for name in _paths(envelope.DESCRIPTOR)[content.DESCRIPTOR.full_name]:
        target = getattr(target, name)
    target.SetInParent()
    target.CopyFrom(content)
    return envelope


def unwrap(envelope: Message) -> Message:
    while oneof := _oneof(envelope.DESCRIPTOR):
        name = envelope.WhichOneof(oneof.name)
        if name is None:
            raise errors.InputError(
                f"a {envelope.DESCRIPTOR.name} is empty, or comes from a newer thinwire"
            )
        envelope = getattr(envelope, name)
    return envelope


def to_failure(error: BaseException) -> Failure:
    for kind, error_type in _FAILURES.items():
        if isinstance(error, error_type):
            return _failure(kind, marked(error))
    if isinstance(error, MemoryError):
        return Failure(kind=Failure.KIND_LIMIT, message=f"out of memory: {error}")
    return _failure(Failure.KIND_INTERNAL, f"a bug in thinwire: {type(error).__name__}: {error}")


def from_failure(failure: Failure) -> errors.ThinwireError:
    return _FAILURES.get(failure.kind, errors.InternalError)(
        *from_wire([failure.message], failure.mentions)
    )


def _failure(kind: Failure.Kind.ValueType, text: str) -> Failure:
    """Errors quote the caller's words, and must still fit in a message beside many others."""
    length, half = len(Wording(text)), _LONGEST_FAILURE // 2
    if length > _LONGEST_FAILURE:
        text = f"{marked(text, 0, half)} ... {marked(text, length - half)}"
    (message,), mentions = to_wire([text.encode(errors="backslashreplace").decode()])
    return Failure(kind=kind, message=message, mentions=mentions)


@functools.cache
def _oneof(descriptor: Any) -> Any:
    return next((oneof for oneof in descriptor.oneofs if oneof.name in _ENVELOPE_ONEOFS), None)


@functools.cache
def _paths(descriptor: Any) -> dict[str, tuple[str, ...]]:
    oneof = _oneof(descriptor)
    if oneof is None:
        return {descriptor.full_name: ()}
    return {
        name: (field.name, *path)
        for field in oneof.fields
        for name, path in _paths(field.message_type).items()
    }
