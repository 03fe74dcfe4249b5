"""Adding to the public surface passes. Removing or changing any of it fails."""

import argparse
import re
import subprocess
import sys

import pytest

from tests.release import surface
from tests.release.clusters import Services, write_files
from tests.release.stored import STORED
from tests.release.surface import breaks
from tests.release.trees import FIRST, NEW

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # the runs' notes

SCHEMA = STORED[FIRST].schema


def broken(part, now):
    releases = (release for release in STORED.values() if part in release.surface)
    return [f"{each}: {line}" for each in releases for line in breaks(each.surface[part], now)]


@pytest.mark.parametrize("part", ["python", "fitted", "commands", "variables"])
def test_names_arguments_and_flags(part):
    assert broken(part, getattr(surface, f"of_{part}")()) == []


def test_json_and_model_keys(tmp_path):
    with Services() as services:
        cluster = services.coordinator(NEW, services.sites(NEW, write_files(tmp_path)))
        assert broken("outputs", surface.of_outputs(cluster, tmp_path)) == []


@pytest.mark.parametrize("release", STORED.values(), ids=str)
def test_fields_enums_and_rpcs(release):
    assert breaks(surface.of_protos(release.schema), surface.of_protos(surface.schema())) == []


def test_the_released_check_of_the_c_code(monkeypatch):
    code = "from thinwire_common.native import library; print(library.describe())"
    for variable, expected in (("0", "avx512|avx2|baseline|absent"), ("1", "off")):
        monkeypatch.setenv("THINWIRE_NO_KERNELS", variable)
        said = subprocess.check_output([sys.executable, "-c", code], text=True)
        assert re.fullmatch(expected, said.strip())


@pytest.mark.parametrize(
    ("function", "is_kept"),
    [
        (lambda a, b=1, *, c=2: 0, True),
        (lambda a, b=1, d=0, *, e=0, c=2: 0, True),
        (lambda a, b=1, c=2: 0, True),
        (lambda a, b=1: 0, False),
        (lambda a, b=1.5, *, c=2: 0, False),
        (lambda a, d=0, b=1, *, c=2: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda a, /, b=1, *, c=2: 0, False),
        (lambda z, b=1, *, c=2: 0, False),
        (lambda a, b=1, *, c=2, d: 0, False),
    ],
)
def test_the_comparison_of_arguments(function, is_kept):
    released = surface.of_function("f", lambda a, b=1, *, c=2: 0)
    assert (not breaks(released, surface.of_function("f", function))) == is_kept


def flags(name="--way", extra=None, **changes):
    parser = argparse.ArgumentParser()
    parser.add_argument(name, **{"choices": ["a", "b"], "default": "a"} | changes)
    if extra is not None:
        parser.add_argument("--new", **extra)
    return surface.of_parser("command", parser)


def test_the_comparison_of_flags():
    for kept in (flags(), flags(choices=["c", "b", "a"]), flags(extra={})):
        assert not breaks(flags(), kept)
    changes = {"choices": ["a"], "default": "b", "nargs": 2, "required": True, "name": "--other"}
    for key, value in (changes | {"extra": {"required": True}}).items():
        assert breaks(flags(), flags(**{key: value})), key


def test_the_comparison_of_keys():
    def keys(report):
        return dict.fromkeys(surface.keys_of("json", report), surface.PRESENT)

    released = keys({"rounds": [{"up": 1}]})
    assert not breaks(released, keys({"rounds": [{"up": 2, "down": 3}], "new": 4}))
    assert breaks(released, keys({"rounds": [{"down": 3}]})) == ["json.rounds.up is gone"]


@pytest.mark.parametrize(("key", "value"), [("number", 9), ("type", 1), ("name", "other")])
def test_the_comparison_of_fields(key, value):
    changed = type(SCHEMA).FromString(SCHEMA.SerializeToString())
    fields = dict(surface.messages_of(changed))["thinwire.v1.RunHandle"].field
    fields.add(name="added", number=2)
    assert not breaks(surface.of_protos(SCHEMA), surface.of_protos(changed))
    setattr(fields[0], key, value)
    assert len(breaks(surface.of_protos(SCHEMA), surface.of_protos(changed))) == 1


def test_the_families_still_give_their_estimators():
    from thinwire import KernelPCA, KMeans, kernels, selection

    assert (kernels.KernelPCA, selection.KMeans) == (KernelPCA, KMeans)
