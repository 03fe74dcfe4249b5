"""Every step of a masked run passes here, and so does every step at a site that requires masks."""

import copy
from collections.abc import Callable

from google.protobuf.message import Message

from thinwire_common.errors import InternalError, RefusedError
from thinwire_common.mentions import opt
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.v1.masks_pb2 import AgreeKeys, Masking, Resend
from thinwire_common.v1.matrix_pb2 import Matrix
from thinwire_common.v1.preparation_pb2 import ApplyRecipe, Arrange
from thinwire_common.wire import codec
from thinwire_data.sums.declaration import ROWS, Reads
from thinwire_server.masking import placement
from thinwire_server.masking.conditions import PARTITIONS
from thinwire_server.masking.masked_run import MaskedRun
from thinwire_server.session import Session
from thinwire_server.steps.exposure import DECLARED, Exposure
from thinwire_server.steps.pooling import Asked

_WHY = {
    "rows": "no step may tell stacked rows apart",
    "sum": "the shares of a sum take only steps that are linear",
}


def guarded(
    session: Session,
    step: Message,
    asked: Asked | None,
    masking: Masking,
    perform: Callable[[], Message],
) -> Message:
    """In a masked run. `asked` is the statistic that the step stands for, if any."""
    run = session.masked
    assert run is not None
    exposure = _admit_statistic(asked, run.partition) if asked else _admit(step, run.partition)
    if isinstance(step, ApplyRecipe):
        placement.require_checked(session)
    if exposure is Exposure.VISIBLE:
        return perform()
    run.bind(step.DESCRIPTOR.name, _common_part(step, run.partition))
    if exposure is Exposure.SUM:
        is_of_table = asked is not None and asked.statistic.reads is Reads.TABLE
        if not (is_of_table or isinstance(step, AgreeKeys | Resend)):
            placement.require_checked(session)
        return _sum(session, run, step, masking, perform)
    reply = perform()
    if isinstance(step, pb.Place):
        run.bind(placement.meaning(session, step, run.partition))
    return reply


def _admit_statistic(asked: Asked, partition: str) -> Exposure:
    why = _WHY["rows"] if partition == "rows" and asked.has_axis(ROWS) else None
    if why := why or asked.statistic.objection(partition):
        raise RefusedError(f"under masks, {why}")
    return Exposure.SUM


def _admit(step: Message, partition: str) -> Exposure:
    name = step.DESCRIPTOR.name
    if name not in DECLARED:
        raise RefusedError(f"the step {name} cannot be part of a masked run")
    exposure, is_safe = DECLARED[name]
    if is_safe(step, partition):
        return exposure
    if any(is_safe(step, other) for other in PARTITIONS) and partition in _WHY:
        raise RefusedError(f"under masks, {_WHY[partition]}")
    raise RefusedError(f"the step {name} cannot be part of a masked run in this form")


def admit_unmasked(session: Session, step: Message, masking: Masking) -> None:
    conditions = session.site.masks
    if isinstance(step, pb.Open):
        if step.masked_partition:
            if session.has_unmasked_steps:
                raise RefusedError("a run that has taken unmasked steps cannot become masked")
            session.masked = MaskedRun(conditions, session.run, step.dataset, step.masked_partition)
    elif conditions.are_required:
        raise RefusedError(
            f"this site answers only masked runs ({opt.require_masked}), and this run is not "
            "masked; a coordinator that does not mask by itself needs an upgrade"
        )
    elif masking.forms or masking.parts:
        raise RefusedError("the run was not opened as a masked one")
    else:
        session.has_unmasked_steps = True


def _common_part(step: Message, partition: str) -> bytes:
    """Under `columns` each site is sent its own stretch of vectors, and no binding could help."""
    if partition == "columns" or isinstance(step, pb.Place | AgreeKeys):
        return b""
    if isinstance(step, Arrange):  # each site turns its own alleles, and checks that when placed
        step = copy.deepcopy(step)
        step.ClearField("turned")
    return step.SerializeToString(deterministic=True)


def _sum(
    session: Session,
    run: MaskedRun,
    step: Message,
    masking: Masking,
    perform: Callable[[], Message],
) -> pb.Matrices:
    """A step may leave the masking of its matrices to this function, or use `Session.term`."""
    before = run.begin_sum(masking, not isinstance(step, Resend))
    reply = pb.Matrices() if isinstance(step, Resend) else perform()
    if not isinstance(reply, pb.Matrices):
        raise InternalError(f"the step {step.DESCRIPTOR.name} is declared a sum, and gives none")
    matrices = list(reply.matrices)
    if not run.latest:
        clear = before if isinstance(step, Resend) else map(codec.decode, matrices)
        matrices = [session.cover(values).message for values in clear]
    if any(matrix.kind != Matrix.KIND_MASKED for matrix in matrices):
        raise InternalError(f"the step {step.DESCRIPTOR.name} left a matrix unmasked")
    return pb.Matrices(matrices=matrices)
