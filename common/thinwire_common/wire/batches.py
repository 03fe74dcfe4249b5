"""Which steps may share a round."""

from google.protobuf.message import Message

from thinwire_common import limits
from thinwire_common.errors import InputError
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.v1.masks_pb2 import Resend
from thinwire_common.wire import envelope

MOST_STEPS = 8
# A site checks its conditions once for each reply, so no step here may change the dataset or which
# of its rows are used.
_SHARING = (
    pb.Pool,
    Resend,
    pb.Moments,
    pb.Standardise,
    pb.Fold,
    pb.Multiply,
    pb.Survey,
    pb.Coreset,
    pb.Examine,
    pb.Triangle,
    pb.Extend,
    pb.Correct,
)


def fits_a_batch(step: Message | None) -> bool:
    return isinstance(step, _SHARING)


def part_of(step: Message) -> pb.CoreStep:
    return pb.CoreStep() if isinstance(step, Resend) else envelope.wrap(step, pb.CoreStep())


def steps_of(batch: pb.Batch) -> list[Message]:
    limits.check("the number of steps in a batch", len(batch.steps), MOST_STEPS)
    steps = [envelope.unwrap(part) if part.ByteSize() else Resend() for part in batch.steps]
    for step in steps:
        if not fits_a_batch(step):
            raise InputError(f"the step {step.DESCRIPTOR.name} cannot be part of a batch")
    return steps
