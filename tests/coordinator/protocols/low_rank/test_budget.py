"""Byte budgets, plans, estimates, and the paths that only large shards take."""

import functools

import numpy as np
import pytest

from tests.support import seeds
from tests.support.clusters import cluster_over, dataset_of, handlers_for, run
from tests.support.matrices import Oracle, spread, with_spectrum
from thinwire import InputError
from thinwire.runs.running import execute
from thinwire_common.v1.low_rank_pb2 import LowRankTask
from thinwire_coordinator.links.transport import InProcessTransport

K = 4
every_partition = pytest.mark.parametrize("partition", ["rows", "columns", "sum"])


@functools.cache
def data(n=6000, d=300):
    matrix = with_spectrum(np.random.default_rng(0), n, d, np.arange(1, d + 1) ** -0.6) + 0.002
    return matrix, Oracle(matrix, K, centre=True)


def task(**settings):
    return LowRankTask(**{"centre": True, "k": K, "eps": 0.01} | settings)


def names(result):
    return [name for round_ in result.run.rounds for name in round_.name.split(" + ")]


@every_partition
def test_a_budget_is_never_passed_and_buys_accuracy(partition):
    matrix, oracle = data()
    with dataset_of(spread(matrix, partition), partition) as dataset:
        free = execute(dataset, task()).run.bytes.total
        budgets = [int(free * fraction) for fraction in (0.7, 0.85, 1.5)]
        results = [execute(dataset, task(), 0, budget) for budget in budgets]
        with pytest.raises(InputError, match="--max-bytes"):
            execute(dataset, task(), 0, 900)
    ratios = [oracle.ratio(result.arrays["components"]) for result in results]
    for budget, result, ratio in zip(budgets, results, ratios, strict=True):
        assert result.run.bytes.total <= budget
        assert ratio <= 1.01 or result.run.eps_reached is False
    assert ratios[-1] <= 1.01
    assert ratios[-1] < ratios[0] < 1.3
    assert results[-1].run.eps_reached


def test_a_fixed_protocol_is_refused_a_budget_that_it_cannot_keep():
    with pytest.raises(InputError, match="cannot adapt"):
        run(spread(data()[0], "sum"), "sum", task(protocol="kvw"), max_bytes=20_000)


@every_partition
def test_the_plan_moves_no_sketch_and_is_near_the_meter(partition):
    with dataset_of(spread(data()[0], partition), partition) as dataset:
        plan = execute(dataset, task(eps=0.1, plan_only=True)).run
        assert plan.bytes.total < 1500
        for entry in (entry for entry in plan.plans if not entry["objection"]):
            metered = execute(dataset, task(eps=0.1, protocol=entry["protocol"])).run.bytes.total
            assert 0.5 < entry["bytes"] / metered < 2, entry


@pytest.mark.parametrize("partition", ["columns", "sum"])
def test_estimates_are_marked_and_lie_within_their_spread(partition):
    matrix, oracle = data()
    with dataset_of(spread(matrix, partition), partition) as dataset:
        results = [execute(dataset, task(), seed) for seed in range(4)]
    for result in results:
        report, components = result.run, result.arrays["components"]
        assert {"residual", "singular_values"} <= set(report.estimates)
        assert abs(report.residual - oracle.residual(components)) < 4 * report.residual_spread
        assert report.residual_spread < 0.06 * report.residual
        assert report.singular_values == pytest.approx(oracle.values[:K], rel=0.05)
        assert report.ratio_bound is None


@every_partition
@pytest.mark.parametrize("protocol", ["auto", "lanczos"])
def test_every_server_ends_up_holding_the_model(partition, protocol):
    handlers = handlers_for(spread(data(900, 200)[0], partition), keeper=(models := []).append)
    with cluster_over(map(InProcessTransport, handlers)) as cluster:
        result = execute(cluster.dataset("data", partition), task(scale=True, protocol=protocol))
    assert len(models) == len(handlers)
    for held in models:
        for name in ("components", "mean", "scale"):
            np.testing.assert_allclose(held.arrays[name], result.arrays[name], atol=1e-14)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("cancel", [0, 1e6])
def test_tall_shares_of_a_sum_are_presketched_unless_they_cancel(cancel, seed):
    """A last step that needs less noise than the presketch has may undo it too, but only later."""
    matrix, _ = data()
    result = run(spread(matrix, "sum", cancel=cancel), "sum", task(centre=False, eps=0.05), seed)
    opening = names(result)[: names(result).index("start")]
    assert "fold" in opening
    assert ("unfold" in opening) == bool(cancel)
    assert Oracle(matrix, K).ratio(result.arrays["components"]) <= 1.05


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("tail", [1e-1, 1e-3, 1e-9])
def test_a_randomized_survey_finds_heavy_rows_and_bounds_the_ratio(seed, tail):
    """Each heavy row has a direction of its own, which a presketch could merge with another."""
    matrix = np.zeros((3000, 300))
    matrix[:, 20:] = tail * np.random.default_rng(seed).standard_normal((3000, 280)) / 30
    matrix[np.arange(20), np.arange(20)] = np.linspace(5, 3, 20)
    result = run([matrix], "rows", task(centre=False, k=20, eps=0.5, protocol="fss"), seed)
    ratio = Oracle(matrix, 20).ratio(result.arrays["components"])
    assert ratio <= min(1.5, result.run.ratio_bound + 1e-6)


@pytest.mark.parametrize("partition", ["rows", "sum"])
def test_bytes_hardly_grow_with_the_rows(partition):
    rng = np.random.default_rng(0)
    mixing = with_spectrum(rng, 150, 150, np.arange(1, 151) ** -0.6)
    pieces = [spread(rng.standard_normal((n, 150)) @ mixing, partition) for n in (4000, 40_000)]
    small, large = (run(part, partition, task(eps=0.05)).run.bytes.total for part in pieces)
    assert large < 1.25 * small


@pytest.mark.parametrize(("partition", "least_cosine"), [("rows", 0.7), ("sum", 0.5)])
def test_a_weak_signal_is_found_although_eps_would_allow_anything(partition, least_cosine):
    """A random direction has a cosine of about 0.05.

    Under `sum` the signal is seen through a sketch whose length is set by eps, which asks for
    nothing here. The cosine then varies with the seed around 0.7, so 0.7 cannot be its bound.
    """
    spectrum = np.r_[2.2, np.ones(399)]
    matrix = with_spectrum(np.random.default_rng(0), 1200, 400, spectrum)
    signal = Oracle(matrix, 1).components[0]
    with dataset_of(spread(matrix, partition), partition) as dataset:
        results = [execute(dataset, task(centre=False, k=1, eps=0.05), seed) for seed in seeds(1)]
    cosines = [abs(result.arrays["components"][0] @ signal) for result in results]
    assert sum(cosine <= least_cosine for cosine in cosines) <= len(cosines) // 20, sorted(cosines)
