"""What to tell the user when an older coordinator has answered a task in its own way."""

from google.protobuf.message import Message

from thinwire.runs.result import RunReport
from thinwire_common.errors import PeerError
from thinwire_common.mentions import opt
from thinwire_common.v1.kernels_pb2 import FeaturePcaTask, RidgeTask, SpsdTask
from thinwire_common.v1.low_rank_pb2 import LowRankTask


def check_was_heard(task: Message, report: RunReport) -> None:
    """An older coordinator passes over the fields that it does not know."""
    task = task.pca if isinstance(task, FeaturePcaTask) else task
    is_new = isinstance(task, LowRankTask) and (task.angle or task.HasField("start"))
    if is_new and not hasattr(report, "angle"):
        raise PeerError(
            f"the coordinator runs a thinwire that is too old for {opt.angle} and {opt.start}, "
            "and has ignored them; upgrade it"
        )


def caveats(task: Message, report: RunReport) -> list[str]:
    if isinstance(task, SpsdTask) and not hasattr(report, "lower_bounds"):
        return [
            "the eigenvalues are lower bounds, and may be several times too small: the "
            "coordinator cannot refine them; upgrade thinwire there"
        ]
    wants_linear = isinstance(task, RidgeTask) and task.allows_linear and not task.penalties
    if wants_linear and not hasattr(report, "linear_part"):
        return [
            "the model has no linear part, so it may do worse than a linear fit: the coordinator "
            "cannot fit one; upgrade thinwire there"
        ]
    return []
