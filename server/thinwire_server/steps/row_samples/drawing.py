"""Steps that weigh rows, draw them by the weights that an earlier step gave, and send them."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from thinwire_common import limits
from thinwire_common.arrays import Array, Block
from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_common.methods.row_samples import coding
from thinwire_common.numerics import hashing, linalg
from thinwire_common.v1 import row_samples_pb2 as pb
from thinwire_common.wire import codec
from thinwire_data.centred import centred
from thinwire_data.labels.names import counted
from thinwire_data.prepare import wire
from thinwire_data.prepare.values import lazily
from thinwire_data.shard import first_entry, refusal_at
from thinwire_data.share import Share
from thinwire_server.session import Session
from thinwire_server.steps.registry import answers

# Directions beyond the rank, which let one pass find the leading ones well enough.
_OVERSAMPLING = 10
# Subtraction cannot tell a tail below this part of the energy from none.
_LEAST_TAIL = 1e-12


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


@answers(pb.WeighShare)
def weigh_share(session: Session, step: pb.WeighShare) -> pb.RowSample:
    """Weighs the rows of f(A_t), as stand-ins for those of f(A_1 + ... + A_s).

    Half of the total weight goes by squared norm, and the sites' squared norms, times s, bound that
    of the whole row. The other half goes by ridge leverage, so that a rare kind of row is drawn
    even if it is no longer than the rest.
    """
    shard, (n, d) = session.shard, session.share.shape
    recipe = wire.decode(step.recipe)
    recipe.check_fitted(n, d)
    if not 0 < step.rank <= min(n, d):
        raise InputError(f"a share of shape {(n, d)} has no {step.rank} directions")
    if recipe.floor() and (place := first_entry(shard.source, lambda entries: entries < 0)):
        function = next(iter(recipe)).choice
        fault = (
            f"the value is negative, so no site can tell whether {function} of the "
            f"sum has a result; under {opt.partition('sum')} only huber:C takes negative shares"
        )
        raise InputError(refusal_at(shard.table, *place, fault))
    mapped = Share(shard, lazily(session.share.source, recipe), session.checkpoint())
    norms = np.concatenate(
        list(mapped.map_raw(lambda block, _: centred(block, None, None, np.float64).row_energies()))
    )
    if not norms.any():
        return keep_weights(session, norms)
    mapped.centres_itself = step.centre
    # A mean counts every row, even one of zeros.
    leverages = _leverages(mapped, step.rank, step.seed) + step.centre / n
    return keep_weights(session, norms + leverages * (norms.sum() / leverages.sum()))


def _leverages(share: Share, rank: int, seed: int) -> Array:
    """a (A^T A + ridge I)^-1 a^T for each row a, where the ridge is the tail over the rank."""
    n, d = share.shape
    count = min(rank + _OVERSAMPLING, n, d)
    limits.check_shape(count, max(n, d))
    basis = linalg.orthonormalise(share.gram_times(hashing.normal(seed, np.arange(count), d)))
    parts = list(share.map(lambda block, _: (block.times(basis.T), block.row_energies())))
    scores, norms = (np.concatenate(column) for column in zip(*parts, strict=True))
    if not norms.any():
        return norms
    values, turn = linalg.right_singular(scores)
    energy = float(norms.sum())
    ridge = max(energy - linalg.energy(values[:rank]), _LEAST_TAIL * energy) / rank
    outside = (norms - np.vecdot(scores, scores)).clip(0)
    return np.asarray(np.square(scores @ turn.T) @ (1 / (values**2 + ridge)) + outside / ridge)
