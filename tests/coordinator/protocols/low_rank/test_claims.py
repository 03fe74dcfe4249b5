"""What a run says of itself where centring, scaling, cancellation or a budget is in the way."""

import dataclasses
import functools

import numpy as np
import pytest
import scipy.sparse as sp

from tests.support import seeds
from tests.support.clusters import dataset_of, run
from tests.support.matrices import with_spectrum
from tests.support.scales import PARTITIONS, Truth, assert_claims_hold, dealt, decaying
from thinwire import PCA, InputError, Shards
from thinwire.inputs.tables import as_table
from thinwire.runs.running import execute
from thinwire_common.v1.low_rank_pb2 import LowRankTask
from thinwire_common.wire import handshake

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
every_partition = pytest.mark.parametrize("partition", PARTITIONS)
open_and_masked = pytest.mark.parametrize("masked", [False, True])


def task(**settings):
    return LowRankTask(**{"centre": True, "k": 5, "eps": 0.01} | settings)


def normal(n=1200, d=100, seed=0):
    return decaying(np.random.default_rng(seed), n, d)


def split(matrix, partition):
    if partition == "sum":
        return dealt(np.random.default_rng(1), matrix, 3)
    return np.array_split(matrix, 3, axis=int(partition == "columns"))


def checked(pieces, partition, asked, masked=False, max_bytes=None, seed=0, **terms):
    """A result whose claims hold, and that has one note if it falls short."""
    with dataset_of(pieces, partition, **terms) as dataset:
        result = execute(dataset, asked, seed, max_bytes, masked=masked)
    arrays = [piece.toarray() if sp.issparse(piece) else piece for piece in pieces]
    assert_claims_hold(result, asked, Truth(arrays, partition, asked))
    assert len(shortfalls(result)) == (not is_reached(result))
    return result


def is_reached(result):
    return result.run.angle_reached is not False and result.run.eps_reached is not False


def shortfalls(result):
    return [note for note in result.run.notes if "not reached" in note]


def step_names(result):
    return [name for round_ in result.run.rounds for name in round_.name.split(" + ")]


@open_and_masked
@pytest.mark.parametrize("goal", [{"angle": 1}, {"eps": 0.001}, {"eps": 0}], ids=str)
@pytest.mark.parametrize("offset", [1.7e12, 1.7e15])
def test_an_offset_that_is_dealt_to_random_sites_is_no_tie(offset, goal, masked):
    matrix = normal()
    matrix[:, 0] += offset
    result = checked(split(matrix, "sum"), "sum", task(**goal), masked)
    assert not result.run.tied
    assert is_reached(result) or "shares, which nearly cancel" in shortfalls(result)[0]
    assert offset < 1e15 or not is_reached(result)


@pytest.mark.parametrize("offset", [1.7e12, 1.7e15])
def test_the_direct_route_adds_shares_up_without_losing_digits(offset):
    matrix, noise = normal(60, 10), offset * np.random.default_rng(1).standard_normal((60, 10))
    result = checked([noise, matrix + offset / 1e3, -noise], "sum", task(eps=0, angle=1e-3))
    assert result.run.protocol == "lanczos"
    assert is_reached(result)


@pytest.mark.parametrize("protocol", ["power", "kvw", "lanczos"])
def test_unrounded_runs_allow_for_the_size_of_the_shares(protocol):
    matrix, noise = normal(300, 250), 1e15 * np.random.default_rng(1).standard_normal((300, 250))
    asked = task(protocol=protocol, lossless=True, eps=0.1)
    result = checked([matrix + noise, -noise], "sum", asked)
    assert "shares, which nearly cancel" in shortfalls(result)[0]


@open_and_masked
@every_partition
@pytest.mark.parametrize("goal", [{"angle": 0.05}, {"eps": 0.001}], ids=str)
def test_the_last_digit_of_a_mean_is_taken_out(goal, partition, masked):
    matrix = normal(600, 60)
    offsets = 1e15 * np.random.default_rng(2).uniform(1, 2, 60) * matrix.std(axis=0)
    pieces = split(matrix + offsets, partition)
    if partition == "sum":  # the means cancel, so no sum shows them
        pieces = [matrix / 2 + offsets, matrix / 2 - offsets, 0 * matrix]
    result = checked(pieces, partition, task(**goal), masked)
    assert is_reached(result)
    assert partition == "sum" or np.allclose(result.arrays["mean"], offsets, rtol=1e-14, atol=0)


@pytest.mark.parametrize("protocol", ["fss", "tsqr", "lanczos", "power"])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, np.int64], ids=lambda f: f.__name__)
def test_every_protocol_and_kind_of_shard_is_centred_again(protocol, form):
    matrix = np.rint(3 * normal(600, 40))
    matrix[:, :20] += 8e15
    pieces = [form(piece) for piece in split(matrix, "rows")]
    result = checked(pieces, "rows", task(protocol=protocol, eps=0.001))
    assert "restart" in step_names(result)
    assert result.run.eps_reached


@open_and_masked
def test_a_huge_constant_column_is_no_component(masked):
    matrix = normal(700, 40)
    matrix[:, 7] = 1.7e18 / 3
    assert is_reached(checked(split(matrix, "rows"), "rows", task(angle=1), masked))


def test_older_servers_are_not_asked_to_centre_again(monkeypatch):
    monkeypatch.setattr(handshake, "REVISION", handshake.GRAM_AND_RESTARTS - 1)
    result = checked(split(normal(600, 12) + 1e15, "rows"), "rows", task(angle=1))
    assert "restart" not in step_names(result)
    assert "means are so large" in shortfalls(result)[0]


@open_and_masked
@every_partition
def test_a_constant_matrix_gives_zeros(partition, masked):
    matrix = np.full((701, 90), 0.1)
    pieces = [matrix / 3] * 3 if partition == "sum" else split(matrix, partition)
    with dataset_of(pieces, partition) as dataset:
        report = execute(dataset, task(angle=1), 0, masked=masked).run
    assert report.singular_values == [0] * 5
    assert (report.angle_reached, report.eps_reached) == (True, True)


@open_and_masked
@every_partition
@pytest.mark.parametrize("goal", [{"angle": 1}, {}], ids=str)
def test_zeros_beyond_the_rank_are_tied(goal, partition, masked):
    matrix = with_spectrum(np.random.default_rng(0), 500, 80, np.array([3.0, 1.0]))
    report = checked(split(matrix, partition), partition, task(**goal), masked).run
    assert report.eps_reached
    assert report.angle_reached is not False
    assert report.tied == [[2, 3, 4, 5]]


def _tenths_with_their_total(rng):
    tenths = rng.integers(-5, 6, (300, 3)) / 10
    return np.c_[tenths, tenths.sum(axis=1), tenths[:, 0] - tenths[:, 1]]


def _sines_with_phases(rng):
    return np.sin(np.pi / 100 * (np.arange(201) + rng.integers(200, size=(300, 1))))


@open_and_masked
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array], ids=lambda f: f.__name__)
@pytest.mark.parametrize("partition", ["rows", "columns"])
@pytest.mark.parametrize("make", [_tenths_with_their_total, _sines_with_phases])
def test_residues_of_rounding_do_not_hide_a_low_rank(make, partition, form, masked):
    matrix = make(np.random.default_rng(0))
    assert np.abs(matrix[matrix != 0]).min() < 1e-15
    pieces = [form(piece) for piece in split(matrix, partition)]
    assert is_reached(checked(pieces, partition, task(k=4, angle=1), masked))


def _huge_cell(matrix):
    matrix[3, 4] = 1e17


def _huge_row(matrix):
    matrix[3] = 1e17 * (1 + np.arange(80) / 80)


def _mostly_huge_columns(matrix):
    matrix[:, 8:] = 1e15 * np.outer(matrix[:, 8], np.ones(72))


def _mostly_huge_rows(matrix):
    matrix[3:] = 1e15 * np.outer(matrix[3:, 0], np.ones(80))


def _huge_cells_in_every_row_and_column(matrix):
    matrix[np.arange(500)[:, None] % 3 == np.arange(80) % 3] = 1e15


@pytest.mark.parametrize(
    ("partition", "masked", "distort"),
    [
        *(
            (partition, False, own)
            for partition in ("rows", "columns")
            for own in (_mostly_huge_rows, _huge_cells_in_every_row_and_column)
        ),
        *(("rows", False, own) for own in (_huge_cell, _huge_row, _mostly_huge_columns)),
        *(("sum", True, own) for own in (_huge_cell, _huge_row, _mostly_huge_columns)),
    ],
)
def test_what_has_drowned_is_not_taken_for_zero(partition, masked, distort):
    distort(matrix := normal(500, 80))
    result = checked(split(matrix, partition), partition, task(), masked)
    assert not result.run.tied
    assert "too small for double precision" in shortfalls(result)[0]


@functools.cache
def nearly_low_rank(n=2000, d=40):
    """Its tail is far below what estimates of the standard deviations leave by default."""
    rng = np.random.default_rng(0)
    signal = rng.standard_normal((n, 5)) * 2.0 ** np.arange(5) @ rng.standard_normal((5, d))
    return split((signal + 0.05 * rng.standard_normal((n, d))) * np.logspace(-4, 4, d), "sum")


@open_and_masked
@pytest.mark.parametrize("centre", [True, False])
def test_standard_deviations_of_a_sum_are_made_as_fine_as_eps_needs(centre, masked):
    result = checked(nearly_low_rank(), "sum", task(scale=True, centre=centre), masked)
    assert result.run.eps_reached
    assert any("every share was sent, rounded" in note for note in result.run.notes)


@pytest.mark.parametrize("seed", seeds(2))
def test_standard_deviations_of_a_sum_are_made_as_fine_as_close_variances_need(seed):
    """The errors of a sketch go together within each group of correlated columns."""
    rng = np.random.default_rng(seed)
    factors = rng.standard_normal((20_000, 3))
    matrix = np.repeat(factors, [10, 10, 10], axis=1) + 0.3 * rng.standard_normal((20_000, 30))
    asked = task(k=2, scale=True, angle=5)
    assert is_reached(checked(split(matrix, "sum"), "sum", asked, seed=seed))


def test_a_scale_that_must_stay_rough_is_named():
    pieces, asked = nearly_low_rank(), task(scale=True)
    budget = int(0.7 * run(pieces, "sum", asked).run.bytes.total)
    for terms, cause in (({"withholds_raw": True}, "withholds"), ({"max_bytes": budget}, "budget")):
        (note,) = shortfalls(checked(pieces, "sum", asked, **terms))
        assert "standard deviations" in note
        assert cause in note


def test_a_column_that_has_drowned_in_the_shares_is_not_passed_over():
    matrix, noise = normal(600, 12), np.zeros((600, 12))
    noise[:, 0] = 1e15 * np.random.default_rng(1).standard_normal(600)
    result = checked([matrix + noise, -noise], "sum", task(scale=True))
    assert "took it for constant" in shortfalls(result)[0]


@every_partition
def test_lanczos_with_rounding_stops_at_the_rank(partition):
    matrix = with_spectrum(np.random.default_rng(0), 240, 240, np.array([3.0, 1.0]))
    assert checked(split(matrix, partition), partition, task(protocol="lanczos")).run.eps_reached


@pytest.mark.parametrize("seed", seeds(4))
def test_a_flat_spectrum_is_not_taken_for_converged(seed):
    rng = np.random.default_rng(seed)
    values = np.sort(1 + 0.05 * rng.random(18))[::-1]
    pieces = split(with_spectrum(rng, 90, 200, values), "columns")
    checked(pieces, "columns", task(k=9, eps=0.0004, protocol="power"), seed=seed)
    assert checked(pieces, "columns", task(k=9, eps=0.0004), seed=seed).run.eps_reached


@pytest.mark.parametrize("seed", seeds(2))
def test_long_coresets_are_rounded_more_finely_where_more_directions_do_not_help(seed):
    matrix = with_spectrum(np.random.default_rng(0), 900, 200, 0.995 ** np.arange(200))
    result = checked(np.array_split(matrix, 4), "rows", task(eps=0.02, protocol="fss"), seed=seed)
    assert result.run.eps_reached


@functools.cache
def cells():
    matrix = with_spectrum(np.random.default_rng(0), 900, 600, np.arange(1, 601) ** -0.3)
    pieces = split(matrix, "rows")
    tables = [as_table(piece, "site", True) for piece in pieces]
    return [dataclasses.replace(table, is_scientific=True) for table in tables], pieces


def test_a_budget_keeps_the_default_angle_that_it_allows():
    tables, pieces = cells()
    result = run(tables, "rows", task(accuracy_is_open=True), max_bytes=10**9)
    assert (result.run.angle, result.run.angle_reached) == (1, True)
    assert Truth(pieces, "rows", task()).angles(result.arrays["components"]).max() <= 1


def test_a_budget_that_forbids_the_default_angle_says_so_and_still_buys_eps():
    tables, pieces = cells()
    budget = int(1.2 * run(tables, "rows", task()).run.bytes.total)
    result = run(tables, "rows", task(accuracy_is_open=True), max_bytes=budget)
    assert result.run.bytes.total <= budget
    assert Truth(pieces, "rows", task()).excess(result.arrays["components"]) <= 0.01
    assert shortfalls(result) == [
        "--angle 1 was not reached: the byte budget (--max-bytes) does not allow it"
    ]


@pytest.mark.parametrize(
    ("partition", "centre", "goal"),
    [("sum", True, {}), ("sum", True, {"angle": 1}), ("columns", False, {})],
)
def test_a_tight_budget_on_large_means_gives_no_meaningless_figure(partition, centre, goal):
    pieces, asked = split(normal() + 1e6, partition), task(centre=centre, **goal)
    truth, free = Truth(pieces, partition, asked), run(pieces, partition, asked).run.bytes.total
    answered = 0
    for part in (0.1, 0.2, 0.4, 0.7, 1.0, 1.5):
        try:
            result = checked(pieces, partition, asked, max_bytes=int(part * free))
        except InputError as error:
            assert "--max-bytes" in str(error)
            continue
        answered += 1
        scores = truth.matrix @ result.arrays["components"].T
        residual = np.sum((truth.matrix - scores @ result.arrays["components"]) ** 2)
        assert result.run.singular_values == pytest.approx(np.linalg.norm(scores, axis=0), rel=0.5)
        assert 0.4 < result.run.residual / residual < 2.5
    assert answered


def test_python_warns_of_a_shortfall_in_its_own_terms():
    shards = Shards(split(normal(), "sum"), "sum")
    with pytest.warns(UserWarning, match=r"angle=0.001 .*not reached: the byte budget \(max_bytes"):
        PCA(5, angle=0.001, max_bytes=100_000).fit(shards)


def test_a_few_ordinary_columns_beside_many_huge_ones_are_no_zeros():
    rng = np.random.default_rng(0)
    matrix = 1e14 * np.outer(rng.standard_normal(200), np.ones(600))
    matrix[:, :3] = rng.standard_normal((200, 3)) * [3, 2, 1]
    report = run(split(matrix, "rows"), "rows", task(k=3, angle=1)).run
    assert (report.angle_reached, report.tied) == (False, [])


def test_the_last_digit_of_a_mean_is_taken_out_of_small_values_too():
    rng = np.random.default_rng(0)
    matrix = 1e-10 * rng.standard_normal((600, 12)) @ (np.eye(12) + 0.4 * rng.random((12, 12)))
    matrix += 7e14 * rng.uniform(1, 2, 12) * matrix.std(axis=0)
    asked = task(k=3, angle=0.02, protocol="lobpcg")
    assert checked(split(matrix, "columns"), "columns", asked).run.angle_reached


def test_whole_numbers_that_doubles_cannot_hold_get_a_note():
    counts = np.rint(100 * normal(60, 6)).astype(np.int64)
    for offset, is_noted in ((2**52, False), (2**60, True)):
        notes = run(split(counts + offset, "rows"), "rows", task(k=2)).run.notes
        assert any("above 2^53" in note for note in notes) is is_noted


@pytest.mark.parametrize("seed", range(4))
def test_a_row_of_fill_values_in_a_masked_sum_leaves_no_zeros(seed):
    matrix = normal(600, 8)
    matrix[7] = 9.97e36
    report = checked(split(matrix, "sum"), "sum", task(k=4, angle=1), True, seed=seed).run
    assert (report.angle_reached, report.tied) == (False, [])
