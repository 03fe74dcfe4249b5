"""Requests to prepare data that would show one site's part."""

import numpy as np
import pandas as pd
import pytest

from tests.support import genotypes
from tests.support.masks import WHOLE_NUMBERS, guarded_handlers, keyed_lines
from thinwire_common.errors import InputError, RefusedError
from thinwire_common.v1 import kernels_pb2 as kernels
from thinwire_common.v1 import preparation_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Place
from thinwire_common.v1.masks_pb2 import Masking, TermForm
from thinwire_common.wire import codec
from thinwire_data.readers.load import read_table
from thinwire_data.table import Table

TURN = pb.Arrange(turned=codec.encode(np.ones(12, np.int64)))
NORMALISING = pb.Recipe(choices=pb.Preparation(row_total=1))
ALLELES = pb.Tally(kind=pb.Tally.KIND_ALLELES)


@pytest.fixture
def table(tmp_path):
    path = genotypes.write_bed(tmp_path / "a.bed", *genotypes.simulate(8, 12))
    return read_table(str(path), unprepared=True)


@pytest.fixture
def line(table):
    return keyed_lines(guarded_handlers([table] * 3), placed=False)[0]


@pytest.mark.parametrize(
    ("steps", "why"),
    [
        ([pb.ListText(one_hot=["age"])], "ListText cannot be part of a masked run in this form"),
        ([pb.Tally(kind=pb.Tally.KIND_ROW_TOTALS)], "tell stacked rows apart"),
        (
            [pb.ApplyRecipe(recipe=NORMALISING, row_totals=codec.encode(np.eye(1, 8)))],
            "tell stacked rows apart",
        ),
        ([TURN, ALLELES], "alleles must lie"),
        ([TURN, Place(rows=8, columns=12)], "columns must lie"),
        ([TURN, pb.Arrange()], "arranged once"),
        ([TURN, pb.ApplyRecipe()], "alleles must lie"),
    ],
)
def test_it_is_refused(line, steps, why):
    for step in steps[:-1]:
        line.send(step)
    with pytest.raises(RefusedError, match=why):
        line.send(steps[-1], WHOLE_NUMBERS)


def test_alleles_are_turned_only_where_the_common_names_say(line, table):
    line.send(TURN)
    with pytest.raises(RefusedError, match="alleles must lie"):
        line.send(Place(rows=8, columns=12, all_columns=codec.encode_labels(table.columns)))


def placed(content):
    return keyed_lines(guarded_handlers([content] * 3))[0]


VALUES = np.array([[1.0, 2], [3, -4.25], [5, 6], [7, 8]])


@pytest.mark.parametrize(
    ("recipe", "why"),
    [
        (pb.Recipe(area_weights=codec.encode(np.array([1e100, 0]))), "from 1e-12 to 1,"),
        (pb.Recipe(area_weights=codec.encode(np.array([1e-61, 0]))), "from 1e-12 to 1,"),
        (pb.Recipe(choices=pb.Preparation(row_total=1e60)), "--normalize-rows must be"),
        (pb.Recipe(choices=pb.Preparation(entrywise="sqrt")), r"^\D*own log says which$"),
    ],
)
def test_no_refusal_of_a_recipe_tells_a_value_or_its_place(recipe, why):
    with pytest.raises(InputError, match=why):
        placed(VALUES).send(pb.ApplyRecipe(recipe=recipe))


@pytest.mark.parametrize("threshold", [1, 3])
def test_a_row_total_is_no_threshold_for_a_value(threshold):
    line = keyed_lines(guarded_handlers([VALUES] * 3, partitions=("columns",)), "columns")[0]
    totals = codec.encode(np.array([threshold * 1e-60, 1, 1, 1]))
    with pytest.raises(RefusedError, match="the row_totals of --normalize-rows"):
        line.send(pb.ApplyRecipe(recipe=NORMALISING, row_totals=totals))


def test_a_site_does_not_say_that_it_has_an_unlisted_category():
    frame = pd.DataFrame({"x": [1.0, 2], "ward": ["a", "b"]})
    line = keyed_lines(guarded_handlers([frame] * 3), placed=False)[0]
    listed = pb.Categories(column="ward", values=codec.encode_labels(["a"]))
    assert not line.send(pb.Arrange(categories=[listed])).notes


@pytest.mark.parametrize(("gamma", "listed"), [(1e50, "ab"), (1, "a")])
def test_nor_that_its_features_are_too_large_or_its_class_unlisted(gamma, listed):
    step = kernels.SumFeatures(
        kernel=kernels.Kernel(name="polynomial", degree=3, gamma=gamma),
        features=kernels.RandomFeatures(method="tensorsketch", size=2),
        spellings=codec.encode_labels(list(listed)),
        classes=range(len(listed)),
    )
    line = placed(Table(VALUES, "site", target=list("abab")))
    assert line.send(step, Masking(forms=[TermForm(norm_only=True)])).matrices[0].masked.words
