"""Every protocol, on every partition that it supports, against a dense SVD."""

import functools

import numpy as np
import pytest

from tests.support import seeds
from tests.support.clusters import dataset_of
from tests.support.matrices import CATALOGUE, Oracle, spread
from thinwire.runs.running import execute
from thinwire_common.v1.low_rank_pb2 import LowRankTask
from thinwire_coordinator.protocols.low_rank.catalogue import protocols
from thinwire_coordinator.protocols.low_rank.interface import EVERY_PARTITION

EVERY = [(name, partition) for name, p in protocols().items() for partition in p.partitions]
ADAPTIVE = [("fss", "rows"), *((name, p) for name in ("auto", "power") for p in EVERY_PARTITION)]


@functools.cache
def prepared(name):
    case = CATALOGUE[name](np.random.default_rng(0))
    return case, Oracle(case.matrix, case.k, case.centre)


def results(name, partition, usual_seeds=1, **settings):
    case, _ = prepared(name)
    pieces = spread(case.matrix, partition, sparse=case.sparse, cancel=case.cancel)
    task = LowRankTask(centre=case.centre, k=case.k, **settings)
    with dataset_of(pieces, partition) as dataset:
        return [execute(dataset, task, seed) for seed in seeds(usual_seeds)]


def assert_conforms(name, partition, protocol, eps, usual_seeds=1, **settings):
    case, oracle = prepared(name)
    ratios = []
    for result in results(name, partition, usual_seeds, protocol=protocol, eps=eps, **settings):
        components, report = result.arrays["components"], result.run
        np.testing.assert_allclose(components @ components.T, np.eye(case.k), atol=1e-10)
        ratios.append(oracle.ratio(components))
        if partition == "rows":
            # Without coresets, only the sites' own tails bound the optimum; here they have none.
            unproved = name == "unlike_sites" and report.protocol not in ("fss", "tsqr")
            assert unproved or report.ratio_bound >= ratios[-1] - 1e-7
            residual = pytest.approx(oracle.residual(components), rel=1e-3, abs=oracle.floor)
            assert report.residual == residual
    misses = [ratio for ratio in ratios if ratio > 1 + max(eps, 1e-6)]
    assert len(misses) <= len(ratios) // 20, f"{len(misses)} of {len(ratios)} miss: {misses}"


@pytest.mark.parametrize(("protocol", "partition"), EVERY)
@pytest.mark.parametrize("name", CATALOGUE)
def test_ten_percent(name, protocol, partition):
    assert_conforms(name, partition, protocol, 0.1)


@pytest.mark.parametrize(("protocol", "partition"), ADAPTIVE)
@pytest.mark.parametrize("name", CATALOGUE)
def test_one_percent(name, protocol, partition):
    assert_conforms(name, partition, protocol, 0.01, usual_seeds=2)


@pytest.mark.parametrize(("protocol", "partition"), EVERY)
@pytest.mark.parametrize("name", ["exact_low_rank", "sparse_counts", "tiny_tail"])
def test_without_rounding(name, protocol, partition):
    assert_conforms(name, partition, protocol, 0.1, lossless=True)


@pytest.mark.parametrize(
    ("protocol", "partition"), [("lanczos", "rows"), *(("auto", p) for p in EVERY_PARTITION)]
)
@pytest.mark.parametrize("name", CATALOGUE)
def test_working_precision(name, protocol, partition, monkeypatch):
    monkeypatch.setattr("tests.support.SEEDS", 0)  # no seed changes the answer here
    case, oracle = prepared(name)
    (result,) = results(name, partition, protocol=protocol, eps=0)
    noise = 1e-15 * np.linalg.norm(case.matrix) * max(case.cancel, 10)
    np.testing.assert_allclose(
        result.arrays["singular_values"], oracle.values[: case.k], rtol=1e-8, atol=noise
    )
    assert oracle.ratio(result.arrays["components"]) <= 1 + 1e-6


@pytest.mark.parametrize("name", CATALOGUE)
def test_certify_proves_eps(name):
    _, oracle = prepared(name)
    for result in results(name, "rows", protocol="fss", eps=0.01, certify=True):
        assert oracle.ratio(result.arrays["components"]) - 1e-7 <= result.run.ratio_bound <= 1.01


@pytest.mark.parametrize("protocol", ["kvw", "adaptive-compress", "bwz", "power"])
def test_an_undersized_sketch_misses(protocol):
    _, oracle = prepared("spikes_in_noise")
    for result in results("spikes_in_noise", "sum", protocol=protocol, eps=0.1, sketch_size=6):
        assert oracle.ratio(result.arrays["components"]) > 1.1
        assert not result.run.eps_reached
