import secrets

import docker
import pytest

from tests.containers.compose import Stack, checked, compose_command
from tests.containers.prerequisites import build_command, unavailable


@pytest.fixture(scope="session")
def engine():
    try:
        client = docker.from_env(timeout=300)
        client.ping()
    except (docker.errors.DockerException, OSError) as error:
        unavailable(f"no Docker engine answers ({error})")
    if not compose_command():
        unavailable("neither `docker compose` nor `docker-compose` is installed")
    yield client
    client.close()


@pytest.fixture(scope="session")
def image(engine):
    """This checkout's code. The layers below it stay, as a cache for the next build."""
    tag = f"thinwire-test:{secrets.token_hex(4)}"
    checked(*build_command(), "--tag", tag)
    yield tag
    engine.images.remove(tag)


@pytest.fixture(scope="module")
def demo_stack(engine, image):
    with Stack(engine, image) as stack:
        yield stack
