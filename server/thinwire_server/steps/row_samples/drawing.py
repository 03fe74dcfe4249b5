"""Steps that draw rows by the weights that an earlier step gave them, and send them."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from thinwire_common.arrays import Array, Block
from thinwire_common.errors import InputError
from thinwire_common.methods.row_samples import coding
from thinwire_common.numerics import hashing
from thinwire_common.v1 import row_samples_pb2 as pb
from thinwire_common.wire import codec
from thinwire_data.labels.names import counted
from thinwire_server.session import Session
from thinwire_server.steps.registry import answers


@dataclass(frozen=True)
class RowWeights:
    unsent: Array  # a row's weight becomes 0 when it is sent


@answers(pb.DrawRows)
def draw_rows(session: Session, step: pb.DrawRows) -> pb.RowSample:
    weights = session.recall(RowWeights).unsent
    if not 0 < step.rate < math.inf:
        raise InputError(f"rows cannot be drawn at a rate of {step.rate}")
    uniform = hashing.uniform(step.seed, session.share.first_row + np.arange(len(weights)))[:, 0]
    positions = np.flatnonzero(-np.log(uniform) < step.rate * weights)
    reply = pb.RowSample(positions=coding.encode_positions(positions))
    if step.with_rows:
        reply.rows.CopyFrom(raw_rows(session, positions))
        weights[positions] = 0
    else:
        session.reveal(f"the positions of {counted(len(positions), 'sampled row')}")
    return reply


@answers(pb.FetchDrawnRows)
def fetch_drawn_rows(session: Session, step: pb.FetchDrawnRows) -> pb.RowSample:
    weights = session.recall(RowWeights).unsent
    positions = coding.decode_positions(step.positions, len(weights))
    reply = pb.RowSample(
        rows=raw_rows(session, positions), weights=codec.encode(weights[positions])
    )
    weights[positions] = 0
    reply.unsent_weight = float(weights.sum())
    return reply


def keep_weights(session: Session, weights: Array) -> pb.RowSample:
    session.keep(RowWeights(weights))
    return pb.RowSample(unsent_weight=float(weights.sum()))


def raw_rows(session: Session, positions: Array) -> pb.RawRows:
    """`positions` must rise."""
    session.reveal(f"{len(positions):,} of its rows")

    def take(block: Block, start: int) -> Block:
        first, last = np.searchsorted(positions, [start, start + block.shape[0]])
        return sp.csr_array(block[positions[first:last] - start].astype(np.float64))

    nothing = sp.csr_array((0, session.share.shape[1]))
    return coding.encode_rows(sp.vstack([nothing, *session.share.map_raw(take)], "csr"))
