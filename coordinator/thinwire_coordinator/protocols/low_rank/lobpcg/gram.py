"""A start from the eigenvectors of the Gram matrix, for tall shares with narrow gaps.

The matrix travels coarsely rounded, so it settles only the span of a block that reaches to a fair
gap. The search that follows tells the vectors within the block apart.
"""

import dataclasses
import math

import numpy as np
import scipy.linalg

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.numerics import linalg
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.wire import handshake
from thinwire_coordinator.protocols import products, sums
from thinwire_coordinator.protocols.layout import outdated_servers
from thinwire_coordinator.protocols.low_rank.lobpcg import start as starts
from thinwire_coordinator.protocols.low_rank.lobpcg.outcome import Outcome
from thinwire_coordinator.protocols.low_rank.lobpcg.search import Search
from thinwire_coordinator.protocols.low_rank.lobpcg.start import Start
from thinwire_coordinator.protocols.masked.forms import Forecast
from thinwire_coordinator.protocols.rounds import Conversation

# Rounding leaves each vector a residual of this part of the k-th value.
_RESIDUAL = 3e-3
# The block ends this part of the k-th value below it, or after so many guard vectors.
_FAIR_GAP, _MOST_GUARDS = 0.04, 48


def is_open_to(search: Search, first: Start) -> bool:
    """A share with hardly more rows than columns could be read back from its Gram matrix."""
    problem = search.problem
    if search.terms.two_sided or len(search.locked) or first.is_from_gram or not problem.is_auto:
        return False
    ranks = [int(count) - problem.task.centre for count in problem.layout.counts if count]
    is_tall = problem.d <= min(limits.GRAM_COLUMNS, *map(limits.most_directions, ranks))
    is_known = not outdated_servers(problem.run, problem.layout, handshake.GRAM_AND_RESTARTS)
    return is_tall and is_known and not problem.task.lossless


def site_bytes(search: Search, values: Array) -> float:
    """For the matrix and for the vectors that it gives, if its first values are about these."""
    d, kth = search.problem.d, values[search.problem.k - 1]
    typical = math.sqrt(linalg.energy(values / kth) + d) * math.sqrt(search.problem.s / d)
    return d * (d / 2 * (math.log2(typical / _RESIDUAL) - 1) + 20 * len(values)) / 8


def start(outcome: Outcome, before: Start, energy: float) -> Conversation[Start]:
    problem, values = outcome.search.problem, outcome.ritz.values
    d, k, kth = problem.d, problem.k, outcome.ritz.values[problem.k - 1]
    rounding = products.rounding(_RESIDUAL * kth / math.sqrt(d * problem.s))
    norm = math.sqrt(linalg.energy(values) + values[-1] * max(energy - values.sum(), 0))
    shape = d // 2 + 1, d
    lengths = np.append(norm, np.full(d // 2, norm / math.sqrt(d / 2)))
    forecast = Forecast(shape, rounding, lengths)
    step = pb.Gram(rounding=rounding)
    diagonals = yield from sums.ask_for_one(problem.run, "gram", step, shape, forecast)
    gram = linalg.from_wrapped_diagonals((diagonals / kth).astype(np.float32))
    count = min(k + _MOST_GUARDS + 1, d)
    found, vectors = scipy.linalg.eigh(gram, subset_by_index=(d - count, d - 1), overwrite_a=True)
    found, vectors = found[::-1].astype(np.float64), vectors.T[::-1].astype(np.float64)
    size = min(max(int(np.sum(found > (1 - _FAIR_GAP) * found[k - 1])) + 1, before.size), count)
    errors = _RESIDUAL / 2 / np.maximum(found[:size], 1)
    # Rounding moves no eigenvalue by more than twice a residual, so none can have been missed.
    has_gap = size == d or found[size - 1] + 4 * _RESIDUAL < found[k - 1]
    first = starts.from_vectors(vectors[:size], errors, None if has_gap else k, before.scales)
    return dataclasses.replace(first, is_from_gram=True)
