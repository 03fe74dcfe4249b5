"""What to tell the user when an older coordinator has answered a kernel task in its own way."""

from google.protobuf.message import Message

from thinwire.runs.result import RunReport
from thinwire_common.v1.kernels_pb2 import RidgeTask, SpsdTask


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
