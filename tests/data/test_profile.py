"""The estimate of what shipping a shard would cost."""

import numpy as np
import pytest
import scipy.sparse as sp
import zstandard

from benchmarks.shipping import dictionary_bytes
from benchmarks.slow_links.shipping import packed_bytes
from tests.support import genotypes
from thinwire import PCA, Shards
from thinwire_data.readers.load import read_table
from thinwire_data.readers.options import ReadOptions
from thinwire_data.shard import Shard
from thinwire_data.table import Table


def profile_of(matrix):
    return Shard(Table(matrix, "site")).profile


def scaled_calls(rng, n, d):
    """Three values a column, with chances of 1/4, 1/2 and 1/4: one and a half bits an entry."""
    return (rng.binomial(2, 0.5, (n, d)) - rng.random(d)) * rng.uniform(1, 2, d)


def scaled_counts(rng, n, d):
    return sp.csr_array(rng.poisson(rng.lognormal(-2.5, 1, d), (n, d)) * rng.uniform(1, 2, d))


def mixed(rng, n, d):
    """Every tenth column is of real numbers, and the others are indicators."""
    return np.where(np.arange(d) % 10, rng.random((n, d)) < 0.1, rng.normal(size=(n, d)))


KINDS = {
    "wide calls": lambda rng: scaled_calls(rng, 100, 4000).astype(np.float32),
    "tall calls": lambda rng: scaled_calls(rng, 60_000, 10),
    "sparse counts": lambda rng: scaled_counts(rng, 2000, 1500),
    "decimals": lambda rng: rng.normal(0, 3, (40_000, 10)).round(2),
    "single reals": lambda rng: rng.normal(size=(1000, 300)).astype(np.float32),
    "double reals": lambda rng: rng.normal(size=(1000, 300)),
    "mixed": lambda rng: mixed(rng, 600, 1000),
    "signals": lambda rng: rng.integers(-1, 2, (500, 800)).cumsum(axis=1),
    "slow series": lambda rng: np.repeat(rng.normal(size=(300, 40)), 100, axis=0),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_estimate_is_near_the_best_packing(kind):
    matrix = KINDS[kind](np.random.default_rng(0))
    best = min(packed_bytes(matrix), dictionary_bytes(matrix))
    assert best / 1.5 < profile_of(matrix).packed_bytes < 1.5 * best


@pytest.mark.parametrize("form", [np.asarray, np.float32, sp.csr_array, np.asfortranarray])
def test_few_distinct_values_cost_their_entropy_however_they_are_stored(form):
    matrix = form(scaled_calls(np.random.default_rng(0), 4000, 300))
    assert profile_of(matrix).packed_bytes == pytest.approx(4000 * 300 * 1.5 / 8, rel=0.08)


def test_a_bed_file_costs_the_entropy_of_its_calls(tmp_path):
    copies = np.random.default_rng(0).binomial(2, 0.5, (2000, 203))
    path = genotypes.write_bed(tmp_path / "a.bed", copies, genotypes.simulate()[1])
    shard = Shard(read_table(str(path), unprepared=True), unprepared=True)
    assert shard.profile.packed_bytes == pytest.approx(copies.size * 1.5 / 8, rel=0.02)


def test_a_shard_on_disk_has_the_estimate_that_it_has_in_memory(tmp_path):
    matrix = scaled_calls(np.random.default_rng(0), 5000, 200)
    np.save(tmp_path / "a.npy", matrix)
    on_disk = Shard(read_table(str(tmp_path / "a.npy"), ReadOptions(memory=4 << 20)))
    assert len([*on_disk.source.map_blocks(lambda *_: None)]) > 1
    assert on_disk.profile == profile_of(matrix)


@pytest.mark.parametrize("dtype", [bool, np.uint64, np.float16, np.longdouble, ">f8"])
@pytest.mark.parametrize("shape", [(1, 1), (1, 300_000), (300_000, 1)])
def test_any_shard_that_holds_something_has_a_size(shape, dtype):
    matrix = np.zeros(shape, dtype)
    matrix[0, 0] = 1
    profile = profile_of(matrix)
    assert 0 < profile.packed_bytes <= profile.bytes_by_rows


def test_the_width_of_a_sparse_shard_takes_no_memory():
    columns = np.arange(1000) << 22
    matrix = sp.csr_array((np.ones(1000), columns, np.arange(1001)), (1000, 2**32 - 1))
    assert 0 < profile_of(matrix).packed_bytes < 8 * 1000


def test_the_size_by_which_real_rows_are_forecast_takes_no_credit_for_dictionaries():
    matrix = scaled_calls(np.random.default_rng(0), 100, 4000).astype(np.float32)
    as_stored = len(zstandard.compress(matrix.tobytes()))
    assert profile_of(matrix).bytes_by_rows == pytest.approx(as_stored, rel=0.25)


@pytest.mark.filterwarnings("ignore:without TLS")
@pytest.mark.parametrize("masked", [False, True])
def test_a_run_reports_the_sum_of_its_sites_estimates(masked):
    shards = np.split(scaled_calls(np.random.default_rng(0), 900, 40), 3)
    run = PCA(2, masked=masked).fit(Shards(shards)).run_
    assert run.shipping_bytes == sum(profile_of(shard).packed_bytes for shard in shards)
