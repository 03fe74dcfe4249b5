import json

import pytest

from thinwire_common.errors import InputError
from thinwire_data.readers.options import ReadOptions, parse_size


def test_sizes():
    sizes = {"512MB": 512e6, "2GiB": 2**31, "100kB": 1e5, "4096": 4096, "1.5 g": 1.5e9}
    assert {text: parse_size(text) for text in sizes} == sizes


def test_options_survive_json(site):
    names = site.write("a\nb, c\n\n", "names.txt")
    options = site.options(f"--names @{names} --delimiter tab --memory 1kB --no-header")
    assert options == ReadOptions(names=("a", "b, c"), delimiter="\t", memory=1000, header=False)
    assert ReadOptions.from_json(json.loads(json.dumps(options.to_json()))) == options
    assert site.options() == ReadOptions()


@pytest.mark.parametrize(
    "flags",
    [
        "--memory lots",
        "--memory 0",
        "--long a",
        "--long a,b --transpose",
        "--long a,b,c --drop d",
        "--long a,b,c --format counts",
        "--delimiter ab",
        "--decimal , --thousands ,",
        "--encoding klingon",
        "--encoding hex",
        "--skip-lines -1",
        "--columns ''",
        "--names @absent",
    ],
)
def test_bad_options_are_refused(site, flags):
    with pytest.raises(InputError):
        site.options(flags)
