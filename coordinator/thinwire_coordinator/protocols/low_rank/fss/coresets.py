"""Fetches the servers' coresets, and later only what must be added to them."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import CorruptError
from thinwire_common.numerics import linalg
from thinwire_common.numerics.compact import Compact, aligned
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.low_rank.fss.union import Part, Union
from thinwire_coordinator.protocols.low_rank.problem import NEGLIGIBLE, Problem, padded
from thinwire_coordinator.protocols.rounds import Conversation, Decoder, Round
from thinwire_coordinator.protocols.setup.standardise import Means, combine_means

_PASSES = 2
# Until the union shows otherwise, the tail is taken to be at least this share of the energy.
_HOPED_TAIL = 1e-3


@dataclass(frozen=True)
class Wish:
    directions: int  # at most this many from a server
    share: float  # of eps, for their rounding
    exact: bool = False
    surveyed: int = 0  # how many a new survey should find; 0 leaves the usual room


def surveyed_directions(directions: int) -> int:
    """Room to grow, and to see the first value that is dropped."""
    return math.ceil(1.3 * directions) + 3


def _stagger(index: int) -> float:
    """Unequal steps keep equal shares from making equal errors."""
    return float(2 ** (index % 4 / 8 - 0.2))


def _mean_bytes(rounding: pb.MeanRounding) -> float:
    return (1 - math.log2(rounding.deviations)) / 8 if rounding.error else 8


class Coresets:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._spectra: list[pb.Spectrum] = []
        self._surveyed = 0
        self._nothing = Compact(np.zeros((0, 0)), np.arange(0), problem.d)
        self._rows = [self._nothing] * problem.s
        self._noises = [0.0] * problem.s
        self._tail = 0.0  # the estimate that the rounding is tied to
        self._mean_error = math.inf
        self.means: Means | None = None
        self.mean_noise = 0.0  # bounds the norm of the error in the rows between sites

    @property
    def most_directions(self) -> int:
        return max(len(rows.values) for rows in self._rows)

    @property
    def on_hand(self) -> int:
        """How many directions the servers can send without a new survey."""
        return self._surveyed - 1

    def fetch(self, wish: Wish, max_bytes: float) -> Conversation[Union]:
        if wish.directions > self.on_hand:
            yield from self._survey(wish)
        while True:
            before = self._problem.run.spent
            yield from self._top_up(wish, max_bytes)
            union = self._union()
            max_bytes -= self._problem.run.spent - before
            least = self._least_tail()
            fine_enough = self._tail <= max(1.25 * union.tail, least)
            if fine_enough or max_bytes < self._problem.run.spent - before:
                return union
            # An estimate far below the rounding noise says only that the tail is small.
            self._tail = max(union.tail if union.tail > union.noise else 0, least)

    def _survey(self, wish: Wish) -> Conversation[None]:
        problem, run = self._problem, self._problem.run
        self._surveyed = wish.surveyed or surveyed_directions(wish.directions)
        step = pb.Survey(
            rank=problem.k,
            directions=self._surveyed,
            passes=_PASSES + bool(self._spectra),
            fold_rows=0 if self._spectra else min(math.ceil(2 * problem.k / problem.eps), 1 << 30),
            exact=wish.exact or bool(self._spectra and problem.d <= 8 * self._surveyed),
            seed=run.seed("survey", self._surveyed),
        )
        earlier = self._spectra
        self._spectra = yield from run.ask("survey", step, pb.Spectrum)
        for index, spectrum in enumerate(earlier):
            if not spectrum.is_exact:  # new directions replace the old
                self._rows[index] = self._nothing
        if not earlier:
            self._tail = max(self._least_tail(), _HOPED_TAIL * self._energy())

    def _top_up(self, wish: Wish, max_bytes: float) -> Conversation[None]:
        problem, run = self._problem, self._problem.run
        means = problem.mean_rounding(self._tail)
        with_means = problem.task.centre and means.error < self._mean_error / 2
        if with_means:
            max_bytes -= problem.s * problem.d * _mean_bytes(means)
        weakest = max(padded(self._energies(i), problem.k)[-1] for i in range(problem.s))
        error = problem.legible(
            problem.error(wish.share, self._tail, problem.d), weakest, self._tail
        )
        kth = problem.s * weakest if weakest > NEGLIGIBLE * self._energy() else self._energy()
        allowed = 2 * wish.share * problem.eps * self._tail
        steps = [
            pb.Coreset(
                directions=max(self._worth_sending(index, wish), len(rows.values)),
                rounding=problem.ranking_rounding(
                    error * _stagger(index), kth, allowed * _stagger(index), max_bytes
                ),
                means=means if with_means else None,
            )
            for index, rows in enumerate(self._rows)
        ]
        decoder = Decoder[pb.Directions, Compact](
            lambda reply: codec.decode_compact(reply.correction, (None, problem.d))
        )
        replies = yield from run.ask_each(Round("coresets", steps, decoder=decoder), pb.Directions)
        for index, (step, reply) in enumerate(zip(steps, replies, strict=True)):
            correction = decoder(reply)
            if len(correction.values) != step.directions:
                raise CorruptError(f"server {run.servers[index]} sent a coreset of the wrong size")
            if len(self._rows[index].values):
                earlier, correction = aligned([self._rows[index], correction])
                total = correction.values + linalg.pad_rows(earlier.values, step.directions)
                correction = dataclasses.replace(correction, values=total)
            self._rows[index] = correction
            self._noises[index] = 1.001 * sum(reply.errors) * self._spectra[index].energy
        if with_means:
            self._mean_error = means.error
            self.means = combine_means(problem.layout, [reply.moments for reply in replies], means)
            self.mean_noise = math.sqrt(problem.n * problem.d) * means.error

    def _worth_sending(self, index: int, wish: Wish) -> int:
        """Beyond k, a direction is left out if k like it from every site fit well inside eps."""
        problem = self._problem
        harmless = 0.2 * problem.eps * self._tail / (problem.k * problem.s)
        energies = self._energies(index)[: wish.directions]
        needed = np.sum(energies[: problem.k] > NEGLIGIBLE * self._energy())
        return len(energies) if wish.exact else int(max(needed, np.sum(energies > harmless)))

    def _union(self) -> Union:
        parts = []
        for index, rows in enumerate(self._rows):
            unsent = self._energies(index)[len(rows.values) :]
            dropped = float(unsent.sum()) + self._spectra[index].rest
            parts.append(Part(rows, float(padded(unsent, 1)[0]), dropped, self._noises[index]))
        between = np.zeros((1, self._problem.d))
        if self.means is not None:
            offsets = (np.array(self.means.own) - self.means.whole) * self._problem.weights
            between = np.sqrt(self._problem.layout.counts)[:, None] * offsets
        return Union(parts, between, self._problem.k)

    def _energies(self, index: int) -> Array:
        spectrum = self._spectra[index]
        return np.asarray(np.square(np.array(spectrum.values, np.float64)) * spectrum.energy)

    def _energy(self) -> float:
        return sum(spectrum.energy for spectrum in self._spectra)

    def _least_tail(self) -> float:
        """Energy beyond rank k is superadditive, so the shares' tails add up to no more."""
        k, spectra = self._problem.k, self._spectra
        tails = (self._energies(i)[k:].sum() + spectrum.rest for i, spectrum in enumerate(spectra))
        return max(float(sum(tails)), NEGLIGIBLE * self._energy())
