"""Every declared statistic against NumPy, and every field of its declaration at a running site."""

import contextlib
import dataclasses
import inspect
import json

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

from tests.sums.cases import CASES, COPIES, GAPS, LOW_RANK, NAMES, SCALING, TARGET, VARIANTS, X
from tests.support.clusters import handlers_for
from tests.support.genotypes import write_bed
from tests.support.masks import WHOLE_NUMBERS, Line, converse, guarded_handlers, keyed_lines
from thinwire import PCA, Shards
from thinwire.inputs.tables import as_table
from thinwire_common.errors import InputError, InternalError, PeerError, RefusedError
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.v1.masks_pb2 import ColumnSums, Masking, TermForm
from thinwire_common.v1.matrix_pb2 import Rounding
from thinwire_common.v1.selection_pb2 import SumClusters
from thinwire_common.wire import codec, handshake
from thinwire_common.wire.masks.wide import FixedPoint
from thinwire_coordinator.protocols import pooling, sums
from thinwire_coordinator.protocols.batches import side_by_side
from thinwire_data.readers.load import read
from thinwire_data.readers.options import ReadOptions
from thinwire_data.sources.disk import FileBlocks
from thinwire_data.sums import arguments, declaration
from thinwire_data.sums.declaration import Count, declared
from thinwire_server.audit import AuditLog
from thinwire_server.handler import Handler
from thinwire_server.steps.tasks import all_tasks

PARTITIONS = ("rows", "columns", "sum")
each_statistic = pytest.mark.parametrize("name", sorted(declared()))
each_partition = pytest.mark.parametrize("partition", PARTITIONS)
open_and_masked = pytest.mark.parametrize("masked", [False, True], ids=["open", "masked"])


def stored(values, storage, path):
    if storage == "disk":
        np.save(path := path.with_suffix(".npy"), values)
        table = read(str(path), ReadOptions(memory=800), unprepared=True)
        assert isinstance(table.matrix, FileBlocks)
        return table
    forms = {"dense": np.asarray, "sparse": sp.csr_array, "dask": lambda x: da.from_array(x, 17)}
    return as_table(forms[storage](values), path.name, False)


def table_of(case, values, rows, columns, path, storage="dense"):
    if case.of_genotypes:
        bed = write_bed(
            path.with_suffix(".bed"), COPIES[rows, columns], VARIANTS[columns], rows.start or 0
        )
        return read(str(bed), unprepared=True)
    table, target = stored(values[rows, columns], storage, path), list(map(str, TARGET[rows]))
    return dataclasses.replace(table, columns=NAMES[columns], target=target)


def dealt(case, partition, folder, storage="dense"):
    """The sites' tables, and their shares."""
    every = slice(None)
    owners = np.random.default_rng(1).integers(3, size=X.shape)
    parts = {
        "rows": [(X, slice(*ends), every) for ends in [(0, 20), (20, 50), (50, 90)]],
        "columns": [(X, every, slice(start, start + 2)) for start in (0, 2, 4)],
        "sum": [(X * (owners == site), every, every) for site in range(3)],
    }[partition]
    tables = [table_of(case, *part, folder / f"site{n}", storage) for n, part in enumerate(parts)]
    return tables, [values[rows, columns] for values, rows, columns in parts]


def asking(name, precision=None):
    def protocol(run, _):
        case = CASES[name]
        if "allele_counts" in run.prepared.arrays:  # laying out has asked, and then scaled them
            return [run.prepared.arrays["allele_counts"]]
        if case.after:
            yield from pooling.totals(run, *case.after)
        return [x.values for x in (yield from pooling.totals(run, name, case.arguments, precision))]

    return protocol


def step_of(name, given=None):
    return arguments.to_step(declared()[name], CASES[name].arguments if given is None else given)


def send(line, name, is_masked=False):
    def send_one(name, given=None):
        forms = [*WHOLE_NUMBERS.forms] * len(CASES[name].outputs.split(","))
        return line.send(step_of(name, given), Masking(forms=forms) if is_masked else None)

    if CASES[name].after:
        send_one(*CASES[name].after)
    return send_one(name)


def opened(table, audit=None, **terms):
    line = Line(Handler(handlers_for([table], **terms)[0].site, audit))
    line.send(pb.Open(dataset="data"))
    return line


def whole(name, folder, values=X, rows=slice(None)):
    return table_of(CASES[name], values, rows, slice(None), folder / "site")


def refused_unless(is_allowed, error, complaint):
    return contextlib.nullcontext() if is_allowed else pytest.raises(error, match=complaint)


def assert_right(name, found, shares):
    case = CASES[name]
    for values, wanted in zip(found, case.answer(shares if case.of_shares else X), strict=True):
        np.testing.assert_allclose(values, np.atleast_2d(wanted), rtol=1e-11, atol=1e-11)


def test_every_statistic_has_a_case():
    assert set(CASES) == set(declared())


def test_no_field_of_a_declaration_has_a_default():
    fields = inspect.signature(declaration.statistic).parameters.values()
    assert all(field.default is field.empty for field in fields)


@pytest.mark.parametrize("storage", ["dense", "sparse", "disk", "dask"])
@open_and_masked
@each_partition
@each_statistic
def test_it_equals_numpy_or_is_refused_by_name(name, partition, masked, storage, tmp_path):
    case = CASES[name]
    if case.of_genotypes and (storage != "dense" or partition == "sum"):
        case = dataclasses.replace(case, of_genotypes=False, partitions="")
    tables, shares = dealt(case, partition, tmp_path, storage)
    is_sound = partition in case.partitions.split()
    error, complaint = InputError, f"{(case.after or [name])[0]} .* no sum under|holds no genotypes"
    if is_sound and masked and (name, partition) == ("row_totals", "rows"):
        is_sound, error, complaint = False, RefusedError, "stacked rows apart"
    with refused_unless(is_sound, error, complaint):
        found, _ = converse(tables, partition, asking(name), masked=masked)
    if is_sound:
        assert_right(name, found, shares)


@open_and_masked
@each_statistic
def test_the_released_steps_give_the_same(name, masked, tmp_path, monkeypatch):
    """As between a coordinator and servers of which only one knows no declared sums."""
    case = CASES[name]
    partition = "sum" if name == "row_totals" else case.partitions.split()[0]
    tables, shares = dealt(case, partition, tmp_path)
    monkeypatch.setattr(pooling, "knows", lambda *_: False)
    monkeypatch.setattr(handshake, "MASKED_BATCHES", handshake.REVISION + 1)
    with refused_unless(name != "magnitudes", PeerError, "does not know the statistic magnitudes"):
        found, _ = converse(tables, partition, asking(name), masked=masked)
    if name == "category_counts" and not masked:  # a list has no counts
        assert np.array_equal(found[0] > 0, case.answer(X)[0] > 0)
    elif name != "magnitudes":
        assert_right(name, found, shares)


@each_partition
@each_statistic
def test_a_masked_site_holds_it_to_its_partitions(name, partition, tmp_path):
    """Whatever the coordinator would refuse by itself."""
    lines = keyed_lines(guarded_handlers([whole(name, tmp_path)] * 3), partition)
    is_safe = partition in CASES[name].partitions.split()
    with refused_unless(
        is_safe and (name, partition) != ("row_totals", "rows"), RefusedError, "under masks"
    ):
        if is_safe:
            send(lines[0], name, is_masked=True)
        else:
            lines[0].send(step_of(name))


@each_statistic
def test_a_masked_site_checks_its_place_first(name, tmp_path):
    handlers, case = guarded_handlers([whole(name, tmp_path)] * 3), CASES[name]
    line = keyed_lines(handlers, case.partitions.split()[-1], placed=False)[0]
    with refused_unless(case.is_before_placing, RefusedError, "must lie where their labels do"):
        line.send(step_of(name), WHOLE_NUMBERS)


@each_statistic
def test_only_its_tasks_may_ask_for_it(name, tmp_path):
    table, takers = whole(name, tmp_path), set()
    for task in all_tasks():
        try:
            opened(table, allowed_tasks=frozenset({task})).send(step_of(name))
        except RefusedError:
            continue
        except InputError:
            assert CASES[name].after
        takers.add(task)
    assert takers == CASES[name].tasks


@each_statistic
def test_gaps_are_refused_unless_it_copes_with_them(name, tmp_path):
    case, values = CASES[name], np.where(GAPS, np.nan, X)
    line = opened(whole(name, tmp_path, values))
    with refused_unless(case.takes_gaps, InputError, "missing|gap"):
        reply = line.send(step_of(name))
    if case.takes_gaps:
        np.testing.assert_allclose(
            codec.decode(reply.matrices[0]), np.atleast_2d(case.answer(values)[0])
        )


@each_statistic
def test_what_rests_on_one_row_is_raw_data(name, tmp_path):
    def revealed(rows):
        log = tmp_path / "audit.jsonl"
        send(opened(whole(name, tmp_path, rows=rows), AuditLog(log)), name)
        return " ".join(json.loads(log.read_text().splitlines()[-1])["raw"])

    rows, said = CASES[name].lone
    assert said in revealed(rows)
    assert rows == slice(None) or not revealed(slice(None))


@open_and_masked
@each_statistic
def test_only_what_is_declared_as_rounded_can_be(name, masked, tmp_path):
    case, partition = CASES[name], CASES[name].partitions.split()[-1]
    tables, _ = dealt(case, partition, tmp_path)
    exact, rough = (
        converse(tables, partition, asking(name, precision), masked=masked)[0]
        for precision in (None, Rounding(errors=[0.3], dither_seed=1))
    )
    declared_outputs = declared()[name].outputs(
        arguments.completed(declared()[name], case.arguments)
    )
    for one, other, output, wanted in zip(
        exact, rough, declared_outputs, case.outputs.split(", "), strict=True
    ):
        assert np.array_equal(one, other) is (wanted != "rounded")
        assert np.abs(one - other).max() < 3
        assert (f"count {output.per_row}" if isinstance(output, Count) else None) in (wanted, None)
        assert isinstance(output, Count) is wanted.startswith("count") and None not in output.shape


@pytest.mark.parametrize(
    "term", [np.ones((2, 5), int), np.full((2, 6), 181), np.full((2, 6), -1), np.ones((2, 6))]
)
def test_a_term_that_is_not_as_declared_does_not_leave(term, tmp_path, monkeypatch):
    def allele_counts(site):
        return term

    wrong = dataclasses.replace(declared()["allele_counts"], function=allele_counts)
    monkeypatch.setitem(declared(), "allele_counts", wrong)
    with pytest.raises(InternalError, match="does not give what it declares"):
        opened(whole("energy", tmp_path)).send(step_of("allele_counts"))


@pytest.mark.parametrize(
    ("step", "complaint"),
    [
        (pb.Pool(statistic="os.system"), "no statistic 'os.system'"),
        (pb.Pool(statistic="energy"), "takes 1 arguments"),
        (pb.Pool(statistic="energy", arguments=[{"text": "yes"}]), "single of energy"),
        (pb.Pool(statistic="energy", arguments=[{}]), "single of energy"),
        (pb.Pool(statistic="feature_sums", arguments=[{"message": b"\xff"}]), "request of"),
        (step_of("column_squares", {"about": np.ones(5)}), "does not fit the share"),
        (step_of("class_counts", {"cells": 1 << 40, "digits": 1}), "limit"),
        (step_of("class_counts", {"cells": -1, "digits": 1}), "needs cells and digits"),
    ],
)
def test_a_wrong_request_is_named(step, complaint, tmp_path):
    with pytest.raises(InputError, match=complaint):
        opened(whole("energy", tmp_path)).send(step)


@pytest.mark.parametrize("size", [1.0, 1e-40, 1e40])
@open_and_masked
def test_independent_statistics_share_their_rounds(masked, size):
    """Beyond the ordinary sizes, an exact masked sum takes several."""
    names = ["column_sums", "energy", "magnitudes"]

    def protocol(run, _):
        return (yield from side_by_side(run, [pooling.pooled(run, name) for name in names]))

    found, rounds = converse(np.split(size * X, 3), "rows", protocol, masked=masked)
    assert rounds[0] == "column sums + energy + magnitudes"
    assert len(rounds) == 1 or (masked and size != 1 and len(rounds) < 10)
    np.testing.assert_allclose(found[0][0], size * X.sum(axis=0), rtol=1e-14)
    np.testing.assert_allclose(found[1], np.square(size * X).sum(), rtol=1e-14)


@pytest.mark.parametrize("signed", [False, True])
def test_a_far_smaller_sites_term_does_not_show_in_a_wide_sum(signed, monkeypatch):
    seen, honest = [], FixedPoint.sums
    monkeypatch.setattr(
        FixedPoint, "sums", lambda *given: seen.append(honest(*given)) or [*seen[-1]]
    )
    pieces = [np.array([[2.0**40], [0]]), np.array([[2.0**41], [0]]), np.array([[2.0**-60], [0]])]
    converse(pieces, "rows", lambda run, _: pooling.pooled(run, "column_sums"), signed)
    assert seen[-1][0] % 2**120 >> 100


@pytest.mark.parametrize("scale", [False, True])
def test_a_masked_pca_of_a_narrow_table_with_gaps_takes_few_rounds(scale):
    values = np.random.default_rng(0).gamma(2, np.arange(1, 15), (400, 14))
    values[::7, 3] = np.nan
    frames = [pd.DataFrame(own).add_prefix("x") for own in np.split(values, 4)]
    with pytest.warns(UserWarning, match="without TLS"):
        pca = PCA(3, scale=scale, masked=True).fit(Shards(frames, missing="mean"))
    assert pca.run_.angle_reached and len(pca.run_.rounds) <= 15


@open_and_masked
def test_a_rows_total_keeps_its_digits_beside_far_larger_ones_and_a_zero_stays_one(masked):
    shares = [np.array([[1e9], [1e-9], [sign * 0.1]]) for sign in (1, -1, 0)]
    (found,), _ = converse(shares, "sum", asking("row_totals"), masked=masked)
    np.testing.assert_allclose(found, [[3e9, 3e-9, 0]], rtol=1e-14)


@each_statistic
def test_about_an_origin_only_the_sums_of_a_pca_are_given(name, tmp_path):
    line = opened(whole("energy", tmp_path))
    line.send(pb.Standardise(restart_from=codec.encode_fine(np.ones(6), 0)))
    with refused_unless(CASES[name].tasks in (LOW_RANK, SCALING), RefusedError, "an origin"):
        line.send(step_of(name))


def test_integers_about_an_origin_keep_its_fraction():
    line = opened(np.arange(8).reshape(4, 2))
    line.send(pb.Standardise(restart_from=codec.encode_fine(np.array([4.5, 0.25]), 0)))
    assert codec.decode(line.send(step_of("column_sums")).matrices[0]).tolist() == [[-6, 15]]


def test_a_released_coordinator_gets_whole_columns_squares_about_their_own_means():
    def protocol(run, _):
        return sums.ask(run, "squares", [ColumnSums(kind=ColumnSums.KIND_SQUARES)] * 3, [1])

    (found,), _ = converse(np.split(X, 3, axis=1), "columns", protocol)
    np.testing.assert_allclose(found.values[0], len(X) * X.var(axis=0))


def test_an_open_site_that_withholds_raw_data_shows_no_lone_row_or_class(tmp_path):
    table = dataclasses.replace(whole("energy", tmp_path), target=["a"] * 89 + ["b"])
    with pytest.raises(RefusedError, match="alone in it"):
        opened(table, withholds_raw=True).send(step_of("class_counts"))
    request = SumClusters(move=codec.encode(X[:2].T), for_start=True)
    with pytest.raises(InputError, match="only in a masked run"):
        opened(table, withholds_raw=True).send(step_of("cluster_sums", {"request": request}))


def test_a_wide_sum_tests_no_threshold_of_the_callers():
    form = TermForm(is_wide=True, secret_dither=True, entry_exponents=codec.encode(np.array([-90])))
    with pytest.raises(InputError, match="sent as it is"):
        keyed_lines(guarded_handlers([X] * 3))[0].send(step_of("energy"), Masking(forms=[form]))


def test_a_fraction_is_not_cut_to_a_whole_number():
    with pytest.raises(InputError, match="cells of class_counts"):
        step_of("class_counts", {"cells": 1.5, "digits": 1})


def test_an_open_run_takes_categories_of_any_length():
    frame = pd.DataFrame({"x": X[:, 0], "kind": ["a" * 3000, "b"] * 45})
    assert PCA(1).fit(Shards([frame[:40], frame[40:]], one_hot=["kind"])).components_.shape == (
        1,
        3,
    )
