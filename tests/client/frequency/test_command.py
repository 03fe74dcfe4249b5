import numpy as np
import pytest

from tests.support.command import thinwire
from thinwire import InputError, correlations
from thinwire.cli.tasks import frequency
from thinwire.frequency.count_files import hold_records
from thinwire_common.methods.counts.tuple_rules import COMBINERS
from thinwire_coordinator.protocols.frequency.task import PROTOCOLS
from thinwire_data.readers.options import ReadOptions


def write(folder, *texts):
    paths = [folder / f"site{n}.csv" for n in range(len(texts))]
    for path, text in zip(paths, texts, strict=True):
        path.write_text(text)
    return paths


def test_the_choices_are_the_engines():
    assert (PROTOCOLS, tuple(COMBINERS)) == (frequency.PROTOCOLS, frequency.COMBINERS)


def test_records_need_no_flag(tmp_path):
    files = write(tmp_path, 'key,count\n"a, b",2\n007,1\n"a, b",1\n', "7,4\n007,1\nNA,1\n")
    out = tmp_path / "out.npz"
    report = thinwire(
        "moments",
        *files,
        "--power",
        3,
        "--eps",
        0.001,
        "--partition",
        "sum",
        "--json",
        "--out",
        out,
    ).json
    assert report["estimate"] == 27 + 8 + 64 + 1 == np.load(out)["estimate"]
    assert report["interval"] == pytest.approx([100, 100])
    assert (report["confidence"], report["shipping_is_cheaper"]) == (0.95, True)
    assert report["bytes"]["total"] == sum(r["up"] + r["down"] for r in report["rounds"])


def test_vectors_and_a_sum_beyond_a_float(tmp_path):
    files = [tmp_path / "a.npy", tmp_path / "b.npy"]
    for path in files:
        np.save(path, np.array([500, 3, 0]))
    finished = thinwire("moments", *files, "--power", 200, "--out", tmp_path / "out.npz")
    assert "1.000000e+600" in finished.out
    assert "crossed the wire" in finished.out and "which is less" in finished.out
    assert np.load(tmp_path / "out.npz")["log10_estimate"] == pytest.approx(600)


def test_a_negative_count_is_refused_with_file_key_and_reason(tmp_path):
    finished = thinwire("moments", *write(tmp_path, "a,1\npear,-2\n"), "--power", 2)
    assert finished.status == 2
    assert all(word in finished.err for word in ("site0.csv", "'pear'", "cannot be negative"))


def test_correlations_of_a_log(tmp_path):
    files = write(tmp_path, "doc,term,n\n1,x,1\n1,y,3\n1,z,1\n", "doc,term,n\n2,z,1\n2,y,1\n")
    arguments = [
        "--long",
        "doc,term,n",
        "-k",
        "2",
        "--combine",
        "all",
        "--power",
        "2",
        "--eps",
        "0.001",
        "--json",
    ]
    assert thinwire("correlations", *files, *arguments).json["estimate"] == 1 + 1 + 4


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a,1\nb,2\n", True),
        ("1,1\n2,2\n", True),
        ("new york\t1\nrome\t2\n", True),
        (",count\na,1\nb,2\n", True),
        ("count\n1\n2\n", False),
        ("1\n2\n", False),
    ],
)
def test_records_are_told_from_vectors(tmp_path, text, expected):
    assert hold_records([str(path) for path in write(tmp_path, text)], ReadOptions()) == expected


def test_records_beside_a_saved_vector_are_refused(tmp_path):
    (records,), vector = write(tmp_path, "key,count\na,1\n"), tmp_path / "b.npy"
    np.save(vector, np.arange(3))
    with pytest.raises(InputError, match=r"b\.npy is a bare vector"):
        hold_records([str(records), str(vector)], ReadOptions())


def test_correlations_take_a_list_of_sites():
    found = correlations([np.ones((2, 5))] * 2, k=3, combine="all", function="binomial:2")
    assert found.estimate == pytest.approx(60)
