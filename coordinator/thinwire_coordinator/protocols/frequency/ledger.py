"""The basic sampler of Kannan, Vempala and Woodruff, in rounds that `refined` shares.

Server t holds counts a_t and F = sum_i f(sum_t a_ti). Key i is drawn with probability B_i / B,
where B_i = sum_t f(a_ti), and looked up everywhere to give its gain rho_i = f(sum_t a_ti) / B_i.
Then B rho is unbiased for F. With rho <= c, O(c / eps^2) draws of s counts each suffice for convex
f, however many keys there are.

Unlike the paper, a batch draws only from the keys that earlier batches left unsettled, and the run
stops once its interval is narrow enough.
"""

import math
from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import CorruptError, InputError
from thinwire_common.methods.counts.count_functions import CountFunction, log_sum
from thinwire_common.numerics import hashing
from thinwire_common.v1 import frequency_pb2 as pb
from thinwire_common.wire import codec, key_sets
from thinwire_coordinator.protocols.frequency.interval import Batch
from thinwire_coordinator.protocols.rounds import Conversation, Run


@dataclass(frozen=True)
class Sample:
    keys: Array  # distinct and ascending
    repeats: Array
    drawn_by: dict[int, Array]  # for each server that drew, where its keys are among all


class Ledger:
    """A key whose total is known is settled: it is added up exactly, and never drawn again."""

    def __init__(
        self, run: Run, function: CountFunction, width: int, log_weights: list[float]
    ) -> None:
        self.run = run
        self.function = function
        self.log_gains = function.log_gains(len(run.servers))
        self.log_settled = -math.inf
        self.draws = 0
        self.keys_sent = 0
        self._width = width
        self._log_weights = _checked(log_weights)

    @property
    def log_rest(self) -> float:
        """The weight of the unsettled keys, at all servers together."""
        return float(log_sum(self._log_weights))

    def sample(self, draws: int) -> Conversation[Batch]:
        log_settled, log_rest = self.log_settled, self.log_rest
        drawn = yield from self.draw(draws)
        log_gains = yield from self.settle(drawn, np.ones(len(drawn.keys), bool))
        return Batch(log_settled, log_rest, log_gains, drawn.repeats, self.log_gains)

    def draw(self, draws: int) -> Conversation[Sample]:
        """Each draw picks a server by its unsettled weight, and the server a key by its own."""
        running = np.cumsum(np.exp(self._log_weights - self._log_weights.max()))
        marks = hashing.uniform(self.run.seed("servers", self.draws), np.arange(draws))[:, 0]
        quotas = np.bincount(np.searchsorted(running, marks * running[-1]), minlength=len(running))
        steps = {
            t: pb.DrawKeys(draws=int(quotas[t]), seed=self.run.seed("keys", self.draws, t))
            for t in np.flatnonzero(quotas).tolist()
        }
        sample = self._merge(quotas, (yield from self.run.ask_some("draw", steps, pb.DrawnKeys)))
        self.draws += draws
        self.keys_sent += len(sample.keys)
        return sample

    def peek(self, sample: Sample, wanted: Array) -> Conversation[Array]:
        """The counts that `wanted` marks, in a matrix of keys by servers; the rest are 0."""
        return self._look_up("screen", sample, wanted, settle=False)

    def settle(self, sample: Sample, chosen: Array) -> Conversation[Array]:
        """Look the chosen keys up everywhere. Returns the logarithm of each one's gain."""
        wanted = np.broadcast_to(chosen[:, None], (len(chosen), len(self.run.servers)))
        counts = (yield from self._look_up("look up", sample, wanted, settle=True))[chosen]
        log_values = self.function.log_values(counts.sum(axis=1))
        log_weights = log_sum(self.function.log_weights(counts))
        if np.isinf(log_weights).any():
            raise CorruptError("a server drew a key that it does not hold")
        self.log_settled = float(np.logaddexp(self.log_settled, log_sum(log_values)))
        log_gains, (least, most) = log_values - log_weights, self.log_gains
        if np.any((log_gains < least - 1e-6) | (log_gains > most + 1e-6)):
            raise InputError("on these counts the function does not keep to the slopes it declares")
        return np.asarray(log_gains.clip(least, most))

    def _merge(self, quotas: Array, replies: dict[int, pb.DrawnKeys]) -> Sample:
        own, repeats = [], []
        for server, reply in replies.items():
            own.append(key_sets.decode_keys(reply.keys, self._width))
            repeats.append(key_sets.decode_counts(reply.repeats, len(own[-1])))
            if repeats[-1].sum() != quotas[server] or not repeats[-1].all():
                raise CorruptError(f"server {self.run.servers[server]} miscounted its draws")
        keys, places = key_sets.distinct(np.concatenate(own))
        by_server = np.split(places, np.cumsum([len(keys) for keys in own])[:-1])
        totals = np.bincount(places, np.concatenate(repeats)).astype(np.int64)
        return Sample(keys, totals, dict(zip(replies, by_server, strict=True)))

    def _look_up(
        self, name: str, sample: Sample, wanted: Array, settle: bool
    ) -> Conversation[Array]:
        # A server with no weight left holds none of the keys.
        asked = np.flatnonzero(wanted.any(axis=0) & np.isfinite(self._log_weights)).tolist()
        requests = {t: _request(sample, t, wanted[:, t], settle) for t in asked}
        steps = {t: step for t, (step, _) in requests.items()}
        counts = np.zeros(wanted.shape)
        if asked:
            replies = yield from self.run.ask_some(name, steps, pb.KeyCounts)
            for server, reply in replies.items():
                order = requests[server][1]
                counts[order, server] = key_sets.decode_counts(reply.counts, len(order))
            self._log_weights[asked] = _checked([reply.log_weight for reply in replies.values()])
        return counts


def _request(
    sample: Sample, server: int, wanted: Array, settle: bool
) -> tuple[pb.LookUpKeys, Array]:
    """The step, and the order of its reply. A server is not sent the keys that it drew itself."""
    own = sample.drawn_by.get(server, np.empty(0, np.int64))
    others = wanted.copy()
    others[own] = False
    step = pb.LookUpKeys(keys=key_sets.encode_keys(sample.keys[others]), settle=settle)
    if wanted[own].any():
        step.drawn.CopyFrom(codec.encode(wanted[own]))
    return step, np.concatenate([own[wanted[own]], np.flatnonzero(others)])


def _checked(log_weights: list[float]) -> Array:
    if not all(weight < math.inf for weight in log_weights):
        raise CorruptError("a server's weight is not a number")
    return np.array(log_weights)
