"""The Gram matrix of a tall share, which then stands in for passes over its rows."""

import numpy as np

from thinwire_common import limits
from thinwire_common.numerics import linalg
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_server.session import Session
from thinwire_server.steps.registry import answers


@answers(pb.Gram)
def gram(session: Session, step: pb.Gram) -> pb.Matrices:
    share = session.share
    limits.check("the side of a Gram matrix", share.shape[1], limits.GRAM_COLUMNS)
    if share.is_spanned_by(share.shape[1]):
        session.reveal("a Gram matrix that spans every row")
    diagonals = linalg.wrapped_diagonals(share.gram(share.precision(True)))
    return pb.Matrices(matrices=[session.term(diagonals.astype(np.float64), step.rounding).message])
