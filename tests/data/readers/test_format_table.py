"""Every entry of the table has a reader, and a new entry needs nothing else."""

import importlib
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from thinwire_data.readers.base.array_frame import ArrayFrame
from thinwire_data.readers.formats import FORMATS, Format
from thinwire_data.readers.gathering import detect
from thinwire_data.readers.load import read_table


@pytest.mark.parametrize("entry", FORMATS, ids=lambda entry: entry.name)
def test_an_entry_names_a_reader(entry):
    module = importlib.import_module(f"thinwire_data.readers.{entry.module}")
    assert callable(module.read_table if entry.reads_whole else module.open_frame)
    assert hasattr(module, "recognises") == bool(entry.refines)


def test_no_name_suffix_or_mark_has_two_formats():
    signs = [sign for f in FORMATS for sign in (f.name, *f.suffixes, *f.marks, *f.text_marks)]
    assert len(set(signs)) == len(signs)


def test_a_format_may_claim_files_that_pass_for_another(tmp_path, monkeypatch):
    def open_frame(opening):
        left, right = (np.load(source.path) for source in opening.sources)
        return ArrayFrame.holding(opening.sources[0], np.hstack([left, right]))

    def recognises(sources):
        return [source.path.stem for source in sources] == ["left", "right"]

    reader = SimpleNamespace(open_frame=open_frame, recognises=recognises)
    monkeypatch.setitem(sys.modules, "thinwire_data.readers.halves", reader)
    entry = Format("halves", "halves", (), refines=("npy",), joins_files=True)
    monkeypatch.setattr(detect, "FORMATS", (*FORMATS, entry))
    np.save(tmp_path / "left.npy", [[1, 2]])
    np.save(tmp_path / "right.npy", [[3, 4]])
    assert read_table(str(tmp_path)).matrix.tolist() == [[1, 2, 3, 4]]
    (tmp_path / "right.npy").rename(tmp_path / "more.npy")
    assert read_table(str(tmp_path)).matrix.tolist() == [[1, 2], [3, 4]]
