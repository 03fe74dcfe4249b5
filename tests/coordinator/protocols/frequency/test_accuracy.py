import functools
import math

import numpy as np
import pytest

import thinwire
from tests.support import count_cases, seeds
from tests.support.clusters import dataset_of

EPS = 0.1


def assert_accurate(task, pieces, partition, truth, usual_seeds=2):
    """At most one seed in twenty may miss, so with a few seeds none may."""
    with dataset_of(pieces, partition) as dataset:
        results = [task(dataset, eps=EPS, random_state=seed) for seed in seeds(usual_seeds)]
    allowed = len(results) // 20
    assert sum(abs(result.estimate - truth) > EPS * truth for result in results) <= allowed
    assert sum(not r.interval[0] <= truth <= r.interval[1] for r in results) <= allowed
    assert all(r.interval[1] / r.interval[0] <= (1 + EPS) / (1 - EPS) + 1e-9 for r in results)
    return results


@pytest.mark.parametrize("kind", count_cases.KINDS)
@pytest.mark.parametrize(("servers", "power"), [(2, 2), (2, 4), (4, 3), (5, 4), (16, 2)])
def test_moments(kind, servers, power):
    counts = count_cases.counts_of(kind, servers, 5000, power)
    task = functools.partial(thinwire.moments, power=power)
    assert_accurate(task, counts[:, :, None], "sum", count_cases.moment(counts, power))


def test_the_fourth_moment_on_sixteen_servers():
    counts = count_cases.one_spread(16, 2000, 4)
    task = functools.partial(thinwire.moments, power=4)
    assert_accurate(task, counts[:, :, None], "sum", count_cases.moment(counts, 4), usual_seeds=1)


FUNCTIONS = {
    "power:0": lambda x: x > 0,
    "power:0.5": np.sqrt,
    "power:2.5": lambda x: x**2.5,
    "huber": lambda x: np.where(x < 1, x * x / 2, x - 0.5),
    "huber:40": lambda x: np.where(x < 40, x * x / 2, 40 * (x - 20)),
    "polynomial:5,0,0.001": lambda x: 5 * x + 0.001 * x**3,
    "xlog1p": lambda x: x * np.log1p(x),
    "binomial:3": lambda x: x * (x - 1) * (x - 2) / 6,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions(name):
    counts = count_cases.skewed(3, 3000)
    truth = FUNCTIONS[name](counts.sum(axis=0).astype(float)).sum()
    task = functools.partial(thinwire.moments, function=name)
    assert_accurate(task, counts[:, :, None], "sum", truth)


def test_a_binomial_counts_keys_too_small_to_count_at_any_one_site():
    counts = np.random.default_rng(0).integers(0, 2, (4, 3000))
    truth = sum(math.comb(total, 2) for total in counts.sum(axis=0))
    task = functools.partial(thinwire.moments, function="binomial:2")
    assert_accurate(task, counts[:, :, None], "sum", truth)


@pytest.mark.parametrize("name", ["power:2", "polynomial:1,1", "xlog1p"])
def test_the_refined_protocol(name):
    counts = count_cases.one_spread(16, 5000, 2)
    f = {"power:2": np.square, "polynomial:1,1": lambda x: x + x * x} | FUNCTIONS
    task = functools.partial(thinwire.moments, function=name, protocol="refined")
    truth = f[name](counts.sum(axis=0)).sum()
    for result in assert_accurate(task, counts[:, :, None], "sum", truth, usual_seeds=1):
        assert result.run_.screened_draws > 0
        assert "screen" in [round_.name for round_ in result.run_.rounds]


@pytest.mark.parametrize("name", list(count_cases.examples()))
def test_the_worked_examples(name):
    pieces, arguments, truth = count_cases.examples()[name]
    assert_accurate(functools.partial(thinwire.correlations, **arguments), pieces, "rows", truth)


def test_too_small_a_budget_misses_the_spread_key_and_says_so():
    counts = count_cases.one_spread(8, 5000, 4)
    truth = count_cases.moment(counts, 4)
    with dataset_of(counts[:, :, None], "sum") as dataset:
        results = [thinwire.moments(dataset, 4, max_bytes=7000, random_state=n) for n in range(5)]
    assert sum(abs(result.estimate / truth - 1) > EPS for result in results) >= 3
    for result in results:
        assert result.run_.bytes.total <= 7000
        assert not result.run_.eps_reached
        assert result.interval[0] <= truth <= result.interval[1]


def test_traffic_does_not_follow_the_number_of_keys():
    few, many = (
        thinwire.moments(list(count_cases.uniform(4, n)), 3).run_ for n in (20_000, 200_000)
    )
    assert many.bytes.total <= 1.5 * few.bytes.total
    assert many.shipping_bytes > 8 * few.shipping_bytes
    assert not many.shipping_is_cheaper
