"""A server holds a table with its gaps and text, and each run prepares or refuses them."""

import numpy as np
import pandas as pd
import pytest

from thinwire.inputs.splitting import split_table, write_shards
from thinwire_data.notes import discreet
from thinwire_data.readers.base.text_columns import text_refusal
from thinwire_data.readers.load import read_table

CLINIC = "id,sex,age,ward,dose\np1,F,30,,1.5\np2,NA,,B,ill\np3,M,50,None,2\n"


@pytest.fixture
def unprepared(site):
    return lambda name, flags="": read_table(
        str(site.folder / name), site.options(flags), unprepared=True
    )


def test_gaps_and_text_are_kept(site, unprepared):
    site.write(CLINIC)
    table = unprepared("site.csv", "--row-id id")
    np.testing.assert_array_equal(table.matrix, [[30], [np.nan], [50]])
    assert (table.columns, table.rows) == (["age"], ["p1", "p2", "p3"])
    assert [(c.name, c.position, c.values, c.is_mostly_numbers) for c in table.text] == [
        ("sex", 0, ["F", "", "M"], False),
        ("ward", 2, ["", "B", "None"], False),
        ("dose", 3, ["1.5", "ill", "2"], True),
    ]
    assert "site.csv, line 3, column 3 ('age'): the value is missing" in table.gap_refusal


def test_one_message_names_all_the_text_columns(site, unprepared):
    message = site.refusal(CLINIC, "--row-id id")
    assert "line 2, column 2 ('sex'): 'F' is not a number" in message
    assert "3 columns hold text, also 'ward', 'dose'; --numeric-only" in message
    refusal = text_refusal(unprepared("site.csv", "--row-id id").text)
    assert refusal == message
    assert "'F'" not in discreet(refusal) and "line 2, column 2" in discreet(refusal)


def test_text_that_begins_in_a_later_chunk_or_file(site, unprepared, tiny_chunks):
    site.write("a,b\n" + "1,2\n" * 40, "parts/1.csv")
    site.write("B,a\n" + "3,4\n" * 40 + "x,5\n", "parts/2.csv")
    table = unprepared("parts")
    assert site.values(table) == [[1]] * 40 + [[4]] * 40 + [[5]]
    assert [(c.name, c.values) for c in table.text] == [("b", ["2"] * 40 + ["3"] * 40 + ["x"])]
    assert "2.csv, line 42, column 1 ('B')" in table.text[0].fault


def test_a_table_of_text_alone(site, unprepared):
    site.write("a,b\nx,y\nz,y\n")
    pd.read_csv(site.folder / "site.csv").to_parquet(site.folder / "site.parquet")
    for table in map(unprepared, ["site.csv", "site.parquet"]):
        assert table.matrix.shape == (2, 0)
        assert [column.values for column in table.text] == [["x", "z"], ["y", "y"]]


@pytest.mark.parametrize("flags", ["", "--memory 600"])
def test_gaps_among_integers(site, unprepared, flags):
    values = [*range(39), None]
    pd.DataFrame({"a": pd.array(values, "Int16")}).to_parquet(site.folder / "a.parquet")
    np.save(site.folder / "a.npy", np.array([*range(39), -9], np.int16))
    for name, code in (("a.parquet", ""), ("a.npy", "--missing-words=-9")):
        table = unprepared(name, f"{flags} {code}")
        np.testing.assert_array_equal(np.ravel(site.values(table)), np.array(values, float))
        assert table.matrix.dtype.kind == "f" and "row 40" in table.gap_refusal


def test_a_policy_that_settles_gaps_still_applies(site, unprepared):
    site.write(CLINIC)
    dropped = unprepared("site.csv", "--row-id id --missing drop-rows")
    assert (dropped.rows, dropped.text[0].values) == (["p1", "p3"], ["F", "M"])
    zeroed = unprepared("site.csv", "--row-id id --missing zero")
    assert (site.values(zeroed), zeroed.gap_refusal) == ([[30], [0], [50]], None)


def test_a_row_of_nothing_but_gaps_gets_a_note(site, unprepared):
    site.write("id,a,b\nx,1,2\ny,3,\nExported today,,\n")
    (note,) = unprepared("site.csv", "--row-id id").notes
    assert note.endswith("no number at all in 1 row, the first in line 4")


def test_split_keeps_gaps_and_text(site, unprepared):
    site.write(CLINIC)
    shards = split_table(unprepared("site.csv", "--row-id id"), "rows", 2, 0)
    _, flags = write_shards(shards, site.folder / "parts")
    table = unprepared("parts", " ".join(flags))
    np.testing.assert_array_equal(table.matrix, [[30], [np.nan], [50]])
    assert {c.name: c.values for c in table.text}["sex"] == ["F", "", "M"]
