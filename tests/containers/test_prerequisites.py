"""Each way to lack a base image, on a machine whose commands are stand-ins. It needs no engine."""

import os
import shutil

import pytest

from tests.containers.prerequisites import ON_OUR_OWN_BASE, ON_THE_USUAL_BASE, build_command

pytestmark = pytest.mark.skipif(not shutil.which("timeout"), reason="it needs GNU's commands")

NO_IMAGES = """case $1 in
    images) ;;
    pull) echo no registry answers >&2; exit 1;;
    *) exit 1;;
esac"""
ONLY_DEBIAN = """case "$*" in
    images*:debian) echo id;;
    images*) ;;
    run*) echo '["3.11.2", "x86_64", "2.36"]';;
    *) exit 1;;
esac"""


@pytest.fixture
def machine(tmp_path, monkeypatch):
    (tmp_path / "timeout").symlink_to(shutil.which("timeout"))
    for name in [name for name in os.environ if name.startswith(("PIP_", "THINWIRE_REQUIRE"))]:
        monkeypatch.delenv(name)
    variables = {"PATH": tmp_path, "PYTHONPATH": tmp_path, "PIP_CONFIG_FILE": os.devnull}
    for name, value in (variables | {"PIP_NO_INDEX": 1}).items():
        monkeypatch.setenv(name, str(value))

    def equip(commands, user=0):
        (tmp_path / "sitecustomize.py").write_text(f"import os; os.geteuid = lambda: {user}")
        for name, script in commands.items():
            (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
            (tmp_path / name).chmod(0o755)

    return equip


def outcome():
    """Both kinds are caught, since a skip that got away would pass for success."""
    try:
        return build_command()
    except (pytest.skip.Exception, pytest.fail.Exception) as stop:
        return stop


@pytest.mark.parametrize(
    ("commands", "user", "reason"),
    [
        ({}, 0, "`docker` command is not installed"),
        ({"docker": NO_IMAGES}, 1000, "needs root"),
        ({"docker": NO_IMAGES}, 0, "debootstrap is absent"),
        ({"docker": NO_IMAGES, "apt-get": "[ $1 != download ]"}, 0, "debootstrap is absent"),
        ({"docker": NO_IMAGES, "debootstrap": "exit 1"}, 0, "needs a mirror"),
        ({"docker": NO_IMAGES, "debootstrap": "[ $4 = --download-only ]"}, 0, "cannot install"),
        ({"docker": NO_IMAGES}, 0, "no registry answers"),
        ({"docker": ONLY_DEBIAN}, 1000, "needs a package index"),
    ],
    ids=["docker", "root", "apt", "debootstrap", "mirror", "chroot", "registry", "index"],
)
def test_a_lack_is_a_skip_with_its_reason_unless_containers_are_required(
    commands, user, reason, machine, monkeypatch
):
    machine(commands, user)
    for required, kind in (("0", pytest.skip.Exception), ("1", pytest.fail.Exception)):
        monkeypatch.setenv("THINWIRE_REQUIRE_CONTAINERS", required)
        stop = outcome()
        assert type(stop) is kind and reason in stop.msg, stop


@pytest.mark.parametrize(
    ("docker", "expected"),
    [
        ("[ $1 = image ]", ON_THE_USUAL_BASE),
        ("[ $1 = images ] && echo id", ON_OUR_OWN_BASE),
        ("[ $1 = images ] || [ $1 = pull ]", ON_THE_USUAL_BASE),
    ],
    ids=["present", "cached", "pulled"],
)
def test_any_one_way_to_a_base_is_enough(docker, expected, machine):
    machine({"docker": docker}, user=1000)
    assert outcome() == expected
