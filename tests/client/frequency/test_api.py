import math
import sys
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import thinwire
from tests.support import count_cases
from tests.support.clusters import dataset_of
from thinwire import InputError, Shards
from thinwire_common.errors import LimitError, RefusedError
from thinwire_data.table import Table

A, B = np.array([1, 0, 2, 5]), np.array([3, 1, 0, 5])
SQUARES = 16 + 1 + 4 + 100


@pytest.mark.parametrize(
    "form",
    [
        list,
        lambda counts: counts.astype(np.uint8),
        lambda counts: sp.coo_array(counts),
        pd.Series,
        lambda counts: pd.DataFrame({"n": counts}, index=list("dcba")),
        lambda counts: {f"key {n}": count for n, count in enumerate(counts) if count},
    ],
)
def test_forms_of_counts(form):
    result = thinwire.moments([form(A), form(B)], 2, eps=0.001)
    assert result.estimate == SQUARES
    assert result.interval == pytest.approx((SQUARES, SQUARES), rel=1e-8)
    assert result.run_.shipping_is_cheaper


def test_keys_match_by_value_and_repeats_add_up():
    sites = [Counter({1: 2, ("a", 1): 1}), pd.Series([1, 1, 1], index=[1.0, 1.0, 2.5])]
    sites += [{("a", np.int64(1)): 2}, {}]
    assert thinwire.moments(sites, 2, eps=0.001).estimate == 16 + 9 + 1


def test_the_keys_are_part_of_the_cost_of_shipping():
    rng = np.random.default_rng(0)
    sites = [{rng.bytes(8).hex(): 1 for _ in range(20_000)} for _ in range(2)]
    assert 2 * 20_000 * 7 < thinwire.moments(sites, 2).run_.shipping_bytes < 2 * 20_000 * 11


@pytest.mark.parametrize(
    ("data", "power", "truth"), [([A, B], 1, 17), (A, 3, 134), ([0 * A, 0 * B], 3, 0)]
)
def test_what_needs_no_sample_sends_no_key(data, power, truth):
    result = thinwire.moments(data, power)
    assert (result.estimate, result.run_.keys_sent) == (pytest.approx(truth, rel=1e-12), 0)


def test_a_binomial_of_zero_is_zero():
    result = thinwire.moments(list(np.eye(3)), function="binomial:2")
    assert (result.estimate, result.interval, result.log10_estimate) == (0, (0, 0), None)


@pytest.mark.parametrize(("scale", "power"), [(10**9, 4), (10**9, 25), (10**9, 200), (1, 1000)])
def test_large_powers_do_not_overflow(scale, power):
    counts = count_cases.skewed(4, 300) * scale
    truth = math.log10(sum(int(total) ** power for total in counts.sum(axis=0)))
    result = thinwire.moments(list(counts), power)
    assert result.log10_estimate == pytest.approx(truth, abs=math.log10(1.1))
    low, high = result.run_.log10_interval
    assert low <= truth <= high
    assert (result.estimate is None) == (truth > 308)


def test_large_powers_do_not_vanish():
    result = thinwire.moments([A * 1e-50, B * 1e-50], 20)
    assert result.estimate is None
    assert result.log10_estimate == pytest.approx(-49 * 20, abs=0.01)


def test_a_seed_gives_one_answer():
    counts = list(count_cases.uniform(3, 2000))
    first, again, other = (thinwire.moments(counts, 3, random_state=n).estimate for n in (1, 1, 2))
    assert first == again != other


def test_vectors_of_different_lengths_need_consent():
    with pytest.raises(InputError, match=r"site2 has 2 counts .* match=.union"):
        thinwire.moments([A, B[:2]], 2)
    padded = thinwire.moments(Shards([A, B[:2]], "sum", match="union"), 2, eps=0.001)
    assert padded.estimate == 16 + 1 + 4 + 25


@pytest.mark.parametrize(
    ("data", "arguments", "message"),
    [
        ([A, -B], {}, r"site2: the count of key 0 \(counting from 0\) is -3; .* cancel"),
        ([{"a": 1}, {"a": 1, "b": -2}], {}, "site2: the count of 'b' is -2;"),
        ([pd.Series([5, -1, 3], index=list("aaa"))], {}, "the count of 'a' is -1;"),
        ([pd.Series([math.nan, 3], index=list("aa"))], {}, "not a finite number"),
        ([{"a": "1"}], {}, "not a number"),
        ([A, {"a": 1}], {}, "keys at every site or at none"),
        ([Table(A[:, None], "f", None, list("abca"))], {}, "the key 'a' appears twice"),
        ([np.ones((3, 2))], {}, "3 x 2 matrix; moments needs one column"),
        (Shards([A, B]), {}, 'needs partition="sum"'),
        (Shards([A, B], "sum", match="intersection"), {}, "does not apply"),
        ([A, B], {"power": -1}, "a power from 0 to 1000"),
        ([A, B], {"power": math.inf}, "finite"),
        ([A, B], {"power": None}, "either a power or a function"),
        ([A, B], {"function": "huber"}, "either a power or a function"),
        ([A, B], {"power": None, "function": np.square}, "code never travels"),
        ([A, B], {"power": None, "function": "cube"}, "there are binomial, huber"),
        ([A, B], {"power": None, "function": "polynomial:1,-1"}, "none negative"),
        ([A, B], {"power": None, "function": "binomial:2.5"}, "whole R"),
        ([A, B], {"eps": 0}, "eps must be"),
        ([A, B], {"eps": math.nan}, "eps must be"),
        ([A, B], {"confidence": 95}, "between 0 and 1"),
        ([A, B], {"protocol": "fss"}, "auto, basic, refined"),
    ],
)
def test_bad_input_is_refused(data, arguments, message):
    with pytest.raises(InputError, match=message):
        thinwire.moments(data, **{"power": 2} | arguments)


def test_a_budget_too_small_for_a_draw_is_refused():
    with pytest.raises(LimitError, match="byte budget"):
        thinwire.moments([A, B], 2, max_bytes=900)


def test_a_site_that_withholds_raw_data_gives_up_no_key():
    with dataset_of([A[:, None], B[:, None]], "sum", withholds_raw=True) as dataset:
        with pytest.raises(RefusedError, match="site1 withholds raw data"):
            thinwire.moments(dataset, 2)
        assert thinwire.moments(dataset, 1).estimate == 17
    secret = Table(np.array([[-7]]), "file", None, ["secret"])
    with (
        dataset_of([secret], "sum", withholds_raw=True) as dataset,
        pytest.raises(InputError, match="file holds a negative number;"),
    ):
        thinwire.moments(dataset, 2)


PLUG_IN = """
import numpy as np
def capped(cap): return lambda x: np.minimum(x, cap), 0, 1
def boastful(): return lambda x: x**3, 1, 2
def offset(): return lambda x: x + 1, 0, 1
"""


def test_operators_add_functions_through_entry_points(tmp_path, monkeypatch):
    (tmp_path / "site_functions.py").write_text(PLUG_IN)
    (info := tmp_path / "site_functions-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: site-functions\nVersion: 1\n")
    entries = "".join(f"{n} = site_functions:{n}\n" for n in ("capped", "boastful", "offset"))
    (info / "entry_points.txt").write_text("[thinwire.functions]\n" + entries)
    monkeypatch.syspath_prepend(tmp_path)
    assert thinwire.moments([A, B], function="capped:3", eps=0.001).estimate == 3 + 1 + 2 + 3
    for name, message in (("boastful", "has slopes"), ("offset", "must be 0"), ("capped", "cap")):
        with pytest.raises(InputError, match=message):
            thinwire.moments([A, B], function=name)
    del sys.modules["site_functions"]


def test_correlations_match_columns_by_name():
    first, second = (
        pd.DataFrame(rows, columns=list("abcde")) for rows in count_cases.documents(2, 9, 5)
    )
    truth = (count_cases.tuple_counts([first, second], 2, "product") ** 2).sum()
    sites = Shards([first, second[list("edcba")], first[:0]])
    assert thinwire.correlations(sites, 2, 2, eps=1e-4).estimate == pytest.approx(truth, rel=1e-4)


def test_complete_bipartite_subgraphs_of_a_complete_graph():
    sites = Shards([np.ones((2, 5)), np.ones((1, 5)), np.ones((1, 5))])
    result = thinwire.correlations(sites, 3, function="binomial:2", combine="all", eps=0.001)
    assert result.estimate == math.comb(4, 2) * math.comb(5, 3)


@pytest.mark.parametrize(
    ("data", "arguments", "message"),
    [
        (Shards([np.eye(3), -np.eye(3)]), {}, "site2, row 1, column 1, .* is -1; counts cannot"),
        (Shards([-sp.eye_array(3)]), {}, "site1, row 1, column 1, .* is -1; counts cannot"),
        (Shards([np.eye(3)] * 2, "sum"), {}, 'needs partition="rows"'),
        (np.eye(3), {"k": 4}, "only 3 columns"),
        (np.eye(3), {"k": 1.5}, "whole number"),
        (np.eye(3), {"combine": "mean"}, "combine is one of"),
        (np.ones((2, 1000)), {"k": 6}, "choose a smaller k"),
        (np.full((2, 8), 1e50), {"k": 7}, "rescale"),
    ],
)
def test_bad_correlations_are_refused(data, arguments, message):
    with pytest.raises(InputError, match=message):
        thinwire.correlations(data, **{"k": 2, "power": 2} | arguments)


def test_a_frame_of_keys_and_counts_is_read_as_records():
    north = pd.DataFrame({"key": ["apple", "007", "apple"], "count": [3, 2, 1]})
    south = pd.DataFrame({"key": [7, 8], "count": [5.0, 1.0]})
    sites = [north, south, {"apple": 1, 7: 1}]
    assert thinwire.moments(sites, power=0).estimate == pytest.approx(4, rel=0.1)
    assert thinwire.moments(sites, power=2).estimate == pytest.approx(25 + 4 + 36 + 1, rel=0.1)
    with pytest.raises(InputError):
        thinwire.moments([south.set_axis(["apple", "pear"])], power=2)
