"""Cuts a message into frames that gRPC accepts, and puts it together again."""

import zlib
from collections.abc import Iterable, Iterator
from typing import TypeVar

from google.protobuf.message import DecodeError, Message

from thinwire_common import limits
from thinwire_common.errors import CorruptError
from thinwire_common.v1.coordinator_pb2 import ResultFrame, SpecFrame
from thinwire_common.v1.server_pb2 import ReplyFrame, RequestFrame

PART_BYTES = 1 << 20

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
