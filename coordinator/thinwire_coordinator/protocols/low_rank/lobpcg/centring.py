"""Has stacked shares subtract their common mean: roughly, unless a search needs it exact."""

import math
from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.v1.matrix_pb2 import Rounding
from thinwire_coordinator.protocols import pooling
from thinwire_coordinator.protocols.low_rank.problem import MEAN_SLOT, Problem
from thinwire_coordinator.protocols.rounds import Conversation
from thinwire_coordinator.protocols.setup import standardise

# A mean that is off by this many standard deviations adds only the square to A^T A, which is
# single precision's own error.
_ROUGH = pb.MeanRounding(error=1e100, deviations=2.0**-12)
# Under masks the deviations are not known yet. This part of a typical mean is fine enough unless
# the means are some tens of deviations from zero.
_ROUGH_MASKED = 2.0**-17
# Up to so many columns, rounding the means of a masked run is not worth a round.
_FEW_COLUMNS = 64

# The mean, the energy about it, and the largest error of a column's mean, as scaled.
_Rough = tuple[Array, float, float]


@dataclass(frozen=True)
class Centring:
    mean: Array | None  # if the servers hold it
    energy: float  # the sum of the shares' energies
    shares_norm: float  # above the norm of any share, and of the matrix
    error: float = 0.0  # that the mean's rounding leaves in A^T A between two unit vectors


def needs_common_mean(problem: Problem) -> bool:
    return problem.task.centre and problem.layout.partition == "rows"


def begin(problem: Problem) -> Conversation[Centring]:
    if needs_common_mean(problem):
        return (yield from _subtract_mean(problem, is_exact=problem.lossless))
    energy = yield from standardise.energy(problem.run)
    overlapping = problem.s if problem.layout.partition == "sum" else 1
    return Centring(None, energy, math.sqrt(overlapping * energy))


def exactly(problem: Problem, before: Centring) -> Conversation[Centring]:
    return (yield from _subtract_mean(problem, is_exact=True)) if before.error else before


def _subtract_mean(problem: Problem, is_exact: bool) -> Conversation[Centring]:
    rough, known = None, problem.known
    if not is_exact and known.exact_mean is None:
        rough = yield from (_by_size if problem.run.is_masked else _by_spread)(problem)
    known.spectra = None
    if rough:
        mean, energy, error = rough
        return Centring(mean, energy, math.sqrt(energy), problem.n * error**2)
    known.exact_mean, energy = yield from standardise.centre(
        problem.run, known.exact_mean, problem.weights, MEAN_SLOT
    )
    return Centring(known.exact_mean, energy, math.sqrt(energy))


def _by_spread(problem: Problem) -> Conversation[_Rough]:
    """Each site rounds its own means by their columns' spread, which no masked sum can."""
    run, layout, known = problem.run, problem.layout, problem.known
    means, energy = yield from standardise.own_means(run, layout, _ROUGH)
    if not known.is_centred:  # or the energies that come with the means are about another one
        offsets = (np.array(means.own) - means.whole) * problem.weights
        known.energy = energy + float(layout.counts @ np.vecdot(offsets, offsets))
    mean = yield from standardise.subtract(run, means.whole, means.errors, MEAN_SLOT)
    known.is_centred = True
    # The sites have rounded their means, and the coordinator has rounded again.
    return mean, known.energy, 2 * float(np.max(means.errors * problem.weights))


def _by_size(problem: Problem) -> Conversation[_Rough | None]:
    """None if exact means are as quick to get, or if these prove too rough."""
    run, seed = problem.run, problem.run.seed("means") % 0xFFFF + 1
    if problem.d <= _FEW_COLUMNS:
        return None
    rounding = Rounding(errors=[_ROUGH_MASKED], relative=True, dither_seed=seed)
    (total,) = yield from pooling.totals(run, "column_sums", {"single": True}, rounding, "means")
    error = math.sqrt(total.noise) / problem.n
    mean = yield from standardise.subtract(run, total.values[0] / problem.n, error, MEAN_SLOT)
    energy = yield from standardise.energy(run, single=True)
    is_enough = problem.n * problem.d * error**2 <= _ROUGH.deviations**2 * energy
    return (mean, energy, 2 * error) if is_enough else None
