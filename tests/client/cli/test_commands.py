import re

import numpy as np
import pytest
import scipy.sparse as sp

from tests.support.command import thinwire
from tests.support.matrices import Oracle, dealt, purchases, with_spectrum

MATRIX = with_spectrum(np.random.default_rng(0), 400, 30, 0.7 ** np.arange(30)) + 0.1
CONTRACT = {
    *("run_id", "task", "protocol", "partition", "k", "eps", "seed", "shape", "servers", "seconds"),
    *("singular_values", "explained_variance", "explained_variance_ratio", "residual"),
    *("ratio_bound", "bytes", "rounds"),
}


def split(source, folder, partition, *options):
    done = thinwire("split", source, "-s", 2, "--partition", partition, "--out", folder, *options)
    assert done.status == 0, done.err
    return done.out.split(), re.search(r"--partition \w+ (.*?) ?-k", done.err)[1].split()


@pytest.fixture
def files(tmp_path):
    for number, part in enumerate(np.split(MATRIX, 2), 1):
        np.save(tmp_path / f"site{number}.npy", part)
    return sorted(tmp_path.glob("site*"))


@pytest.mark.parametrize(
    ("partition", "form"), [("rows", "npy"), ("columns", "csv"), ("sum", "npz"), ("sum", "csv")]
)
def test_split_then_pca_gives_the_pooled_answer(partition, form, tmp_path):
    source, model = tmp_path / f"whole.{form}", tmp_path / "model.npz"
    names = [f"c{number}" for number in range(30)]
    if form == "csv":
        np.savetxt(source, MATRIX, delimiter=",", header=",".join(names), comments="")
    else:
        np.save(source, MATRIX) if form == "npy" else sp.save_npz(source, sp.csr_array(MATRIX))
    shards, flags = split(source, tmp_path / "shards", partition)
    report = thinwire(
        "pca", *shards, "--partition", partition, *flags, "-k", 3, "--out", model, "--json"
    ).json
    assert report.keys() >= CONTRACT
    assert (report["shape"], report["servers"]) == ([400, 30], 2)
    assert report["bytes"]["total"] == report["bytes"]["up"] + report["bytes"]["down"]
    assert report["bytes"]["up"] == sum(s["up"] for r in report["rounds"] for s in r["servers"])
    with np.load(model) as saved:
        assert Oracle(MATRIX, 3, centre=True).ratio(saved["components"]) <= 1.01
        np.testing.assert_allclose(saved["mean"], MATRIX.mean(axis=0))
        assert saved["format_version"] == 1
        assert saved["singular_values"].tolist() == report["singular_values"]
        assert form != "csv" or saved["columns"].tolist() == names


def test_split_keeps_a_logs_labels_and_overwrites_nothing(tmp_path):
    log = tmp_path / "log.csv"
    log.write_text("who,what,n\n007,tea,2\n7,tea,1\n007,jam,5\nbo,jam,-1\n007,tea,1\n")
    shards, flags = split(log, tmp_path / "out", "sum", "--long", "who,what,n")
    report = thinwire("svd", *shards, "--partition", "sum", *flags, "-k", 2, "--json").json
    expected = np.linalg.svd([[5, 3], [0, 1], [-1, 0]], compute_uv=False)
    assert report["singular_values"] == pytest.approx(expected)
    again = thinwire("split", log, "--long", "who,what,n", "-s", 2, "--out", tmp_path / "out")
    assert again.status == 2
    assert "exists already" in again.err


def test_the_tables_show_components_bytes_and_the_error(files):
    done = thinwire("svd", *files, "-k", 2)
    assert done.status == 0
    for words in ("400 x 30", "because", "singular value", "proved", "on the wire", "Shipping"):
        assert words in done.out
    assert "round 1, open" in done.err


def test_labels_stay_text_on_a_terminal(tmp_path):
    (tmp_path / "a.csv").write_text("[bold]x[/bold],\x1b[2Jy\n1,2\n3,1\n0,7\n")
    done = thinwire("pca", tmp_path / "a.csv", "-k", 1)
    assert "[bold]x[/bold]" in done.out
    assert "\x1b" not in done.out


def test_plan_and_compare(files):
    plan = thinwire("plan", *files, "-k", 2, "--eps", 0.1, "--json").json
    compared = thinwire("compare", *files, "-k", 2, "--eps", 0.1, "--json").json
    private = [p["protocol"] for p in plan["plans"] if not p["sends_rows"]]
    assert [run["protocol"] for run in compared["runs"]] == private
    assert [entry["protocol"] for entry in compared["skipped"]] == ["bwz-sparse"]
    assert compared["floor_numbers"] == 2 * 2 * 30
    best = Oracle(MATRIX, 2, centre=True).best
    assert all(0.999 < run["residual"] / best < 1.1 for run in compared["runs"])
    shown = thinwire("compare", *files, "--partition", "sum", "-k", 2, "--eps", 0.1).out
    assert "Skipped fss" in shown
    assert "s*k*d = 120" in shown


def test_runs_that_send_real_rows_say_so(files, tmp_path):
    done = thinwire("svd", *files, "-k", 2, "--eps", 0.2, "--protocol", "bwz-sparse")
    assert "of the 400 rows left the sites as they are" in done.err
    shops = [tmp_path / "a.npy", tmp_path / "b.npy"]
    for path, share in zip(
        shops, dealt(purchases(np.random.default_rng(0), 900, 20), 2), strict=True
    ):
        np.save(path, share)
    flags = *shops, "-k", 2, "--partition", "sum", "--entrywise", "log1p"
    done = thinwire("pca", *flags, "--json")
    assert f"{done.json['revealed_rows']} of the 900 rows left the sites" in done.err
    assert (done.json["protocol"], done.json["eps"]) == ("row-sampling", 0.05)
    assert "it sends real rows" in thinwire("plan", *flags).out


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["-k", 31], "the limit is 30"),
        (["-k", 0], "whole number"),
        (["-k", 1, "--eps", "nan"], "eps must be"),
        (["-k", 1, "--eps", 0, "--protocol", "kvw"], "lanczos, tsqr"),
        (["-k", 1, "--partition", "sum", "--certify"], "needs --partition rows"),
        (["-k", 1, "--out", "/nowhere/model.npz"], "no folder"),
        (["missing.npy", "-k", 1], "missing.npy"),
    ],
)
def test_bad_input_gets_one_message_and_status_2(files, arguments, words):
    done = thinwire("pca", *files, *arguments, "--json", "--quiet")
    assert (done.status, done.out) == (2, "")
    assert words in done.err
    assert "Traceback" not in done.err


def test_an_input_is_never_overwritten_or_counted_twice(files):
    assert "overwrite" in thinwire("pca", *files, "-k", 1, "--out", files[0]).err
    assert "listed twice" in thinwire("pca", files[0], files[0], "-k", 1).err


def test_nan_names_the_file_row_and_column(files):
    np.save(files[1], np.where(np.arange(6000).reshape(200, 30) == 64, np.nan, 1))
    assert "site2.npy, row 3, column 5" in thinwire("pca", *files, "-k", 1).err


def test_the_demo_is_honest_and_within_eps():
    done = thinwire("demo")
    assert "Synthetic" in done.out
    ratios = dict(re.findall(r"^ +(\w+) .* (\d\.\d{4}) *$", done.out, re.M))
    assert float(re.search(r"--angle 1 .*?([\d.]+)\N{DEGREE SIGN}", done.out)[1]) <= 1
    assert float(re.search(r"--masked .*?([\d.]+)\N{DEGREE SIGN}", done.out)[1]) <= 1
    assert ratios.keys() == {"fss", "power", "kvw", "bwz"}
    assert all(1 <= float(ratio) <= 1.1 for ratio in ratios.values())
