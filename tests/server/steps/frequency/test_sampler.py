"""A server's side: weights, draws and look-ups against the explicit vector."""

import itertools
import tracemalloc
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from tests.support import count_cases
from thinwire_common.errors import CorruptError, InputError, RefusedError
from thinwire_common.methods.counts.count_functions import resolve
from thinwire_common.methods.counts.tuple_rules import COMBINERS
from thinwire_common.v1 import frequency_pb2 as pb
from thinwire_common.wire import key_sets
from thinwire_data.shard import Shard
from thinwire_data.table import Table
from thinwire_server.session import Session, Site
from thinwire_server.steps import frequency as steps
from thinwire_server.steps.frequency import tuples
from thinwire_server.steps.frequency.sampler import Sampler
from thinwire_server.steps.frequency.vector import VectorCounts


def session_of(matrix, **terms):
    session = Session(Site({"data": Shard(Table(matrix, "site"))}, **terms), run=1)
    session.dataset_name = "data"
    return session


def tuple_sampler(matrix, k, combine="product"):
    rule = pb.TupleRule(size=k, combine=combine)
    return Sampler(tuples.TupleCounts(session_of(matrix), rule), resolve("power:2"))


@dataclass
class OddBlocks:
    """Blocks that straddle the sampler's pieces, as a file's do."""

    matrix: np.ndarray
    shape = property(lambda self: self.matrix.shape)
    dtype = property(lambda self: self.matrix.dtype)

    def map_blocks(self, work):
        return (work(self.matrix[n : n + 301], n) for n in range(0, len(self.matrix), 301))


def assert_follows(sampler, keys, counts, power):
    """Draws follow the weights, both before and after some keys are settled."""
    weights = counts.astype(float) ** power
    index = {tuple(key): n for n, key in enumerate(keys.tolist())}
    np.testing.assert_allclose(sampler.look_up(keys, settle=False), counts)
    for seed in range(2):
        assert np.exp(sampler.log_weight()) == pytest.approx(weights.sum(), rel=1e-11)
        drawn, repeats = sampler.draw(50_000, seed)
        seen = np.zeros(len(keys))
        seen[[index[tuple(key)] for key in drawn.tolist()]] = repeats
        assert seen.sum() == 50_000 and not seen[weights == 0].any()
        expected = 50_000 * weights / weights.sum()
        common = expected >= 5
        surprise = ((seen - expected)[common] ** 2 / expected[common]).sum()
        assert stats.chi2.sf(surprise, common.sum()) > 1e-5
        settled = np.argsort(-weights)[: 1 + np.count_nonzero(weights) // 3]
        sampler.look_up(keys[settled], settle=True)
        weights[settled] = 0


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, OddBlocks])
@pytest.mark.parametrize("power", [1.5, 3])
def test_a_vector(form, power):
    counts = np.random.default_rng(0).integers(0, 6, 1500)
    counts[256:700] = 0
    sampler = Sampler(VectorCounts(session_of(form(counts[:, None]))), resolve(f"power:{power}"))
    assert_follows(sampler, np.arange(1500)[:, None], counts, power)


@pytest.mark.parametrize("combine", COMBINERS)
@pytest.mark.parametrize(("k", "batch"), [(1, 16), (2, 1 << 15), (3, 16), (4, 100)])
def test_tuples(combine, k, batch, monkeypatch):
    monkeypatch.setattr(tuples, "_BATCH", batch)
    rng = np.random.default_rng(k)
    matrix = rng.uniform(0.5, 2, (20, 9)) * (rng.random((20, 9)) < 0.5)
    matrix[:, 4] = matrix[7] = 0
    keys = np.array(list(itertools.combinations(range(9), k)))
    counts = count_cases.tuple_counts([matrix], k, combine)
    assert_follows(tuple_sampler(sp.csr_array(matrix), k, combine), keys, counts, 2)


def test_settling_a_giant_leaves_the_dwarfs_their_weight():
    counts = np.array([1e30, 1, 2])[:, None]
    sampler = Sampler(VectorCounts(session_of(counts)), resolve("power:3"))
    sampler.look_up(np.array([[0]]), settle=True)
    assert np.exp(sampler.log_weight()) == pytest.approx(9)


def test_memory_follows_the_input_and_not_the_tuples():
    def peak(columns):
        matrix = np.ones((2, columns))
        tracemalloc.start()
        tuple_sampler(matrix, 3).draw(100, seed=0)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(160) < 2 * peak(80)  # eight times the tuples


def test_a_site_that_withholds_refuses_each_step_that_would_reveal():
    session = session_of(np.ones((5, 1)), withholds_raw=True)
    weigh = pb.WeighCounts(function="power:2", signature=resolve("power:2").signature())
    assert steps.weigh_counts(session, weigh).log_weight == pytest.approx(np.log(5))
    with pytest.raises(RefusedError):
        steps.draw_keys(session, pb.DrawKeys(draws=1))
    with pytest.raises(RefusedError):
        steps.look_up_keys(session, pb.LookUpKeys(keys=key_sets.encode_keys(np.array([[0]]))))


def test_a_server_with_another_function_of_the_name_refuses():
    step = pb.WeighCounts(function="huber:2", signature=resolve("huber:3").signature())
    with pytest.raises(InputError, match="not the same here"):
        steps.weigh_counts(session_of(np.ones((5, 1))), step)


@given(st.lists(st.tuples(st.integers(0, 2**32), st.integers(0, 3))))
def test_positions_survive_the_wire(pairs):
    keys, places = key_sets.distinct(np.array(pairs, np.int64).reshape(-1, 2))
    assert list(map(tuple, keys.tolist())) == sorted(set(pairs))
    assert list(map(tuple, keys[places].tolist())) == pairs
    np.testing.assert_array_equal(key_sets.decode_keys(key_sets.encode_keys(keys), 2), keys)


@given(st.lists(st.text('ab é"\0\n𝄞', max_size=3)))
def test_texts_survive_the_wire(texts):
    keys, _ = key_sets.distinct(np.array(texts, object))
    message = key_sets.encode_keys(keys)
    assert key_sets.decode_keys(message, key_sets.TEXT).tolist() == sorted(set(texts))
    with pytest.raises(CorruptError):
        key_sets.decode_keys(message, 1)


@given(st.lists(st.floats(0, 1e60) | st.integers(0, 1000)))
def test_counts_survive_the_wire(counts):
    counts = np.array(counts, float)
    message = key_sets.encode_counts(counts)
    np.testing.assert_array_equal(key_sets.decode_counts(message, len(counts)), counts)
