import argparse
import shlex

import numpy as np
import pytest

from thinwire.cli.flags.read_options import add_read_options, read_options
from thinwire_common.errors import InputError
from thinwire_data.readers.load import read


class Site:
    """A scratch folder whose files are read with flags as a user types them."""

    def __init__(self, folder):
        self.folder = folder

    def write(self, content, name="site.csv"):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    def options(self, flags=""):
        parser = argparse.ArgumentParser()
        add_read_options(parser)
        return read_options(parser.parse_args(shlex.split(flags)))

    def open(self, name, flags=""):
        return read(str(self.folder / name), self.options(flags))

    def read(self, content, flags="", name="site.csv"):
        self.write(content, name)
        return self.open(name, flags)

    def refusal(self, content, flags="", name="site.csv"):
        with pytest.raises(InputError) as caught:
            self.open(name, flags) if content is None else self.read(content, flags, name)
        return str(caught.value)

    @staticmethod
    def values(table):
        matrix = table.matrix
        if hasattr(matrix, "map_blocks"):
            matrix = np.vstack(list(matrix.map_blocks(lambda block, start: block)))
        return (matrix if isinstance(matrix, np.ndarray) else matrix.toarray()).tolist()


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


@pytest.fixture
def tiny_chunks(monkeypatch):
    """Puts chunk boundaries everywhere, as only a large file would."""
    monkeypatch.setattr("thinwire_data.readers.base.text.CHUNK_BYTES", 37)
    monkeypatch.setattr("thinwire_data.readers.tables.csv.delimited._SAMPLE_BYTES", 1)
