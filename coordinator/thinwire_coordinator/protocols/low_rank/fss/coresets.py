"""Fetches the servers' coresets, and later only what must be added to them."""

import dataclasses
import math

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import CorruptError
from thinwire_common.numerics import linalg
from thinwire_common.numerics.compact import Compact, aligned
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.low_rank.fss import error_budget
from thinwire_coordinator.protocols.low_rank.fss.precision import (
    Precision,
    coreset_roundings,
    surveyed_directions,
)
from thinwire_coordinator.protocols.low_rank.fss.union import Part, Union
from thinwire_coordinator.protocols.low_rank.problem import NEGLIGIBLE, Problem, padded
from thinwire_coordinator.protocols.rounds import Conversation, Decoder, Round
from thinwire_coordinator.protocols.setup.standardise import Means, combine_means

_PASSES = 2  # over the data, in a first survey; a later one makes one more
# A later survey is exact if d is at most this many times its directions, as sampling saves little.
_EXACT_WIDTH = 8
# Rounding is tied to an estimate of the tail, and redone if that proves too high by this factor.
_TAIL_SLACK = 1.25
# Until the union shows otherwise, the tail is taken to be at least this fraction of the energy.
_HOPED_TAIL = 1e-3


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

    def fetch(self, precision: Precision, max_bytes: float) -> Conversation[Union]:
        if precision.directions > self.on_hand:
            yield from self._survey(precision)
        while True:
            before = self._problem.run.spent
            yield from self._top_up(precision, max_bytes)
            union = self._union()
            max_bytes -= self._problem.run.spent - before
            least = self._least_tail()
            fine_enough = self._tail <= max(_TAIL_SLACK * union.tail, least)
            if fine_enough or max_bytes < self._problem.run.spent - before:
                return union
            # An estimate far below the rounding noise says only that the tail is small.
            self._tail = max(union.tail if union.tail > union.noise else 0, least)

    def _survey(self, precision: Precision) -> Conversation[None]:
        problem, run = self._problem, self._problem.run
        self._surveyed = precision.surveyed or surveyed_directions(precision.directions)
        step = pb.Survey(
            rank=problem.k,
            directions=self._surveyed,
            passes=_PASSES + bool(self._spectra),
            fold_rows=0 if self._spectra else min(math.ceil(2 * problem.k / problem.eps), 1 << 30),
            exact=precision.exact
            or bool(self._spectra and problem.d <= _EXACT_WIDTH * self._surveyed),
            seed=run.seed("survey", self._surveyed),
        )
        earlier = self._spectra
        self._spectra = yield from run.ask("survey", step, pb.Spectrum)
        for index, spectrum in enumerate(earlier):
            if not spectrum.is_exact:  # new directions replace the old
                self._rows[index] = self._nothing
        if not earlier:
            self._tail = max(self._least_tail(), _HOPED_TAIL * self._energy())

    def _top_up(self, precision: Precision, max_bytes: float) -> Conversation[None]:
        problem, run = self._problem, self._problem.run
        means = problem.mean_rounding(self._tail)
        with_means = problem.task.centre and means.error < self._mean_error / 2
        if with_means:
            max_bytes -= problem.s * problem.d * _mean_bytes(means)
        weakest = max(padded(self._energies(i), problem.k)[-1] for i in range(problem.s))
        roundings = coreset_roundings(
            problem, precision.up, self._tail, weakest, self._energy(), max_bytes
        )
        steps = [
            pb.Coreset(
                directions=max(self._worth_sending(index, precision), len(rows.values)),
                rounding=roundings[index],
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

    def _worth_sending(self, index: int, precision: Precision) -> int:
        """Beyond k, a direction is left out if k like it from every site fit well inside eps."""
        problem = self._problem
        harmless = error_budget.TOO_WEAK * problem.eps * self._tail / (problem.k * problem.s)
        energies = self._energies(index)[: precision.directions]
        needed = np.sum(energies[: problem.k] > NEGLIGIBLE * self._energy())
        return len(energies) if precision.exact else int(max(needed, np.sum(energies > harmless)))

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
