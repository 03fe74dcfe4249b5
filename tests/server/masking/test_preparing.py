"""Requests to prepare data that would show one site's part."""

import numpy as np
import pytest

from tests.support import genotypes
from tests.support.masks import WHOLE_NUMBERS, guarded_handlers, keyed_lines
from thinwire_common.errors import RefusedError
from thinwire_common.v1 import preparation_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Place
from thinwire_common.wire import codec
from thinwire_data.readers.load import read_table

TURN = pb.Arrange(turned=codec.encode(np.ones(12, np.int64)))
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
        ([pb.ListText(one_hot=["age"])], "only as a term of a sum"),
        ([pb.Tally(kind=pb.Tally.KIND_ROW_TOTALS)], "tell stacked rows apart"),
        ([pb.ApplyRecipe(row_totals=codec.encode(np.eye(1, 8)))], "tell stacked rows apart"),
        ([TURN, ALLELES], "alleles must lie"),
        ([TURN, Place(rows=8, columns=12)], "columns must lie"),
        ([TURN, pb.Arrange()], "arranged once"),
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
