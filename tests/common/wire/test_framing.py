"""A receiver checks the checksum of a message that has fields which it does not know."""

import zlib

import pytest
from google.protobuf import message_factory
from google.protobuf.message import DecodeError

from tests.release.schemas import filled, with_field
from tests.release.surface import schema
from thinwire_common.errors import CorruptError
from thinwire_common.v1 import server_pb2 as pb
from thinwire_common.wire import framing


def newer_request(message, number, kind):
    """The bytes of a request from a peer whose `message` has one more field."""
    pool = with_field(schema(), message, number, kind)
    request = message_factory.GetMessageClass(pool.FindMessageTypeByName("thinwire.v1.Request"))()
    request.run, request.last = 7, True
    examine = request.core.examine
    examine.failure_probability = 0.5
    examine.basis.value.step_exponents.extend([3, 1, 2])
    target = request if message == "Request" else examine
    target.added = {"STRING": "x" * 200}.get(kind, 300)
    return request.SerializeToString(deterministic=True)


def frame_of(data, checksum):
    frame = pb.RequestFrame(checksum=checksum)
    frame.whole.MergeFromString(data)
    return frame


@pytest.mark.parametrize("kind", ["UINT64", "DOUBLE", "FIXED32", "STRING"])
@pytest.mark.parametrize(("message", "number"), [("Request", 7), ("Examine", 2), ("Examine", 900)])
def test_an_unknown_field_may_stand_anywhere(message, number, kind):
    data = newer_request(message, number, kind)
    frame = frame_of(data, zlib.crc32(data))
    assert (frame.whole.SerializeToString() == data) == (number == 900)
    request = framing.join([frame], pb.Request)
    assert (request.run, request.core.examine.failure_probability) == (7, 0.5)
    assert request.core.examine.basis.value.step_exponents == [3, 1, 2]


def test_any_damage_beside_an_unknown_field_is_still_found():
    data = newer_request("Examine", 2, "UINT64")
    sound, refused = frame_of(data, zlib.crc32(data)), 0
    for bit in range(8 * len(data)):
        damaged = (int.from_bytes(data) ^ 1 << bit).to_bytes(len(data))
        try:
            frame = frame_of(damaged, sound.checksum)
        except DecodeError:
            continue
        if frame != sound:
            with pytest.raises(CorruptError):
                framing.join([frame], pb.Request)
            refused += 1
    assert refused > 4 * len(data)


def test_a_message_without_unknown_fields_is_not_sorted(monkeypatch):
    monkeypatch.delattr(framing, "_in_number_order")
    for request in filled(pb.Request.DESCRIPTOR):
        assert framing.join(framing.split(request, pb.RequestFrame), pb.Request) == request
