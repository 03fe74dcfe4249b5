"""Which steps may share a round."""

from google.protobuf.message import Message

from thinwire_common.v1 import core_steps_pb2 as pb

MOST_STEPS = 8
# A site checks its conditions once for each reply, so no step here may change the dataset or which
# of its rows are used.
_SHARING = (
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
