"""An older coordinator passes over fields that it does not know, and answers in its own way."""

from collections.abc import Callable

from google.protobuf.message import Message

from thinwire.runs.result import RunReport
from thinwire_common.errors import PeerError
from thinwire_common.mentions import opt
from thinwire_common.v1.coordinator_pb2 import RunSpec
from thinwire_common.v1.kernels_pb2 import FeaturePcaTask, RidgeTask, SpsdTask
from thinwire_common.v1.low_rank_pb2 import LowRankTask
from thinwire_common.wire import handshake
from thinwire_data.prepare import released, wire


def check_was_heard(task: Message, report: RunReport) -> None:
    task = task.pca if isinstance(task, FeaturePcaTask) else task
    is_new = isinstance(task, LowRankTask) and (task.angle or task.HasField("start"))
    if is_new and not hasattr(report, "angle"):
        raise PeerError(
            f"the coordinator runs a thinwire that is too old for {opt.angle} and {opt.start}, "
            "and has ignored them; upgrade it"
        )


def require_fields(spec: RunSpec, revision: Callable[[], int]) -> None:
    """It is asked for its revision only if that matters."""
    model = spec.score.apply_model
    if spec.HasField("preparation") or model.HasField("recipe") or spec.selection.kmeans.scale:
        steps = wire.decode(model.recipe if model.HasField("recipe") else spec.preparation)
        released.require_revision("the coordinator", revision(), steps)
    if spec.masked and revision() < handshake.MASKS:
        raise PeerError("the coordinator cannot mask sums yet; upgrade thinwire there")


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
