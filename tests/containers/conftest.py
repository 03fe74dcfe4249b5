import os
import secrets
import shutil
import sys

import docker
import pytest

from tests.containers.compose import ROOT, Stack, checked, compose_command


def _unavailable(reason):
    if os.environ.get("THINWIRE_REQUIRE_CONTAINERS") == "1":
        pytest.fail(f"{reason}, and THINWIRE_REQUIRE_CONTAINERS=1", pytrace=False)
    pytest.skip(f"container tests not run: {reason}")


@pytest.fixture(scope="session")
def engine():
    try:
        client = docker.from_env(timeout=300)
        client.ping()
    except (docker.errors.DockerException, OSError) as error:
        _unavailable(f"no Docker engine answers ({error})")
    if not compose_command():
        _unavailable("neither `docker compose` nor `docker-compose` is installed")
    yield client
    client.close()


@pytest.fixture(scope="session")
def image(engine):
    """This checkout's code. The layers below it stay, as a cache for the next build."""
    tag = f"thinwire-test:{secrets.token_hex(4)}"
    if _builds_own_base(engine):
        checked(sys.executable, "deploy/build_image.py", "--tag", tag)
    else:
        checked("docker", "build", "--force-rm", "--tag", tag, ".")
    yield tag
    engine.images.remove(tag)


def _builds_own_base(engine):
    """Of the ways to a base, prefer one that needs no registry."""
    usual = (ROOT / "Dockerfile").read_text().split("ARG BASE=")[1].split()[0]
    if engine.images.list(usual):
        return False
    can_bootstrap = shutil.which("debootstrap") and os.geteuid() == 0
    return bool(can_bootstrap or engine.images.list("thinwire-cache:debian"))


@pytest.fixture(scope="module")
def demo_stack(engine, image):
    with Stack(engine, image) as stack:
        yield stack
