import random
from collections import Counter

import numpy as np
import pandas as pd
import pytest


def test_repeats_add_up_and_labels_are_case_sensitive_text(site):
    log = "Qty, Customer ,Product\n1,b,10\n2,B,9\n3,b,10\n5,NA,a\n-5,NA,a\n"
    table = site.read(log, "--long customer,product,qty")
    assert (table.rows, table.columns) == (["B", "NA", "b"], ["10", "9", "a"])
    assert site.values(table) == [[0, 2, 0], [0, 0, 0], [4, 0, 0]]
    assert table.is_log and table.matrix.has_canonical_format and table.matrix.nnz == 2


def test_a_log_without_records(site):
    table = site.read("c,p,q\n", "--long c,p,q")
    assert (table.matrix.shape, table.rows, table.columns) == ((0, 0), [], [])


def test_a_record_without_a_label(site):
    log = "c,p,q\nx,a,1\n,a,2\n"
    for policy in ("refuse", "zero"):
        assert "line 3, column 1 ('c')" in site.refusal(log, f"--long c,p,q --missing {policy}")
    assert site.values(site.read(log, "--long c,p,q --missing drop-rows")) == [[1]]


def test_a_log_without_a_header_keeps_its_first_record(site):
    table = site.read("A1,7,2\n5,7,3\n6,8,4\n", "--long 1,2,3")
    assert (table.rows, site.values(table)) == (["5", "6", "A1"], [[3, 0], [0, 4], [2, 0]])


def test_a_long_log_is_folded_within_the_limit(site, tiny_chunks):
    records = np.random.default_rng(0).integers(1, 6, (900, 3)).tolist()
    sums = Counter()
    for row, column, value in records:
        sums[row, column] += value
    text = "c,p,q\n" + "".join("{},{},{}\n".format(*record) for record in records)
    table = site.read(text, "--long c,p,q --memory 4kB")
    assert site.values(table) == [[sums[i, j] for j in range(1, 6)] for i in range(1, 6)]
    assert "--memory" in site.refusal(text, "--long c,p,q --memory 200")


def test_ids_read_the_same_from_any_type_and_format(site):
    frame = pd.DataFrame({"c": [12345678901234.0, 7.0], "p": ["a", "b"], "q": [1, 2]})
    frame.astype({"p": "category"}).to_parquet(site.folder / "a.parquet")
    site.write("Q,P,C\n4,a,12345678901234\n", "b.csv")
    table = site.open(".", "--long c,p,q")
    assert (table.rows, site.values(table)) == (["12345678901234", "7"], [[5, 0], [0, 2]])


@pytest.mark.parametrize("header", ["", "key,count\n", "Word,N\n"])
@pytest.mark.parametrize("delimiter", ",\t;")
def test_counts(site, header, delimiter):
    text = header + "route 66,5\n007,2\n7,0\n007,1\nnull,4\n"
    table = site.read(text.replace(",", delimiter), "--format counts")
    assert (table.rows, table.columns) == (["007", "7", "null", "route 66"], ["count"])
    assert site.values(table) == [[3], [0], [4], [5]] and table.is_log


def test_counts_with_numbers_for_keys_and_without_records(site):
    assert site.values(site.read("0,1\n1,5\n", "--format counts")) == [[1], [5]]
    assert site.read("key,count\n", "--format counts").matrix.shape == (0, 1)
    table = site.read("n,day,word\n3,mon,a\n", "--format counts --columns word,n")
    assert (table.rows, site.values(table)) == (["a"], [[3]])


def test_a_negative_count_is_refused(site):
    message = site.refusal("key,count\na,5\n\na,-2\n", "--format counts")
    assert "site.csv, line 4: the count of 'a' is -2; counts cannot be negative" in message


@pytest.mark.parametrize("prefix", ["", "https://é/"])
def test_keys_come_in_text_order(site, prefix):
    draw = random.Random(0)
    keys = [prefix + "".join(draw.choices("aaaab中é", k=draw.randint(1, 14))) for _ in range(3000)]
    table = site.read("".join(f"{key},1\n" for key in keys), "--format counts")
    expected = sorted(Counter(keys).items())
    assert list(zip(table.rows, site.values(table), strict=True)) == [(k, [n]) for k, n in expected]
