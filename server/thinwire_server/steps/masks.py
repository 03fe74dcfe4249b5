"""The steps that only a masked run has."""

import numpy as np

from thinwire_common.errors import InputError
from thinwire_common.v1 import masks_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Matrices
from thinwire_data.shard import Shard
from thinwire_server.masking.masked_run import MaskedRun
from thinwire_server.session import Session
from thinwire_server.steps.registry import answers


@answers(pb.OfferKey)
def offer_key(session: Session, step: pb.OfferKey) -> pb.KeyOffer:
    dataset = session.dataset
    return _run(session).offer(step, isinstance(dataset, Shard) and not min(dataset.shape))


@answers(pb.AgreeKeys)
def agree_keys(session: Session, step: pb.AgreeKeys) -> Matrices:
    _run(session).agree(step)
    dataset = session.dataset
    shipping = dataset.profile.packed_bytes if isinstance(dataset, Shard) else 0
    return Matrices(matrices=[session.cover(np.array([shipping])).message])


def _run(session: Session) -> MaskedRun:
    if session.masked is None:
        raise InputError("the step belongs to a masked run, and this one was not opened so")
    return session.masked
