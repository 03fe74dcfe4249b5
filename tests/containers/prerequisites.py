"""What the machine lacks is a skip with its reason. A fault in the Dockerfile stays a failure."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT

USUAL_BASE = (ROOT / "Dockerfile").read_text().split("ARG BASE=")[1].split()[0]
ON_THE_USUAL_BASE = ("docker", "build", "--force-rm", ".")
ON_OUR_OWN_BASE = (sys.executable, "deploy/build_image.py")


def unavailable(reason):
    if os.environ.get("THINWIRE_REQUIRE_CONTAINERS") == "1":
        pytest.fail(f"{reason}, and THINWIRE_REQUIRE_CONTAINERS=1", pytrace=False)
    pytest.skip(f"container tests not run: {reason}")


def build_command():
    """Gets a base first. Of the ways to one, it prefers those that need no registry."""
    if not shutil.which("docker"):
        unavailable("the `docker` command is not installed")
    if not _failure_of("docker", "image", "inspect", USUAL_BASE):
        return ON_THE_USUAL_BASE
    if not (making := _failure_of(*ON_OUR_OWN_BASE, "--base-only")):
        return ON_OUR_OWN_BASE
    if pulling := _failure_of("docker", "pull", USUAL_BASE):
        unavailable(f"no base image can be made ({making}) or pulled ({pulling})")
    return ON_THE_USUAL_BASE


def _failure_of(*command):
    """Its last words, if it fails."""
    finished = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    lines = [f"exit status {finished.returncode}", *finished.stderr.strip().splitlines()]
    return lines[-1] if finished.returncode else None
