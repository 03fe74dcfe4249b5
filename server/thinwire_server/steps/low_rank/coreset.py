"""Steps for row partitions: the share's leading directions."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.numerics import linalg
from thinwire_common.numerics.compact import Compact
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.wire import codec
from thinwire_server.session import Session
from thinwire_server.steps.low_rank import tail_bound
from thinwire_server.steps.low_rank.factorise import Factors, factorise
from thinwire_server.steps.registry import answers
from thinwire_server.steps.standardise import column_means


@dataclass
class Surveyed:
    """The share's leading directions, and what the coordinator has of them."""

    factors: Factors
    sent: Array
    standardisations: int  # the share's count, which tells whether it has changed since
    probes: Callable[[], Array]  # drawn on first use: exact factors may never need them
    correction: Compact | None = None  # the last addition to `sent`, exactly as it was received


@answers(pb.Survey)
def survey(session: Session, step: pb.Survey) -> pb.Spectrum:
    share = session.share
    limits.check_shape(min(step.directions, *share.shape), share.shape[1])
    if not step.directions:
        raise InputError("a survey needs at least one direction")
    probes = functools.cache(functools.partial(tail_bound.probes, step.seed, share.shape[1]))
    earlier = session.find(Surveyed)
    if earlier and earlier.factors.is_exact and earlier.standardisations == share.standardisations:
        factors, sent = earlier.factors, earlier.sent
    else:
        factors = factorise(share, step, probes)
        sent = np.zeros((0, share.shape[1]), factors.dtype)
    session.keep(Surveyed(factors, sent, share.standardisations, probes))
    return pb.Spectrum(
        values=(factors.values[: step.directions] / (factors.energy**0.5 or 1)).tolist(),
        energy=factors.energy,
        rest=factors.tail(step.directions),
        is_exact=factors.is_exact,
    )


@answers(pb.Coreset)
def coreset(session: Session, step: pb.Coreset) -> pb.Directions:
    surveyed = session.recall(Surveyed)
    factors, sent = surveyed.factors, surveyed.sent
    rows = factors.rows[: step.directions]
    if len(rows) < len(sent):
        raise InputError("a coreset can only grow")
    if session.share.is_spanned_by(len(rows)):
        session.reveal("a coreset that spans nearly every row")
    rounded = codec.round_matrix(
        rows - linalg.pad_rows(sent, len(rows)) if len(sent) else rows, step.rounding
    )
    total = surveyed.sent = rounded.compact.spread(rounded.compact.values.astype(factors.dtype))
    total[: len(sent)] += sent
    surveyed.correction = rounded.compact
    unsent = rows - total
    errors = np.vecdot(unsent, unsent).astype(np.float64) / (factors.energy or 1)
    reply = pb.Directions(correction=rounded.message, errors=errors.tolist())
    if step.HasField("means"):
        reply.moments.CopyFrom(column_means(session, step.means, factors.dtype))
    return reply
