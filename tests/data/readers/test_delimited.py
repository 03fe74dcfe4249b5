import csv
import gzip
import io
import random
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from thinwire_data.readers.load import read


@pytest.mark.parametrize(
    ("text", "flags", "columns", "values"),
    [
        ("6,8\n-6,-8\n-4,3\n4,-3\n", "", None, [[6, 8], [-6, -8], [-4, 3], [4, -3]]),
        ("0,0\n0,2\n", "", None, [[0, 0], [0, 2]]),
        ("1,2,0\n0,0,0\n3,6,0\n", "", None, [[1, 2, 0], [0, 0, 0], [3, 6, 0]]),
        ("1,2,3\n", "", None, [[1, 2, 3]]),
        ("5\n", "", None, [[5]]),
        ("x,y\n4,-3\n", "", ["x", "y"], [[4, -3]]),
        ("x,y\n", "", ["x", "y"], []),
        ("x;y", "", ["x", "y"], []),
        ("my value\n1\n2.5\n", "", ["my value"], [[1], [2.5]]),
        ("x\n1,5\n2,5\n", "--decimal ,", ["x"], [[1.5], [2.5]]),
        ("1,5;2,5\n3,5;4\n", "", None, [[1.5, 2.5], [3.5, 4]]),
        ("  1.5   2\n -3\t4  \n", "", None, [[1.5, 2], [-3, 4]]),
        ("1,5 2,5\n3,5 4,5\n", "", None, [[1.5, 2.5], [3.5, 4.5]]),
        ("1, 2, 3\n4, 5, 7\n", "", None, [[1, 2, 3], [4, 5, 7]]),
        ("# a,b\n1,2\n3,4\n", "", ["a", "b"], [[1, 2], [3, 4]]),
        ("# a b\n1 2\n3 4\n", "", ["a", "b"], [[1, 2], [3, 4]]),
        ("# written by a script\n1,2\n3,4\n", "", None, [[1, 2], [3, 4]]),
        ('"a" "b"\n"1" 5 6\n"2" 7 8\n', "", ["a", "b"], [[5, 6], [7, 8]]),
        ("User:,bob\n\nx,y\n1,2\n3,4\n", "", ["x", "y"], [[1, 2], [3, 4]]),
        ("size,,mass,\na,b,c,d\n1,2,3,4\n", "", list("abcd"), [[1, 2, 3, 4]]),
        ('"a\nb",c\n1,2\n', "", ["a\nb", "c"], [[1, 2]]),
        ('"a\n",c\n1,2\n', "", ["a", "c"], [[1, 2]]),
        ("a,b\nTrue,2\nfalse,3\n", "", ["a", "b"], [[1, 2], [0, 3]]),
        ("NA,EU\n1,2\n", "", ["NA", "EU"], [[1, 2]]),
        ("id,2019,2020\nx,1,2\ny,3,5\n", "--row-id id", ["2019", "2020"], [[1, 2], [3, 5]]),
        ("2019,2020\n1,2\n", "--header", ["2019", "2020"], [[1, 2]]),
        ("2019,2020\n1,2\n", "--no-header", None, [[2019, 2020], [1, 2]]),
        ("0,1,2\n0.5,1.5,2.5\n", "", ["0", "1", "2"], [[0.5, 1.5, 2.5]]),
        ("Title\n1,2\n3,4\n", "--skip-lines 1", None, [[1, 2], [3, 4]]),
        ("a;b\n1.234;5\n", "--decimal .", ["a", "b"], [[1.234, 5]]),
        ("a;b\n1.234;5\n", "--thousands .", ["a", "b"], [[1234, 5]]),
        ("a,b\n1.234,5\n", "", ["a", "b"], [[1.234, 5]]),
        ("a\tb\n1.234\t2,5\n", "--thousands .", ["a", "b"], [[1234, 2.5]]),
        ("a:b\n1:2\n", "--delimiter :", ["a", "b"], [[1, 2]]),
        ("1,,3\n4,5,6\n7,8,1\n", "--missing zero", None, [[1, 0, 3], [4, 5, 6], [7, 8, 1]]),
        ("a,b\n1,NA\n,4\n5,6\n", "--missing zero", ["a", "b"], [[1, 0], [0, 4], [5, 6]]),
        ("a,b\n1,NA\n,4\n5,6\n", "--missing drop-rows", ["a", "b"], [[5, 6]]),
        ("a,b\n1,-99.0\n3,4\n", "--missing zero --missing-words=-99", ["a", "b"], [[1, 0], [3, 4]]),
        ("a,b\n1,ill\n3,4\n", "--missing drop-rows --missing-words ill", ["a", "b"], [[3, 4]]),
        ("a,b,c\n1,2,x\n", "--columns ' B ,a'", ["b", "a"], [[2, 1]]),
        ("a,b,c\n1,2,x\n", "--columns 1-2", ["a", "b"], [[1, 2]]),
        ('"a,b",c\n1,2\n', "--drop '\"a,b\"'", ["c"], [[2]]),
        ("a,a\n1,2\n", "--names x,y", ["x", "y"], [[1, 2]]),
        ("x,X\n1,2\n", "--drop X", ["x"], [[1]]),
        (",Unnamed: 0,a\n0,0,5\n1,1,7\n", "", ["a"], [[5], [7]]),
    ],
)
def test_reads(site, text, flags, columns, values):
    table = site.read(text, flags)
    assert (table.columns, site.values(table)) == (columns, values)
    assert table.matrix.shape[1] == len(columns or values[0])


@pytest.mark.parametrize(
    ("text", "flags", "parts"),
    [
        ("", "", ["is empty"]),
        ("a,b\n1,2\n\n3,\n", "", ["line 4, column 2 ('b')", "missing", "--missing"]),
        ("a,b\n1,2\n3,NaN\n", "", ["line 3, column 2 ('b')", "missing"]),
        ("a,b\n1,2\n3,-inf\n", "--missing zero", ["line 3, column 2 ('b')", "infinite"]),
        ("a,b\n1,2\n3,1e999\n", "", ["line 3, column 2 ('b')", "infinite"]),
        ("a,b\n1,2\n3,4\n5,ca. 6\n", "--missing zero", ["line 4, column 2", "'ca. 6' is not"]),
        ("a,b\n1,2\n3,(4)\n", "", ["line 3, column 2", "leading minus"]),
        ("a,b\n1,2\n3,0x10\n", "", ["line 3, column 2", "not a number"]),
        ("a,b\n1,\n2,\n", "--missing drop-rows", ["every row"]),
        ("name,a\nx,1\ny,2\n", "", ["line 2, column 1 ('name')", "--row-id 'name'", "--drop"]),
        ("x,1\ny,2\n", "", ["line 1, column 1", "--row-id 1"]),
        ("a,b\n$1,$2\n", "", ["line 2, column 1", "'$1'"]),
        ("a,b\n1,2\n3\n4,5\n", "", ["line 3", "1 fields"]),
        ("a,b\n1,2\n3,4,5\n6,7\n", "", ["line 3", "3 fields"]),
        ("a,b,c\n1,2\n3,4\n", "", ["line 2", "2 fields"]),
        ("1,2\n3,4,5\n6,7,8\n", "", ["line 1"]),
        ("a,b\n1,5,2\n3,5,4\n", "", ["line 1 has 2 fields", "--decimal"]),
        ("x\n1,5\n2,5\n", "", ["line 1", "--skip-lines 1", "--decimal"]),
        ("1,5\n3,05\n", "", ["line 2", "one number or two"]),
        ("a;b\n1.234;5\n", "", ["line 2, column 1", "ambiguous", "--decimal '.'", "--thousands"]),
        ("a;b\n1,234;5\n", "", ["line 2, column 1", "ambiguous", "--decimal ','"]),
        ('a,b\n"1,234",5.5\n', "", ["line 2, column 1", "ambiguous", "--thousands ','"]),
        ("a;b\n1,5;2,5\n3,5;4.5\n", "", ["line 3, column 2", "decimal mark"]),
        ('a,b\n"12,34",5\n', "--thousands ,", ["line 2, column 1", "decimal mark"]),
        ("2019,2020\n1,2\n", "", ["line 1", "--header or --no-header"]),
        ("0,1,2\n5,3,4\n", "", ["line 1", "--header or --no-header"]),
        ("400,410,420,430\n1,5,2,2\n", "", ["line 1", "--header or --no-header"]),
        ("1,oops,3\n4,5,6\n7,8,9\n", "", ["line 1", "--header or --no-header"]),
        (",5,6\n0,1,2\n1,4,3\n", "--missing zero", ["line 1", "--header or --no-header"]),
        ("a,b\ncm,kg\n1,2\n", "", ["line 2", "units", "--skip-lines 1"]),
        ("a,b\n1,2\na,b\n3,4\n", "", ["line 3", "header is repeated"]),
        ("a,,c\n1,2,3\n", "", ["column 2 has no name"]),
        ("a,b, a\n1,2,3\n", "", ["column 1 ('a') and column 3 ('a')", "same name"]),
        ("id,a\nx,1\ny,2\nx,4\n", "--row-id id", ["'x' occurs twice", "row 1", "row 3"]),
        ("id,a\nx,1\n,2\n", "--row-id id", ["line 3, column 1 ('id')", "label is missing"]),
        ("a,y\n1,NA\n", "--target y", ["line 2, column 2 ('y')", "target is missing"]),
        ("price,b\n1,2\n", "--drop prize", ["'prize'", "did you mean 'price'"]),
        ("a,b\n1,2\n", "--drop 3", ["columns 1-2"]),
        ("a,b\n1,2\n", "--drop a,b", ["no column of numbers"]),
        ("a,b\n1,2\n", "--names x", ["2 columns", "--names gives 1"]),
        ("y,x\n1,2\n", "--names x,y", ["would swap"]),
        ('id,a\nw,1\n"x,2\ny,3\n"z",4\n', "--row-id id", ["line 3", "never closed"]),
        (bytes(range(256)) * 3, "", ["not text"]),
        (gzip.compress(b"a,b\n" + b"1,2\n" * 99)[:-9], "", ["cut short"]),
        ("a,b\n1,2\n".encode("utf-16")[:-1], "", ["line 2", "not valid utf-16"]),
    ],
)
def test_refuses_by_place_and_cause(site, text, flags, parts):
    message = site.refusal(text, flags)
    assert all(part in message for part in ["site.csv", *parts]), message


@pytest.mark.parametrize("names", [["a", "b"], None])
def test_the_index_of_pandas_labels_the_rows(site, names):
    table = site.read(pd.DataFrame([[5, 6], [7, 9]], columns=names).to_csv())
    assert (table.rows, site.values(table)) == (["0", "1"], [[5, 6], [7, 9]])
    assert any("index" in note for note in table.notes)
    assert site.read(pd.DataFrame(columns=names or [0, 1]).to_csv()).matrix.shape == (0, 2)


def test_target_and_row_id_stay_text(site):
    table = site.read("id,a,y\n007,1,01\nNA,2,1.50\n", "--row-id ID --target y")
    assert (table.rows, table.target, table.columns) == (["007", "NA"], ["01", "1.50"], ["a"])


def test_a_target_follows_the_spelling_of_its_file(site):
    assert site.read("a;y\n1;3,5\n2;x,y\n3;07\n", "--target y").target == ["3.5", "x,y", "07"]
    assert site.read("a;y\n1.000,5;1.234\n", "--target y").target == ["1234"]
    assert site.read('a,y\n1,"1,234.50"\n', "--target y").target == ["1234.50"]
    for text in ("a;y\n1;1.234\n", "a;y\n1,5;1.234\n"):
        assert "line 2, column 2 ('y'): '1.234' is ambiguous" in site.refusal(text, "--target y")


def test_policies_say_what_they_did(site):
    assert "2 missing values as 0" in site.read("a,b\n1,\n,2\n", "--missing zero").notes[-1]
    table = site.read("id,a\nx,\ny,2\n", "--missing drop-rows --row-id id")
    assert table.rows == ["y"] and "left out 1 row with" in table.notes[-1]


def test_one_decimal_mark_holds_for_the_whole_file(site, tiny_chunks):
    whole = "a;b\n" + "1;2\n" * 80
    assert site.values(site.read(whole + "1,5;2\n" + "1,250;3\n" * 40))[-1] == [1.25, 3]
    assert "line 163" in site.refusal(whole + "1,5;2\n" + whole[4:] + "1.250;3\n")
    assert "line 83" in site.refusal("a\tb\n1.250\t2\n" + "1\t2\n" * 80 + "1,5\t2\n")


@pytest.mark.parametrize("seed", range(12))
def test_what_the_csv_module_writes_is_read_back(site, tiny_chunks, seed):
    draw = random.Random(seed)
    ids = [f"{i}{''.join(draw.choices('ab,;é' + chr(10) + chr(34), k=3))}z" for i in range(40)]
    values = np.random.default_rng(seed).normal(size=(40, 3)) * 10.0 ** draw.randint(-20, 20)
    file = io.StringIO()
    writer = csv.writer(file, delimiter=draw.choice(",;\t"), quoting=draw.choice([0, 1, 2]))
    writer.writerows(
        [["id", *"abc"], *([i, *r] for i, r in zip(ids, values.tolist(), strict=True))]
    )
    table = site.read(file.getvalue().encode(draw.choice(["utf-8", "utf-16"])), "--row-id id")
    assert (table.rows, site.values(table)) == (ids, values.tolist())

    line = file.getvalue().count("\n") + 1
    writer.writerow(["last", 1, "", 3])
    assert f"line {line}, column 3 ('b')" in site.refusal(file.getvalue(), "--row-id id")


def test_a_quote_inside_a_cell_is_text(site, tiny_chunks):
    rows = [f'pipe {size}"' for size in range(31)]
    table = site.read("id,a\n" + "".join(f"{row},1\n" for row in rows), "--row-id id")
    assert table.rows == rows


def test_progress_rises_to_the_size_of_the_file(site, tiny_chunks):
    path, calls = site.write("a,b\n" + "1,2\n" * 100), []
    read(str(path), progress=lambda *call: calls.append(call))
    assert calls == sorted(calls) and len(set(calls)) > 5
    assert calls[-1] == (path.stat().st_size,) * 2


def test_a_clean_file_needs_no_slow_import(site):
    np.save(site.folder / "a.npy", np.eye(2))
    path = site.write("a,b\n1.5,2\n")
    script = f"""
import sys
import thinwire_data.readers.options
assert "numpy" not in sys.modules
from thinwire_data.readers.load import read
read({str(site.folder / "a.npy")!r})
assert not {{"pyarrow", "scipy", "h5py"}} & set(sys.modules)
read({str(path)!r})
assert not {{"pandas", "scipy", "pyarrow.compute"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
