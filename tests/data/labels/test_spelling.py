"""A label has one spelling, whatever type stored it."""

import datetime as dt
import io
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from thinwire.inputs.tables import index_labels
from thinwire_data.labels import near
from thinwire_data.labels.arrow import as_text, joined_text
from thinwire_data.labels.lining_up import line_up
from thinwire_data.labels.spelling import as_label, joined_label

DAY, MORNING = dt.datetime(2024, 1, 30), dt.datetime(2024, 1, 30, 9, 30, 0, 250000)
STAMPS = [pa.timestamp(unit) for unit in ("ms", "us", "ns")]
PARIS = pd.Timestamp("2024-01-30 01:00", tz="Europe/Paris")


@pytest.mark.parametrize(
    ("label", "values", "types"),
    [
        ("7", [7, 7.0, np.float32(7), Decimal("7.00"), b"7", " 7\u00a0"], [pa.uint8()]),
        ("0", [0, -0.0], []),
        ("0.1", [0.1, np.float32(0.1), Decimal("0.10")], [pa.float32()]),
        ("1e-07", [1e-7, Decimal("0.0000001")], []),
        ("1" + "0" * 20, [1e20, np.float32(1e20), Decimal(10**20)], []),
        ("True", [True, np.True_], []),
        ("", [None, np.nan, np.datetime64("NaT", "s"), " "], [pa.int8(), *STAMPS]),
        ("é", ["e\u0301", "é".encode(), b"\xc3\xa9\0\0"], [pa.large_string()]),
        ("ff00", [b"\xff\0"], [pa.binary(2)]),
        ("2024-01-30", [DAY, DAY.date(), pd.Timestamp(DAY), np.datetime64(DAY, "ns")], STAMPS),
        ("2024-01-30 09:30:00.25", [MORNING, np.datetime64(MORNING, "ns")], STAMPS),
        ("2024-01-30 00:00:00+00:00", [PARIS, DAY.replace(tzinfo=dt.UTC)], []),
        ("09:30:00", [dt.time(9, 30)], [pa.time32("s"), pa.time64("ns")]),
        ("1 day, 0:00:00", [dt.timedelta(1), pd.Timedelta(days=1)], [pa.duration("ns")]),
    ],
)
def test_one_spelling(label, values, types):
    for value in values:
        assert as_label(value) == label
        assert as_text(pa.array([value])).to_pylist() == [label]
        assert index_labels(pd.DataFrame(index=[value])) == [label]
    for kind in types:
        assert as_text(pa.array(values[:1], kind)).to_pylist() == [label]


@settings(derandomize=True, max_examples=40, deadline=None)
@given(
    st.one_of(
        st.lists(kind)
        for kind in (st.floats(), st.text(), st.binary(), st.datetimes(), st.dates(), st.times())
    )
)
def test_columns_are_spelled_as_their_values_are(values):
    assert as_text(pa.array(values)).to_pylist() == list(map(as_label, values))


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.lists(st.text('a,"'), min_size=2, max_size=3))
def test_several_columns_are_joined_alike(parts):
    assert joined_text([as_text([part]) for part in parts]).to_pylist() == [joined_label(parts)]


@pytest.mark.parametrize("values", [[True, False], [0.5, 1e-7], [DAY], [DAY.replace(hour=3)]])
def test_a_spelling_is_what_pandas_writes_as_text(values):
    written = pd.read_csv(io.StringIO(pd.DataFrame({"a": values}).to_csv()), dtype=str)["a"]
    assert list(written) == list(map(as_label, values))


def test_a_released_model_finds_its_columns():
    model = ["2024-01-30 00:00:00.000000000", "true", "1e+20", "b'x'", " y", "7.50", "nan", "007"]
    data = [as_label(value) for value in (DAY, True, 1e20, b"x", " y", Decimal("7.50"), None, 7)]
    positions = line_up("log", data[::-1], model, lambda note: None, is_log=True)
    assert positions.tolist() == [-1, 6, 5, 4, 3, 2, 1, 0]


@pytest.mark.parametrize(
    "labels",
    [
        ["7", "7.0", "007", "7,0"],
        ["100000", "1e+05"],
        ["Eve", "EVE", "\uff25\uff56\uff45", "Ève"],
        ["a b", "a  b"],
        ["2024-01-30", "2024-01-30 00:00:00", "2024-01-30T00:00:00.000Z"],
    ],
)
def test_labels_that_nearly_match(labels):
    others = ["70", "0.7", "7.05", "7.5", "-7", "Eva", "2024-01-30 00:00:10", "x\ny"]
    assert near.near_groups([*others, *labels]) == [labels]
    assert all(near.may_nearly_match(near.styles_of([labels[0], other])) for other in labels[1:])


@pytest.mark.parametrize(
    "labels", [["7", "70"], ["007", "123"], ["7.0", "8.0"], ["Ann", "Bob Lee"], ["A1", "22", "B"]]
)
def test_labels_of_one_style_are_not_compared(labels):
    assert not near.may_nearly_match(near.styles_of(labels))
