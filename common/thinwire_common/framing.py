"""Cuts a message into frames that gRPC accepts, and puts it together again."""

import zlib
from collections.abc import Iterable
from typing import TypeVar

from google.protobuf.message import DecodeError, Message

from thinwire_common import limits
from thinwire_common.errors import CorruptError
from thinwire_common.v1.coordinator_pb2 import ResultFrame
from thinwire_common.v1.server_pb2 import ReplyFrame, RequestFrame

PART_BYTES = 1 << 20

Frame = TypeVar("Frame", RequestFrame, ReplyFrame, ResultFrame)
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


def join(frames: Iterable[Frame], message_type: type[M]) -> M:
    stream = iter(frames)
    first = next(stream, None)
    if first is None:
        raise CorruptError("a message is missing")
    limits.check("the size of a message in bytes", first.size, limits.MESSAGE_BYTES)
    whole = first.HasField("whole")
    data = bytearray(first.whole.SerializeToString(deterministic=True) if whole else first.part)
    for frame in stream:
        data += frame.part
        if whole or not frame.part or len(data) > first.size:
            raise CorruptError("a message is longer than it declares")
    if not whole and (len(data) != first.size or not data):
        raise CorruptError("a message was cut short")
    if zlib.crc32(data) != first.checksum:
        raise CorruptError("a message does not match its checksum")
    return parse(bytes(data), message_type)


def parse(data: bytes, message_type: type[M]) -> M:
    try:
        return message_type.FromString(data)
    except DecodeError as error:
        raise CorruptError("a message cannot be parsed") from error
