"""The interval on draws whose mean is known, where settling keys cannot come to its aid."""

import math

import numpy as np
import pytest
from scipy import stats

from thinwire_common.methods.counts.count_functions import resolve
from thinwire_coordinator.protocols.frequency.interval import Batch, Evidence
from thinwire_coordinator.protocols.frequency.refined import group_sizes

RANGE = (0.0, math.log(64))


def stop_when_sure(rng, gains, chances, eps, confidence):
    batches = []
    while True:
        repeats = rng.multinomial(40 * 2 ** len(batches), chances)
        drawn = repeats > 0
        batches.append(Batch(-math.inf, 0.0, np.log(gains)[drawn], repeats[drawn], RANGE))
        evidence = Evidence(batches, -math.inf, 0.0, RANGE, eps, confidence)
        if evidence.is_enough():
            return math.exp(evidence.log_estimate()), np.exp(evidence.log_interval())


@pytest.mark.parametrize("confidence", [0.6, 0.95])
@pytest.mark.parametrize(
    ("gains", "chances"),
    [([1, 64], [0.997, 0.003]), ([1, 64], [0.5, 0.5]), ([1, 20, 60], [0.1, 0.1, 0.8])],
)
def test_it_covers_as_often_as_it_claims_under_early_stopping(gains, chances, confidence):
    rng, truth = np.random.default_rng(0), np.dot(gains, chances)
    runs = [stop_when_sure(rng, gains, chances, 0.1, confidence) for _ in range(100)]
    assert np.mean([low <= truth <= high for _, (low, high) in runs]) >= confidence
    assert np.mean([abs(estimate / truth - 1) <= 0.1 for estimate, _ in runs]) >= confidence


def test_more_confidence_widens_it():
    batch = Batch(-math.inf, 0.0, np.log([1, 64]), np.array([500, 500]), RANGE)
    narrow, wide = (
        Evidence([batch], -math.inf, 0.0, RANGE, 0.1, confidence).log_interval()
        for confidence in (0.8, 0.999)
    )
    assert wide[0] < narrow[0] < math.log(32.5) < narrow[1] < wide[1]


def test_equal_draws_are_not_taken_for_certainty():
    batch = Batch(-math.inf, 0.0, np.zeros(1), np.array([200]), RANGE)
    evidence = Evidence([batch], -math.inf, 0.0, RANGE, 0.1, 0.95)
    assert not evidence.is_enough()
    # With one draw in 100 at the top of the range, 200 draws would show none 13% of the time.
    assert math.exp(evidence.log_interval()[1]) > 0.99 + 0.64


@pytest.mark.parametrize("power", [2, 3, 4])
@pytest.mark.parametrize("holders", [40, 100, 200])
def test_a_screening_group_rarely_misses_a_key_that_passes(power, holders):
    servers, miss = 256, 0.02
    u = (holders / servers) ** (power - 1)  # the highest threshold that the key passes
    group = int(min(group_sizes(np.array(u), servers, power, miss), servers))
    too_few = math.ceil(group * holders / servers / 2) - 1
    assert stats.hypergeom.cdf(too_few, servers, holders, group) <= miss


@pytest.mark.parametrize(
    "name",
    ["power:0", "power:0.5", "power:3", "huber:2", "polynomial:1,0,2", "xlog1p", "binomial:3"],
)
@pytest.mark.parametrize("servers", [1, 2, 7])
def test_gains_keep_to_their_stated_range(name, servers):
    rng, function = np.random.default_rng(0), resolve(name)
    counts = np.exp(rng.normal(0, 5, (2000, 1)) + rng.normal(0, 0.5, (2000, servers)))
    counts[:, 1:] *= rng.random((2000, servers - 1)) < 0.7
    weights = np.logaddexp.reduce(function.log_weights(counts), axis=1)
    gains = function.log_values(counts.sum(axis=1)) - weights
    least, most = function.log_gains(servers)
    assert np.all((least - 1e-9 <= gains) & (gains <= most + 1e-9))
