"""The refined protocol of Kannan, Vempala and Woodruff, for moments and for Lipschitz functions.

L is the steepest slope of ln f against ln x (for a moment, the power), and c = s^(L-1). After
s^(L-2) / eps^2 exact draws, a mean gain of s or more means that few draws remain, and they stay
exact. Otherwise each draw gets a threshold u c, with u uniform, and scores c if its gain rho passes
it. That has mean rho, and most draws can be dismissed on the word of a few servers:

A key that passes is spread widely. Its gain under f is at most its gain under x^L, so by the power
mean inequality its count x at a random server has E[x]^2 / E[x^2] >= q = u^(2/L), times s^(1-2/L)
if L < 2. The mean of m servers then falls below E[x] / 2 with probability at most
exp(-m KL(q/2, q)), by Hoeffding's bound for variables with one limit and a known variance. So a key
is looked up everywhere only if twice its estimated total could pass.

Unlike the paper, one group of servers stands for a median of groups, the chance of a miss is
charged to the interval, and a draw whose threshold is too low to screen scores its mean over all
such thresholds.
"""

import math

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.methods.counts.count_functions import log_sum
from thinwire_common.numerics import hashing
from thinwire_coordinator.protocols.frequency.interval import Batch
from thinwire_coordinator.protocols.frequency.ledger import Ledger, Sample
from thinwire_coordinator.protocols.rounds import Conversation

# The fraction of eps that is spent on keys wrongly dismissed.
_MISSED_FRACTION = 0.2
_THRESHOLDS = np.linspace(0, 1, 1025)[1:-1]


def should_screen(ledger: Ledger, latest: Batch, eps: float) -> bool:
    servers, slope = len(ledger.run.servers), ledger.function.slopes[1]
    exact_draws_done = math.log(ledger.draws * eps**2) >= (slope - 2) * math.log(servers)
    return (
        exact_draws_done
        and latest.log_mean_gain < math.log(servers)
        and _lowest_screened(ledger, eps) < 1
    )


def sample(ledger: Ledger, draws: int, eps: float) -> Conversation[Batch]:
    log_settled, log_rest, log_most = ledger.log_settled, ledger.log_rest, ledger.log_gains[1]
    drawn = yield from ledger.draw(draws)
    owners = np.repeat(np.arange(len(drawn.keys)), drawn.repeats)
    u = hashing.uniform(ledger.run.seed("thresholds", ledger.draws), np.arange(draws))[:, 0]
    lowest = _lowest_screened(ledger, eps)
    # A key that was drawn twice is simply looked up, so that no two draws share a screening.
    screened = (u > lowest) & (drawn.repeats[owners] == 1)
    chosen = np.ones(len(drawn.keys), bool)
    chosen[owners[screened]] = yield from _screen(ledger, drawn, owners[screened], u[screened], eps)
    log_gains = np.full(len(drawn.keys), -np.inf)
    log_gains[chosen] = yield from ledger.settle(drawn, chosen)
    passes = log_gains[owners] >= np.log(u) + log_most
    averaged = np.minimum(log_gains[owners] - math.log(lowest), log_most)
    scores = np.where(u > lowest, np.where(passes, log_most, -np.inf), averaged)
    scores, repeats = np.unique(scores, return_counts=True)
    return Batch(
        log_settled, log_rest, scores, repeats, (-math.inf, log_most), _MISSED_FRACTION * eps
    )


def group_sizes(u: Array, servers: int, slope: float, miss: float) -> Array:
    """How many random servers show half of a passing key's total, but for a chance of `miss`."""
    q = u ** (2 / slope) * min(1, servers ** (1 - 2 / slope))
    divergence = (1 - q / 2) * np.log((1 - q / 2) / (1 - q)) - q / 2 * math.log(2)
    return np.asarray(np.ceil(-math.log(miss) / divergence))


def _lowest_screened(ledger: Ledger, eps: float) -> float:
    """Below this threshold, a group would be more than half of the servers."""
    servers, slope = len(ledger.run.servers), ledger.function.slopes[1]
    if slope <= 1:
        return 1.0
    sizes = group_sizes(_THRESHOLDS, servers, slope, _MISSED_FRACTION * eps)
    return float(_THRESHOLDS[sizes <= servers / 2].min(initial=1))


def _screen(
    ledger: Ledger, drawn: Sample, keys: Array, u: Array, eps: float
) -> Conversation[Array]:
    """Whether each of these keys could pass its threshold."""
    servers, function = len(ledger.run.servers), ledger.function
    sizes = group_sizes(u, servers, function.slopes[1], _MISSED_FRACTION * eps)
    shuffled = hashing.words(ledger.run.seed("groups", ledger.draws), keys, servers)
    wanted = np.zeros((len(drawn.keys), servers), bool)
    wanted[keys] = np.argsort(shuffled, axis=1, kind="stable") < sizes[:, None]
    seen = (yield from ledger.peek(drawn, wanted))[keys]
    log_hoped = function.log_values(2 * servers * seen.sum(axis=1) / sizes)
    log_needed = np.log(u) + ledger.log_gains[1] + log_sum(function.log_weights(seen))
    return np.asarray(np.isfinite(log_hoped) & (log_hoped >= log_needed))
