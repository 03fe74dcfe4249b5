"""The step that weighs the rows of f(A_t), as stand-ins for those of f(A_1 + ... + A_s).

Half of the total weight goes by squared norm, and the sites' squared norms, times s, bound that
of the whole row. The other half goes by ridge leverage, so that a rare kind of row is drawn even
if it is no longer than the rest.
"""

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_common.numerics import hashing, linalg
from thinwire_common.v1 import row_samples_pb2 as pb
from thinwire_data.centred import centred
from thinwire_data.prepare import wire
from thinwire_data.prepare.values import lazily
from thinwire_data.shard import first_entry, refusal_at
from thinwire_data.share import Share
from thinwire_server.session import Session
from thinwire_server.steps.registry import answers
from thinwire_server.steps.row_samples.drawing import keep_weights

# Directions beyond the rank, which let one pass find the leading ones well enough.
_OVERSAMPLING = 10
# Subtraction cannot tell a tail below this part of the energy from none.
_LEAST_TAIL = 1e-12


@answers(pb.WeighShare)
def weigh_share(session: Session, step: pb.WeighShare) -> pb.RowSample:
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
