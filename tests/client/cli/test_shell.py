"""Windows's command line. All but the last test act it out, so that they run everywhere."""

import io
import sys

import numpy as np
import pytest

from tests.support.command import thinwire
from thinwire.cli import shell


@pytest.fixture
def windows(monkeypatch):
    monkeypatch.setattr(shell, "IS_WINDOWS", True)


def test_paths_keep_their_backslashes(windows):
    words = [r"a=C:\data\new.csv", r"b=\\host\my files\#1.csv"]
    assert shell.join(words) == r'a=C:\data\new.csv "b=\\host\my files\#1.csv"'
    assert shell.split(shell.join(words)) == words


def test_a_pattern_is_not_silently_taken_for_one_site(windows, tmp_path):
    for site in range(2):
        np.save(tmp_path / f"site{site}.npy", np.random.default_rng(site).normal(size=(9, 4)))
    command = "pca", tmp_path / "site*.npy", "-k", 1, "--json"
    refused = thinwire(*command, "--partition", "sum")
    assert refused.status == 2 and "list them" in refused.err
    stacked = thinwire(*command)
    assert stacked.json["servers"] == 1 and "stacked as one site" in stacked.err


@pytest.mark.parametrize(("is_windows", "written"), [(True, "Łódź"), (False, r"\u0141\xf3d\u017a")])
def test_any_label_can_be_printed_to_a_file(is_windows, written, monkeypatch):
    monkeypatch.setattr(shell, "IS_WINDOWS", is_windows)
    monkeypatch.delenv("PYTHONIOENCODING", raising=False)
    file = io.BytesIO()
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(file, "ascii"))
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    shell.prepare_output()
    print("Łódź", end="", flush=True)
    assert file.getvalue().decode() == written


@pytest.mark.skipif(sys.platform != "win32", reason="elsewhere an open file can be replaced")
def test_an_output_that_is_held_open_is_refused_before_the_run(tmp_path):
    with open(tmp_path / "model.npz", "wb"):
        finished = thinwire("pca", tmp_path / "none.csv", "-k", 1, "--out", tmp_path / "model.npz")
    assert finished.status == 2 and "open in another program" in finished.err
