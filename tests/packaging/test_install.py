"""Installed outside the checkout, from a wheel and from a git URL, `thinwire demo` runs.

The second is built with no C compiler. Both share one new environment, which has thinwire's
declared dependencies and nothing else.
"""

import os
import platform
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from tests.support import ROOT

pytestmark = [
    pytest.mark.packaging,
    pytest.mark.xdist_group("packaging"),
    pytest.mark.timeout(1800),
]

PACKAGES = (
    "thinwire",
    "thinwire_common",
    "thinwire_coordinator",
    "thinwire_data",
    "thinwire_server",
)


def run(*command, cwd, **settings):
    # These would lead Python back to the checkout, or git back to its repository.
    leads_back = ("PYTHONPATH", "GIT_DIR", "GIT_INDEX_FILE", "GIT_WORK_TREE")
    environment = {name: text for name, text in os.environ.items() if name not in leads_back}
    environment |= settings
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # pip is spared compiling what is not used
    finished = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stdout + finished.stderr
    return finished.stdout


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """What a commit of the working tree would hold, so that edits are tested before they land."""
    if not (ROOT / ".git").exists():
        pytest.skip("packaging tests not run: this is not a git checkout")
    copy = tmp_path_factory.mktemp("repository")
    listed = run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT)
    for name in listed.split("\0"):
        if (ROOT / name).is_file():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, copy / name)
    git = ("git", "-c", "user.name=test", "-c", "user.email=test@localhost")
    for step in (["init"], ["add", "--all"], ["commit", "--no-gpg-sign", "-n", "-m", "Snapshot"]):
        run(*git, *step, cwd=copy)
    return copy


@pytest.fixture(scope="module")
def wheel(repository, tmp_path_factory):
    """Built from the source archive, as a release is."""
    folder = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "build", "--outdir", folder, repository, cwd=folder)
    (built,) = folder.glob("*.whl")
    return built


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    folder = tmp_path_factory.mktemp("environment")
    run(sys.executable, "-m", "venv", "--without-pip", folder, cwd=folder)
    yield folder
    shutil.rmtree(folder)


def test_the_wheel_holds_the_four_typed_packages_and_the_native_code(wheel):
    names = zipfile.ZipFile(wheel).namelist()
    has_native_code = any(name.endswith(".so") for name in names)
    assert has_native_code == bool(shutil.which("cc"))
    assert has_native_code != wheel.name.endswith("-py3-none-any.whl")
    assert "-linux_" not in wheel.name, "PyPI refuses this tag"
    assert {name.split("/")[0] for name in names if ".dist-info/" not in name} == set(PACKAGES)
    assert {f"{package}/py.typed" for package in PACKAGES} <= set(names)


def test_the_tag_asks_for_the_c_library_that_the_native_code_needs(wheel):
    if platform.libc_ver()[0] != "glibc" or not shutil.which("cc"):
        pytest.skip("only native code for glibc has versioned symbols")
    with zipfile.ZipFile(wheel) as files:
        code = b"".join(files.read(name) for name in files.namelist() if name.endswith(".so"))
    newest = max(17, *map(int, re.findall(rb"GLIBC_2\.(\d+)", code)))
    assert wheel.name.endswith(f"-py3-none-manylinux_2_{newest}_{platform.machine()}.whl")


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs_once_installed(source, wheel, repository, environment, tmp_path):
    python = environment / "bin/python"
    pip = (sys.executable, "-m", "pip", "--python", python)
    target = wheel if source == "wheel" else f"git+{repository.as_uri()}"
    run(*pip, "uninstall", "--yes", "thinwire", cwd=tmp_path)
    install = (*pip, "install", "--no-compile", "-c", ROOT / "constraints.txt", target)
    run(*install, cwd=tmp_path, CC="no-such-compiler")
    ask = "from thinwire_common.native import library; print(library.is_loaded())"
    has_native_code = run(python, "-c", ask, cwd=tmp_path, THINWIRE_NO_KERNELS="").strip() == "True"
    assert has_native_code == (source == "wheel" and bool(shutil.which("cc")))

    home = run(python, "-c", "import thinwire; print(thinwire.__file__)", cwd=tmp_path)
    assert Path(home.strip()).is_relative_to(environment)
    shown = run(environment / "bin/thinwire", "demo", cwd=tmp_path)
    assert "synthetic" in shown.lower()
    for protocol in ("fss", "kvw", "bwz"):
        row = re.search(rf"\b{protocol}\b.*\b(\d\.\d{{4}})\b", shown)
        assert row, shown
        assert 1 <= float(row[1]) <= 1.1
