import re
import shutil

import pytest

from tests.support import FIXTURES
from tests.support.command import thinwire
from thinwire.cli import build_parser
from thinwire.cli.cluster.datasets import datasets_of
from thinwire_data.origins import Origin
from thinwire_data.readers.options import ReadOptions

SERVE = ("serve", "--listen", "127.0.0.1:0")


def test_each_dataset_has_its_own_flags_over_the_commands(tmp_path):
    file = shutil.copy(FIXTURES / "datasets_v1.toml", tmp_path)
    (tmp_path / "wanted.txt").write_text("iron\nzinc\n")
    flags = ("--datasets", file, "--data", "plain=x.npy", "--delimiter", ";")
    sales = ReadOptions(long=("customer", "item, as sold"), delimiter="\t", memory=2_000_000)
    blood = ReadOptions(
        row_id="FID,IID",
        columns=("iron", "zinc"),
        missing_words=("-999", "@none"),
        header=True,
        skip_lines=2,
        delimiter=";",
    )
    assert datasets_of(build_parser().parse_args([*SERVE, *flags])) == {
        "plain": Origin("x.npy", ReadOptions(delimiter=";")),
        "sales": Origin(f"{tmp_path}/sales/*.csv", sales),
        "blood tests": Origin(f"{tmp_path}/blood.csv", blood, numeric_only=True, reloads=False),
    }


A = "[datasets.a]\npath = 'a.csv'\n"


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (A + "row_id = 'id'", r"\[datasets.a\]: the key 'row_id' is unknown; is it row-id\?"),
        (A + "skip-lines = '2'", r"a\], key skip-lines: it takes a whole number, not '2'"),
        (A + "skip-lines = true", "key skip-lines: it takes a whole number"),
        (A + "header = 'no'", "key header: it takes true or false"),
        (A + "drop = [['x']]", "key drop: it takes text in quotes or a list"),
        (A + "drop = []", "key drop: .* at least one name"),
        (A + "format = 'cvs'", "key format: --format is one of"),
        (A + "memory = 'much'", "key memory: 'much' is not a size"),
        (A + "long = 'a,b'\ntranspose = true", r"a\]: --long does not go with --transpose"),
        (A + "path = 'b.csv'\n", "not TOML.*line 3"),
        ("[datasets.a]\nheader = true", "key path"),
        ("[datasets]\na = 'a.csv'", "must be a table"),
        ("[a]\npath = 'a.csv'", "the key 'a' is unknown"),
        ("version = 2\n" + A, "has version 2"),
        ("", "names no dataset"),
        ("[datasets.taken]\npath = 'a.csv'", "taken by --data"),
    ],
)
def test_a_fault_is_named_with_its_file_and_place(tmp_path, text, said):
    (file := tmp_path / "site.toml").write_text(text)
    done = thinwire(*SERVE, "--datasets", file, "--data", "taken=x.npy")
    assert done.status == 2 and re.search(f"site.toml.*{said}", done.err), done.err


def test_a_server_needs_some_dataset():
    assert "--data NAME=FILE or --datasets" in thinwire(*SERVE).err
