"""Steps on a share of a square matrix that should be positive semidefinite."""

from dataclasses import dataclass

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array, Block, dense
from thinwire_common.errors import InputError
from thinwire_common.methods.kernels.mixing import mixing_rows
from thinwire_common.v1 import kernels_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Matrices
from thinwire_common.wire import codec
from thinwire_data.share import Share
from thinwire_server.session import Session
from thinwire_server.steps.registry import answers


@dataclass
class _ProductsSent:
    count: int = 0


@answers(pb.FindDiagonal)
def find_diagonal(session: Session, step: pb.FindDiagonal) -> pb.SquareDiagonal:
    share, reply = session.share, pb.SquareDiagonal()
    positions = share.first_row + np.arange(share.shape[0])
    if step.HasField("column_keys"):
        positions = _by_label(session, codec.decode(step.column_keys, (1, share.shape[1]))[0])
        reply.positions.CopyFrom(codec.encode(positions))
    entries = _entries(share, positions)
    reply.trace = entries.sum()
    if step.with_entries:
        session.reveal("the diagonal's entries")
        reply.entries.CopyFrom(codec.encode(entries))
    return reply


@answers(pb.SketchSquare)
def sketch_square(session: Session, step: pb.SketchSquare) -> Matrices:
    share = session.share
    if step.HasField("columns"):
        session.reveal("sampled columns")
        return Matrices(matrices=[codec.encode(_columns(share, step).T)])
    vectors = mixing_rows(step.mixing).T if step.HasField("mixing") else codec.decode(step.vectors)
    if vectors.shape[1] != share.shape[1]:
        raise InputError(f"vectors of length {vectors.shape[1]} do not fit the share")
    limits.check_shape(len(vectors), share.shape[0])
    sent = session.find(_ProductsSent) or session.keep(_ProductsSent())
    sent.count += len(vectors)
    if sent.count >= share.shape[1] and share.shape[0]:
        session.reveal("enough to rebuild every entry")
    return Matrices(matrices=[codec.round_matrix(share.times(vectors).T, step.rounding).message])


def _by_label(session: Session, column_keys: Array) -> Array:
    """For each row of the share, the column with the same label, or -1."""
    positions = np.full(session.share.shape[0], -1)
    if session.shard.shape[0]:
        columns = {key: index for index, key in enumerate(column_keys.tolist())}
        own = np.array([columns.get(key, -1) for key in session.shard.row_keys.tolist()])
        placed = np.arange(len(own)) if session.row_positions is None else session.row_positions
        positions[placed[placed >= 0]] = own[placed >= 0]
    return positions


def _entries(share: Share, positions: Array) -> Array:
    width = share.shape[1]

    def work(block: Block, start: int) -> Array:
        own = positions[start : start + block.shape[0]]
        rows, found = np.flatnonzero((own >= 0) & (own < width)), np.zeros(len(own))
        if len(rows):
            found[rows] = dense(block[rows, own[rows]], np.float64).ravel()
        return found

    return np.concatenate([np.zeros(0), *share.map_raw(work)])


def _columns(share: Share, step: pb.SketchSquare) -> Array:
    picks = codec.decode(step.columns, (1, None))[0]
    if picks.dtype != np.int64 or np.any((picks < 0) | (picks >= share.shape[1])):
        raise InputError("the columns asked for are out of range")
    limits.check_shape(share.shape[0], len(picks))
    parts = share.map_raw(lambda block, _: dense(block[:, picks], np.float64))
    return np.concatenate([np.zeros((0, len(picks))), *parts])
