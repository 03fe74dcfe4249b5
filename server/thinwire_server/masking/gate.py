"""Every step of a masked run passes here, and so does every step at a site that requires masks."""

import copy
from collections.abc import Callable

from google.protobuf.message import Message

from thinwire_common.errors import InternalError, RefusedError
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.v1.masks_pb2 import AgreeKeys, ColumnSums, Masking, Resend
from thinwire_common.v1.matrix_pb2 import Matrix
from thinwire_common.v1.preparation_pb2 import ApplyRecipe, Arrange, ListText, Tally
from thinwire_common.wire import batches, codec
from thinwire_server.masking import placement
from thinwire_server.masking.masked_run import MaskedRun
from thinwire_server.session import Session
from thinwire_server.steps.exposure import DECLARED, Exposure

# The sums in which no entry stands for a row or a column of the shard.
_BEFORE_PLACING = ("AgreeKeys", "Resend", "TallyLabels")
_OF_WHOLE_ROWS = (
    "SumFeatures",
    "ScatterFeatures",
    "SumClusters",
    "AssignRows",
    "SurveyColumns",
    "FitWeights",
    "KeepWeights",
    "MapToFeatures",
    "Gram",
    "Magnitudes",
)


def guarded(
    session: Session, step: Message, masking: Masking, perform: Callable[[], Message]
) -> Message:
    run = session.masked
    if run is None:
        _admit_unmasked(session, step, masking)
        return perform()
    exposure = _admit_masked(step, run.partition)
    if isinstance(step, ApplyRecipe):
        placement.require_checked(session)
    if exposure is Exposure.VISIBLE:
        return perform()
    run.bind(step.DESCRIPTOR.name, _common_part(step, run.partition))
    if exposure is Exposure.SUM:
        if step.DESCRIPTOR.name not in _BEFORE_PLACING:
            placement.require_checked(session)
        return _sum(session, run, step, masking, perform)
    reply = perform()
    if isinstance(step, pb.Place):
        run.bind(placement.meaning(session, step, run.partition))
    return reply


def _admit_masked(step: Message, partition: str) -> Exposure:
    exposure = DECLARED.get(step.DESCRIPTOR.name, Exposure.UNMASKABLE)
    if exposure is Exposure.UNMASKABLE or isinstance(step, pb.Open):
        raise RefusedError(f"the step {step.DESCRIPTOR.name} cannot be part of a masked run")
    for part in batches.steps_of(step) if isinstance(step, pb.Batch) else ():
        if _admit_masked(part, partition) is not Exposure.SUM:
            raise RefusedError("under masks, a batch holds nothing but sums")
    if isinstance(step, pb.Multiply) and step.exact:
        raise RefusedError("exact products cannot be part of a masked run")
    if isinstance(step, ListText) and step.one_hot:
        raise RefusedError("under masks, a site's categories leave only as a term of a sum")
    if partition == "rows" and _tells_rows_apart(step):
        raise RefusedError("under masks, no step may tell stacked rows apart")
    if partition == "sum" and _is_nonlinear(step):
        raise RefusedError("under masks, the shares of a sum take only steps that are linear")
    return exposure


def _admit_unmasked(session: Session, step: Message, masking: Masking) -> None:
    conditions = session.site.masks
    if isinstance(step, pb.Open):
        if step.masked_partition:
            if session.has_unmasked_steps:
                raise RefusedError("a run that has taken unmasked steps cannot become masked")
            session.masked = MaskedRun(conditions, session.run, step.dataset, step.masked_partition)
    elif conditions.are_required:
        raise RefusedError(
            "this site answers only masked runs (--require-masked), and this run is not masked; "
            "a coordinator that does not mask by itself needs an upgrade"
        )
    elif masking.forms:
        raise RefusedError("the run was not opened as a masked one")
    else:
        session.has_unmasked_steps = True


def _tells_rows_apart(step: Message) -> bool:
    """Each stacked row is one site's, so only products with A^T A and column sums hide it."""
    if isinstance(step, pb.Multiply):
        return not all(product.gram for product in step.products)
    if isinstance(step, pb.Extend):
        return step.begin.two_sided
    if isinstance(step, Tally):
        return step.kind == Tally.KIND_ROW_TOTALS
    if isinstance(step, ApplyRecipe):
        return step.HasField("row_totals")
    return isinstance(
        step, pb.Fold | pb.ListRows | pb.ListRowHints | pb.SampleSpellings | pb.ShowSpelling
    )


def _is_nonlinear(step: Message) -> bool:
    """Sums of a few functions of one entry's shares would give each share."""
    if isinstance(step, ApplyRecipe):
        choices = step.recipe.choices
        return bool(choices.entrywise or (choices.row_total and not step.HasField("row_totals")))
    if isinstance(step, pb.Multiply):
        return any(product.gram for product in step.products)
    if isinstance(step, pb.Extend):
        return step.HasField("begin") and not step.begin.two_sided
    if isinstance(step, ColumnSums):
        return step.kind in (ColumnSums.KIND_SQUARES, ColumnSums.KIND_FIT)
    return step.DESCRIPTOR.name in _OF_WHOLE_ROWS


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
