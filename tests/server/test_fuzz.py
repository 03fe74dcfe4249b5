"""Whatever arrives, the outcome is a value or a typed error."""

import json
import subprocess
import sys
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from tests.support import ROOT, SEEDS, fuzz
from tests.support.clusters import handlers_for
from thinwire_common.errors import CorruptError, LimitError
from thinwire_common.v1 import server_pb2 as pb
from thinwire_common.v1.matrix_pb2 import Matrix
from thinwire_common.wire import codec, framing

SHAPES = array_shapes(min_dims=2, max_dims=2, min_side=0, max_side=24)


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap needs Linux")
def test_a_fuzz_run_under_a_memory_cap_finds_only_typed_errors():
    command = [sys.executable, "-m", "tests.support.fuzz", str(1000 * (SEEDS or 3))]
    output = subprocess.check_output(command, cwd=ROOT)
    endings = json.loads(output)
    assert set(endings["messages"]) == {"read", "CorruptError", "LimitError"}
    assert {"read", "InputError"} <= set(endings["models"]) <= {"read", "InputError", "LimitError"}


@given(
    arrays(np.int64, SHAPES)
    | arrays(np.int16, SHAPES)
    | arrays(float, SHAPES, elements=st.floats(allow_nan=False, allow_infinity=False))
)
def test_any_matrix_comes_back_as_it_was(values):
    np.testing.assert_array_equal(codec.decode(codec.encode(values)), values)


@given(st.integers(0, 2**32), st.sampled_from([10, framing.PART_BYTES - 8, 2_500_000]))
def test_a_damaged_frame_never_passes_for_another_message(seed, length):
    rng = np.random.default_rng(seed)
    sent = pb.Reply(sequence=3, core={"column_list": {"labels": {"data": rng.bytes(length)}}})
    frames = framing.split(sent, pb.ReplyFrame)
    assert framing.join(frames, pb.Reply) == sent
    at = rng.integers(len(frames))
    damaged = fuzz.damaged_bytes(rng, frames[at].SerializeToString())
    try:
        frames[at] = framing.parse(damaged, pb.ReplyFrame)
        assert framing.join(frames, pb.Reply) == sent
    except (CorruptError, LimitError):
        pass


@given(st.permutations([0, 1, 2]) | st.lists(st.integers(0, 2), max_size=5))
def test_frames_lost_repeated_or_reordered_are_noticed(order):
    data = np.random.default_rng(0).bytes(2_500_000)
    frames = framing.split(
        pb.Reply(core={"column_list": {"labels": {"data": data}}}), pb.ReplyFrame
    )
    if order != [0, 1, 2]:
        with pytest.raises(CorruptError):
            framing.join([frames[index] for index in order], pb.Reply)


@given(st.binary(max_size=40))
def test_a_server_answers_noise_with_a_typed_failure(noise):
    frame = pb.RequestFrame(part=noise, size=len(noise), checksum=zlib.crc32(noise))
    reply = framing.join(handlers_for([np.eye(2)])[0].step([frame]), pb.Reply)
    assert reply.HasField("failure") and reply.failure.kind != pb.Failure.KIND_INTERNAL


@pytest.mark.parametrize(
    "message",
    [
        Matrix(rows=1 << 15, columns=1 << 14),
        Matrix(rows=0, columns=1 << 29),
        Matrix(rows=1, columns=1, chunks=[{"planes": {"width": 49}}]),
        Matrix(rows=1, columns=1 << 27, chunks=[{"planes": {"width": 48}}] * 128),
    ],
    ids=["entries", "empty", "width", "unpacked"],
)
def test_a_size_past_a_limit_is_refused_by_name(message):
    with pytest.raises(LimitError, match="the limit is"):
        codec.decode(message)
