"""Cuts a message into frames that gRPC accepts, and puts it together again."""

import zlib
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

from google.protobuf.message import DecodeError, Message

from thinwire_common import limits
from thinwire_common.errors import CorruptError
from thinwire_common.v1.coordinator_pb2 import ResultFrame, SpecFrame
from thinwire_common.v1.server_pb2 import ReplyFrame, RequestFrame

PART_BYTES = 1 << 20
# Protobuf's wire types. The fixed ones map to their sizes.
_VARINT, _DELIMITED, _FIXED = 0, 2, {1: 8, 5: 4}

Frame = TypeVar("Frame", RequestFrame, ReplyFrame, ResultFrame, SpecFrame)
M = TypeVar("M", bound=Message)


def split(message: Message, frame_type: type[Frame]) -> list[Frame]:
    data = message.SerializeToString(deterministic=True)
    limits.check("the size of a message in bytes", len(data), limits.MESSAGE_BYTES)
    if len(data) <= PART_BYTES:
        frames = [frame_type()]
        frames[0].whole.MergeFromString(data)
    else:
        starts = range(0, len(data), PART_BYTES)
        frames = [frame_type(part=data[start : start + PART_BYTES]) for start in starts]
        frames[0].size = len(data)
    frames[0].checksum = zlib.crc32(data)
    return frames


def bounded(frames: Iterable[Frame]) -> Iterator[Frame]:
    """Raises as soon as the frames declare more than the limit, or bring more than they declare."""
    missing = None
    for frame in frames:
        if missing is None:
            limits.check("the size of a message in bytes", frame.size, limits.MESSAGE_BYTES)
            missing = 0 if frame.HasField("whole") else frame.size
        elif not frame.part or frame.HasField("whole"):
            raise CorruptError("a message is longer than it declares")
        missing -= len(frame.part)
        if missing < 0 or (missing and len(frame.part) != PART_BYTES):
            raise CorruptError("a message's parts do not fit the size that it declares")
        yield frame
    if missing != 0:
        raise CorruptError("a message is missing, or was cut short")


def one_message(frames: Iterator[Frame]) -> Iterator[Frame]:
    """The frames of the next of a stream's messages, if they are as its first one declares."""
    missing = None
    for frame in frames:
        yield frame
        missing = (frame.size if missing is None else missing) - len(frame.part)
        if missing <= 0 or frame.HasField("whole"):
            return


def join(frames: Iterable[Frame], message_type: type[M]) -> M:
    received = list(bounded(frames))
    if received[0].HasField("whole"):
        data = received[0].whole.SerializeToString(deterministic=True)
        if zlib.crc32(data) == received[0].checksum:
            return parse(data, message_type)
        # The sender wrote its fields by number, but those that are unknown here have come last.
        data = _in_number_order(data, message_type.DESCRIPTOR)
    elif not (data := b"".join(frame.part for frame in received)):
        raise CorruptError("a message is missing")
    if zlib.crc32(data) != received[0].checksum:
        raise CorruptError("a message does not match its checksum")
    return parse(data, message_type)


def size(frames: Iterable[Frame]) -> int:
    return sum(frame.ByteSize() for frame in frames)


def parse(data: bytes, message_type: type[M]) -> M:
    try:
        return message_type.FromString(data)
    except DecodeError as error:
        raise CorruptError("a message cannot be parsed") from error


def _in_number_order(data: bytes, descriptor: Any) -> bytes:
    """Sorts a serialised message's fields, and those of the known messages within it."""
    records, end = [], 0
    while (start := end) < len(data):
        tag, body = _varint(data, start)
        number, wire_type = divmod(tag, 8)
        if wire_type == _VARINT:
            end = _varint(data, body)[1]
        elif wire_type == _DELIMITED:
            length, body = _varint(data, body)
            end = body + length
        elif wire_type in _FIXED:
            end = body + _FIXED[wire_type]
        else:
            raise CorruptError("a message does not match its checksum")
        content, field = data[body:end], descriptor.fields_by_number.get(number)
        if wire_type == _DELIMITED and field and field.message_type:
            content = _in_number_order(content, field.message_type)
        records.append((number, data[start:body] + content))
    return b"".join(record for _, record in sorted(records, key=lambda pair: pair[0]))


def _varint(data: bytes, start: int) -> tuple[int, int]:
    """Its value, and where it ends."""
    value = 0
    for place, byte in enumerate(data[start : start + 10]):
        value |= (byte & 0x7F) << 7 * place
        if byte < 0x80:
            return value, start + place + 1
    raise CorruptError("a message cannot be parsed")
