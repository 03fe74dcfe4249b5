"""Steps for row partitions: the share's leading directions."""

import numpy as np

from thinwire_common import limits
from thinwire_common.errors import InputError
from thinwire_common.numerics import linalg
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.wire import codec
from thinwire_server.session import Session
from thinwire_server.steps.low_rank import tail_bound
from thinwire_server.steps.low_rank.factorise import Factors, factorise
from thinwire_server.steps.registry import answers
from thinwire_server.steps.standardise import column_means


@answers(pb.Survey)
def survey(session: Session, step: pb.Survey) -> pb.Spectrum:
    share = session.share
    limits.check_shape(min(step.directions, *share.shape), share.shape[1])
    if not step.directions:
        raise InputError("a survey needs at least one direction")
    factors: Factors | None = session.memory.get("factors")
    probes = session.memory["probes"] = tail_bound.probes(step.seed, share.shape[1])
    if factors is None or not factors.is_exact:
        factors = session.memory["factors"] = factorise(share, step, probes)
        session.memory["sent"] = np.zeros((0, share.shape[1]), factors.dtype)
    return pb.Spectrum(
        values=(factors.values[: step.directions] / (factors.energy**0.5 or 1)).tolist(),
        energy=factors.energy,
        rest=factors.tail(step.directions),
        is_exact=factors.is_exact,
    )


@answers(pb.Coreset)
def coreset(session: Session, step: pb.Coreset) -> pb.Directions:
    factors: Factors = session.recall("factors")
    rows, sent = factors.rows[: step.directions], session.recall("sent")
    if len(rows) < len(sent):
        raise InputError("a coreset can only grow")
    if session.share.is_spanned_by(len(rows)):
        session.reveal("a coreset that spans every row")
    rounded = codec.round_matrix(
        rows - linalg.pad_rows(sent, len(rows)) if len(sent) else rows, step.rounding
    )
    total = session.memory["sent"] = rounded.compact.spread(
        rounded.compact.values.astype(factors.dtype)
    )
    total[: len(sent)] += sent
    unsent = rows - total
    errors = np.vecdot(unsent, unsent).astype(np.float64) / (factors.energy or 1)
    reply = pb.Directions(correction=rounded.message, errors=errors.tolist())
    if step.HasField("means"):
        reply.moments.CopyFrom(column_means(session, step.means, factors.dtype))
    return reply
