import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import thinwire
from benchmarks.selection_data import synthetic, synthetic_error
from tests.support import seeds
from tests.support.clusters import run
from thinwire import ColumnSubsetSelection, InputError, Shards
from thinwire_common.errors import RefusedError
from thinwire_common.v1.selection_pb2 import CssTask

NOISE = np.random.default_rng(0).normal(size=(12, 300))


def streamed(matrix, width, **params):
    model = ColumnSubsetSelection(**params)
    for start in range(0, matrix.shape[1], width):
        model.partial_fit(matrix[:, start : start + width])
    return model


@pytest.mark.parametrize("seed", seeds(2))
@pytest.mark.parametrize("method", ["greedy", "regular"])
@pytest.mark.parametrize("shuffle", [False, True])
def test_both_forms_find_the_best_subset_of_the_synthetic_matrix(seed, method, shuffle):
    order = np.random.default_rng(seed).permutation(406) if shuffle else np.arange(406)
    matrix, params = synthetic(6, 400)[:, order], {"method": method, "random_state": seed}
    shards = Shards(np.array_split(matrix, 5, axis=1), "columns")
    best = synthetic_error(np.arange(1, 7), 6, 400)
    for model in (
        ColumnSubsetSelection(6, **params).fit(shards),
        streamed(matrix, 50, n_components=6, **params),
    ):
        assert synthetic_error(order[model.columns_], 6, 400) == best
        np.testing.assert_array_equal(model.vectors_, matrix[:, model.columns_].T)


@pytest.mark.parametrize("seed", seeds(3))
def test_gross_outliers_mislead_p_2_and_not_p_1(seed):
    generator = np.random.default_rng(seed)
    matrix = generator.normal(size=(60, 3)) @ generator.normal(size=(3, 900))
    spoilt = generator.choice(900, 3, replace=False)
    matrix[[0, 1, 2], spoilt] = 2000
    shards = Shards(np.array_split(matrix, 3, axis=1), "columns")
    robust, plain = (ColumnSubsetSelection(3, p=p, random_state=seed).fit(shards) for p in (1, 2))
    assert not set(robust.columns_) & set(spoilt)
    assert set(plain.columns_) == set(spoilt)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_rows_are_the_same_problem_transposed(form):
    pieces, task = np.array_split(NOISE, 3, axis=1), CssTask(k=3, p=1.5, evaluate=True)
    columns = run([form(piece) for piece in pieces], "columns", task).run
    rows = run([piece.T for piece in pieces], "rows", task).run
    assert columns.columns == rows.rows
    assert columns.error == pytest.approx(rows.error)


def test_the_evaluated_error_is_one_more_round_and_true():
    pieces = np.array_split(NOISE, 3, axis=1)
    plain, measured = (run(pieces, "columns", CssTask(k=3, p=2, evaluate=e)).run for e in (0, 1))
    assert [r.name for r in plain.rounds] == ["open", "coresets", "keep"]
    assert [r.name for r in measured.rounds] == ["open", "coresets", "evaluate", "keep"]
    error = np.sqrt(np.linalg.lstsq(NOISE[:, measured.columns], NOISE)[1].sum())
    assert plain.error is None
    assert measured.error == pytest.approx(error)
    assert measured.relative_error == pytest.approx(error / np.linalg.norm(NOISE))


def test_bytes_follow_s_d_k_and_not_the_number_of_labelled_columns():
    def spent(s, d, n):
        values = np.random.default_rng(0).normal(size=(s, d, n))
        frames = [pd.DataFrame(own).add_prefix(f"site {i} ") for i, own in enumerate(values)]
        return run(frames, "columns", CssTask(k=4, p=1)).run.bytes.total

    base = spent(2, 60, 200)
    assert base < 1.1 * 8 * 2 * 60 * (2 * 4 + 32)
    assert spent(2, 60, 2000) == pytest.approx(base, rel=0.03)
    assert spent(4, 120, 200) == pytest.approx(4 * base, rel=0.05)


@pytest.mark.parametrize("blocks", [3, 8])
def test_streaming_memory_barely_grows(blocks):
    def peak(count):
        generator, model = np.random.default_rng(0), ColumnSubsetSelection(3)
        tracemalloc.start()
        for _ in range(count):
            model.partial_fit(generator.normal(size=(200, 100)))
        assert len(model.columns_) == 3
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(1)
    assert peak(10 * blocks) < 1.5 * peak(blocks)


def test_a_stream_does_not_depend_on_its_blocks_or_on_being_looked_at():
    matrix = np.random.default_rng(0).normal(size=(12, 1500))
    whole, model = (
        streamed(matrix, 1500, n_components=3),
        streamed(matrix[:, :7], 1, n_components=3),
    )
    assert max(model.columns_) < 7
    model = pickle.loads(pickle.dumps(model)).partial_fit(sp.csr_array(matrix[:, 7:]))
    np.testing.assert_array_equal(model.columns_, whole.columns_)
    assert model.run_.shape == [12, 1500]


@pytest.mark.parametrize("method", ["greedy", "regular"])
@pytest.mark.parametrize("rank", [0, 2])
def test_selection_beyond_the_rank_gives_distinct_indices(method, rank):
    matrix = NOISE[:, :rank] @ NOISE[:rank]
    model = ColumnSubsetSelection(3, method=method, evaluate=True).fit(matrix)
    assert len(set(model.columns_)) == 3
    assert model.relative_error_ < 1e-9


def test_indices_and_labels_pass_over_empty_sites_and_reordered_columns(tmp_path):
    first = pd.DataFrame({"x": [1.0, 2], "y": [0.0, 0]}, index=["a", "b"])
    last = pd.DataFrame({"y": [0.0, 9], "x": [1.0, 0]}, index=["c", "d"])
    ColumnSubsetSelection(2).fit(Shards([first, first[:0], last])).save(tmp_path / "m.npz")
    model = thinwire.load(tmp_path / "m.npz")
    assert (model.rows_[0], model.row_labels_[0], model.run_.sites[0]) == (3, "d", "site3")
    np.testing.assert_array_equal(model.vectors_[0], [0, 9])
    np.testing.assert_allclose(model.transform(last) @ model.vectors_, last[["x", "y"]], atol=1e-9)


def test_chosen_columns_are_found_by_name():
    frame = pd.DataFrame(NOISE).add_prefix("c")
    parts = [frame.iloc[:, :200], frame.iloc[:, 200:]]
    in_pieces = ColumnSubsetSelection(3).partial_fit(parts[0]).partial_fit(parts[1])
    for model in (ColumnSubsetSelection(3).fit(Shards(parts, "columns")), in_pieces):
        assert list(model.get_feature_names_out()) == [f"c{j}" for j in model.columns_]
        np.testing.assert_array_equal(
            model.transform(frame.iloc[:, ::-1]), NOISE[:, model.columns_]
        )


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"p": 0.5}, "from 1 to 2"),
        ({"p": float("nan")}, "from 1 to 2"),
        ({"method": "best"}, "greedy, regular"),
        ({"n_components": 301}, "has 300 columns"),
        ({"n_components": 5, "coreset_size": 4}, "cannot hold"),
        ({"partition": "sum"}, "'columns' or 'rows'"),
    ],
)
def test_bad_parameters_are_refused(params, message):
    with pytest.raises(InputError, match=message):
        ColumnSubsetSelection(**params).fit(NOISE)


def test_misuse_of_partial_fit_is_refused_and_loses_nothing():
    model = ColumnSubsetSelection(3).partial_fit(NOISE[:, :2])
    with pytest.raises(InputError, match="seen only 2"):
        _ = model.columns_
    for block, message in (
        (NOISE[:5], "expecting 12"),
        (NOISE * np.nan, "NaN"),
        (NOISE * 1e99, "large"),
    ):
        with pytest.raises(InputError, match=message):
            model.partial_fit(block)
    assert model.partial_fit(NOISE[:, 2:]).run_.shape == [12, 300]
    with pytest.raises(InputError, match="cannot continue"):
        model.fit(NOISE).partial_fit(NOISE)


def test_blocks_of_columns_are_matched_by_their_index():
    frame = pd.DataFrame(NOISE[:, :8]).add_prefix("c")
    model = ColumnSubsetSelection(8).partial_fit(frame.iloc[:, :4])
    for block in (frame.iloc[:, :4], frame.iloc[:, 4:].set_axis(range(12, 24))):
        with pytest.raises(InputError, match='partition="rows"'):
            model.partial_fit(block)
    model.partial_fit(frame.iloc[::-1, 4:])
    np.testing.assert_array_equal(model.vectors_, NOISE[:, model.columns_].T)


def test_the_partition_follows_the_shards_and_may_not_contradict_them():
    shards = Shards([NOISE[:5], NOISE[5:]])
    with pytest.raises(InputError, match="the data's partition is 'rows'"):
        ColumnSubsetSelection(3, partition="columns").fit(shards)
    with pytest.raises(AttributeError, match="chose rows, so it has rows_"):
        _ = ColumnSubsetSelection(3).fit(shards).columns_


def test_sums_and_sites_that_withhold_raw_data_refuse():
    with pytest.raises(InputError, match="columns or rows"):
        run([NOISE, NOISE], "sum", CssTask(k=2, p=1))
    with pytest.raises(RefusedError, match="some of its columns"):
        run([NOISE], "columns", CssTask(k=2, p=1), withholds_raw=True)
