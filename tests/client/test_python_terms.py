"""Errors and notes name Python's arguments in Python, and flags on the command line."""

import numpy as np
import pandas as pd
import pytest

import thinwire
from tests.support.clusters import dataset_of
from tests.support.command import thinwire as command
from thinwire import CX, PCA, InputError, KernelRidge, KMeans, Shards
from thinwire.python_terms import in_python_terms
from thinwire_common.mentions import Wording, opt

X = np.random.default_rng(0).random((12, 4))
FRAME = pd.DataFrame(X, columns=list("abcd"))


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        (lambda: PCA(2, certify=True).fit(Shards([X, X], "sum")), 'certify=True needs partition="'),
        (lambda: PCA(2, rounding="none", max_bytes=99).fit(X), 'go with rounding="none"'),
        (lambda: PCA(2, eps=0, protocol="kvw").fit(X), "for eps=0 use"),
        (lambda: PCA(5).fit(X), "^n_components = 5 is too large"),
        (lambda: KMeans(13).fit_predict(X), "^n_clusters = 13 is too large"),
        (lambda: CX(1, n_columns=5).fit(X), "^n_columns = 5 is too large"),
        (lambda: CX(1).fit(Shards([X, X], "sum")), 'partition="rows" or "columns", not sum'),
        (lambda: PCA(1).fit(Shards([FRAME, FRAME[["a"]]])), 'give match="union"'),
        (lambda: KernelRidge(8, folds=3, masked=True).fit(Shards([X] * 3), [X[:, 0]] * 3), "ds=3"),
        (lambda: Shards([X], normalize_rows=-1), "normalize_rows= takes a total"),
        (lambda: thinwire.moments(Shards([X[0], X[0, :2]], "sum"), 2), 'match="union" pads'),
    ],
)
def test_an_error_names_the_argument(call, expected):
    with pytest.raises(InputError, match=expected) as caught:
        call()
    assert "--" not in str(caught.value)


def test_a_note_names_the_argument_and_points_at_the_caller():
    with pytest.warns(UserWarning, match="if it has larger units, scale=True") as caught:
        PCA(2).fit(FRAME * [1e6, 1, 1, 1])
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            f"the site's {opt.scale} and a row's {opt.eps('1e-4')}.",
            "the site's scale=True and a row's eps=1e-4.",
        ),
        (
            f"pass {opt.decimal(repr(','))} or {opt.drop(repr('a b'))} or {opt.drop(3)}",
            "pass decimal=',' or drop=['a b'] or drop=['3']",
        ),
        (f"{opt.format('10x-h5')} needs {opt.no_header}", 'format="10x-h5" needs header=False'),
        (f"the column --scale needs {opt.scale}", "the column --scale needs scale=True"),
        (f"serve {opt.output('DIR')}", "serve --output DIR"),
        ("column '--scale' of out/--eps or a--eps", None),
        ("run `thinwire transform --partition sum`, or serve --output DIR", None),
    ],
    ids=lambda text: text and str(Wording(text)),  # the marks differ from worker to worker
)
def test_only_flags_that_have_an_argument_are_reworded(text, expected):
    @in_python_terms
    def fail(scale=False, eps=0.1):
        raise InputError(text)

    with pytest.raises(InputError) as caught:
        fail()
    assert str(caught.value) == (expected or text)


def test_what_a_server_says_of_a_file_names_arguments_and_spares_the_users_words(tmp_path):
    path = tmp_path / "a --scale b.csv"
    FRAME.assign(id=range(12)).to_csv(path, index=False)
    with pytest.warns(UserWarning) as caught:
        PCA(1).fit(Shards([path]))
    assert "a --scale b.csv: column 5 ('id')" in str(caught[0].message)
    assert "pass row_id= or drop=" in str(caught[0].message)
    FRAME.assign(e=[np.nan, *range(11)]).to_csv(path, index=False)
    with pytest.raises(InputError, match=r'a --scale b.csv.*missing="mean"'):
        PCA(1).fit(Shards([path]))
    with pytest.raises(InputError, match=r"a --scale b.csv: drop=.*'--eps'"):
        PCA(1).fit(Shards([path], drop=["--eps"]))


def test_a_runs_note_names_the_argument_and_the_report_the_flag():
    frame = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "id": range(12)})
    with pytest.warns(UserWarning) as caught:
        model = PCA(1).fit(frame)
    assert any("pass row_id= or drop=" in str(warning.message) for warning in caught)
    assert any("pass --row-id or --drop" in note for note in model.run_.notes)


def test_a_cluster_keeps_the_flags_with_which_its_servers_read():
    with dataset_of([X]) as dataset, pytest.raises(InputError, match="--target"):
        KernelRidge(8).fit(dataset)


def test_the_command_line_keeps_its_flags(tmp_path):
    FRAME.to_csv(tmp_path / "a.csv", index=False)
    CX(1).fit(FRAME).save(tmp_path / "m.npz")
    FRAME[["a"]].to_csv(tmp_path / "b.csv", index=False)
    done = command("transform", tmp_path / "m.npz", tmp_path / "b.csv", "--out", tmp_path / "o.csv")
    assert "--match union" in done.err
