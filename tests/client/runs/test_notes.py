import warnings

import numpy as np
import pytest

import thinwire
from tests.support.clusters import dataset_of
from tests.support.command import thinwire as command
from thinwire_data.notes import Quoting
from thinwire_data.table import Table

ROWS = np.random.default_rng(0).normal(size=(20, 3))


def test_a_remote_sites_notes_are_warned_and_kept_without_the_data_that_they_quote(tmp_path):
    notes = ["b.csv: skipped a title", Quoting("b.csv: 'Eve' twice", "b.csv: a label twice")]
    with dataset_of([ROWS, Table(-ROWS, "b.csv", notes=notes)]) as data, pytest.warns() as caught:
        thinwire.PCA(1).fit(data).save(tmp_path / "m.npz")
    expected = ["site2: skipped a title", "site2: a label twice"]
    assert [(str(w.message), w.filename) for w in caught] == [(x, __file__) for x in expected]
    assert thinwire.load(tmp_path / "m.npz").run_.notes == expected


def test_clean_data_has_no_notes_and_no_preparation():
    with warnings.catch_warnings(action="error"):
        run = thinwire.KMeans(2).fit(ROWS).run_
    assert (run.notes, run.preparation) == ([], {})


def test_a_local_files_note_is_printed_once(tmp_path):
    np.savetxt(tmp_path / "a.csv", ROWS, delimiter=",")
    done = command("pca", tmp_path / "a.csv", "-k", 1, "--json")
    assert done.err.count("found no header") == 1
    assert done.json["notes"] == ["a.csv: found no header: line 1 is read as data"]


@pytest.mark.parametrize(
    ("second", "said"),
    [
        (np.zeros((0, 3)), "site2: it has no rows, so the answer is that of the other sites"),
        (np.eye(3), "site1 and site2 have the same data; a row that is at both counts twice"),
    ],
)
def test_a_site_that_is_empty_or_a_copy_is_noted(second, said):
    with pytest.warns(UserWarning, match=said):
        thinwire.PCA(1).fit(thinwire.Shards([np.eye(3), second]))


def test_sites_with_the_same_row_labels_are_noted(tmp_path):
    for name, value in (("north", 1), ("south", 2)):
        (tmp_path / f"{name}.csv").write_text(f"id,a,b\nann,{value},5\nbob,3,4\n")
    done = command("pca", *sorted(tmp_path.iterdir()), "--row-id", "id", "-k", 1)
    assert "north.csv and south.csv have the same row labels" in done.err
