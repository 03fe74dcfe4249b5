#!/usr/bin/env python3
"""Builds thinwire's image where no image registry can be reached.

The base is Debian, made by debootstrap from this machine's apt mirror, with wheels that this
machine's pip has collected. The ordinary Dockerfile then runs on it, with no network. The layers
below thinwire's own code are kept as thinwire-cache:*, so that the next build is quick.
"""

import argparse
import hashlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Sequence
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
CACHE = "thinwire-cache"
EXTRAS = ("hdf5",)
_OLDEST_DEBIAN = 12  # the first with Python 3.11
_DOWNLOAD_SECONDS = 600  # wget alone would try a silent mirror for hours
_PROBE = """
import json, platform
print(json.dumps([platform.python_version(), platform.machine(), platform.libc_ver()[1]]))
"""
_WHEEL_LAYER = """
FROM {debian}
COPY wheels /wheels
ENV PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tag", default="thinwire", help="the image's name (default: thinwire)")
    parser.add_argument("--extras", nargs="*", default=EXTRAS, help="default: hdf5")
    parser.add_argument("--base-only", action="store_true", help="make the base, and stop")
    args = parser.parse_args()
    try:
        base = with_wheels(debian_image(), args.extras)
        if not args.base_only:
            build(args.tag, base, args.extras)
    except (subprocess.CalledProcessError, FileNotFoundError) as error:
        sys.exit(f"the image was not built: {error}")


def build(tag: str, base: str, extras: Sequence[str]) -> None:
    command = ["docker", "build", "--force-rm", "--network", "none"]
    command += ["--build-arg", f"BASE={base}", "--build-arg", f"EXTRAS={' '.join(extras)}"]
    _run(*command, "--target", "dependencies", "--tag", f"{CACHE}:dependencies", ROOT)
    _run(*command, "--tag", tag, ROOT)


def debian_image() -> str:
    tag = f"{CACHE}:debian"
    if _image_id(tag):
        return tag
    if os.geteuid() != 0:
        sys.exit("the first build needs root: run `sudo deploy/build_image.py --base-only` once")
    suite, *mirror = apt_source()
    with tempfile.TemporaryDirectory() as folder:
        tree, archive = Path(folder, "tree"), Path(folder, "tree.tar")
        options = ["--variant=minbase", "--include=python3,python3-venv", "--force-check-gpg"]
        command, target = [*debootstrap(Path(folder)), *options], [suite, tree, *mirror]
        # The download is apart because it mounts nothing, and so is safe to cut short.
        download = ["timeout", str(_DOWNLOAD_SECONDS), *command, "--download-only", *target]
        _attempt(download, "debootstrap cannot fetch Debian; it needs a mirror and Debian's keys")
        _attempt([*command, *target], "debootstrap cannot install Debian here")
        # These describe the building machine, and a mirror's address may hold a password.
        for name in ("etc/apt/sources.list", "etc/resolv.conf", "etc/hostname"):
            (tree / name).write_text("")
        unwanted = ("var/cache/apt", "var/lib/apt/lists", "var/log", "usr/share/doc")
        _run(
            "tar", *(f"--exclude=./{name}/*" for name in unwanted), "-cf", archive, "-C", tree, "."
        )
        _run("docker", "import", "--change", "ENV PATH=/usr/sbin:/usr/bin:/sbin:/bin", archive, tag)
    return tag


def debootstrap(folder: Path) -> list[str | Path]:
    """The machine's own, or else a copy unpacked in `folder`, which installs nothing."""
    if shutil.which("debootstrap"):
        return ["debootstrap"]
    problem = "debootstrap is absent, and apt cannot fetch it; install it"
    _attempt(["apt-get", "download", "-qq", "debootstrap"], problem, cwd=folder)
    _attempt(["dpkg-deb", "--extract", *folder.glob("debootstrap_*.deb"), folder], problem)
    scripts = folder / "usr/share/debootstrap"
    return ["env", f"DEBOOTSTRAP_DIR={scripts}", "sh", folder / "usr/sbin/debootstrap"]


def apt_source() -> list[str]:
    """The suite and mirror that apt uses here; failing that, stable and debootstrap's default."""
    if shutil.which("apt-get"):
        fields = "$(VERSION)|$(CODENAME)|$(REPO_URI)"
        wanted = ("Label: Debian", "Component: main", "Identifier: Packages")
        for line in _output("apt-get", "indextargets", "--format", fields, *wanted).splitlines():
            version, suite, mirror = line.split("|", 2)
            major = version.partition(".")[0]
            recent = major.isdigit() and int(major) >= _OLDEST_DEBIAN
            if recent and "-" not in suite and mirror.startswith(("http:", "https:", "file:")):
                return [suite, mirror]
    return ["stable"]


def with_wheels(debian: str, extras: Sequence[str]) -> str:
    """`debian`, with a pip that installs from a folder of everything the Dockerfile asks for."""
    pyproject, constraints = ROOT / "pyproject.toml", ROOT / "constraints.txt"
    wanted = _output(sys.executable, ROOT / "deploy/requirements.py", pyproject, *extras)
    wanted += "\n".join(tomllib.loads(pyproject.read_text())["build-system"]["requires"])
    inputs = _image_id(debian) + wanted + constraints.read_text() + _WHEEL_LAYER
    tag = f"{CACHE}:wheels-{hashlib.sha256(inputs.encode()).hexdigest()[:12]}"
    if _image_id(tag):
        return tag
    with tempfile.TemporaryDirectory() as folder:
        download = [sys.executable, "-m", "pip", "download", "--quiet", "--only-binary=:all:"]
        download += ["--constraint", str(constraints), "--dest", f"{folder}/wheels"]
        download += [*_target_of(debian), *wanted.splitlines()]
        _attempt(download, "pip cannot fetch the wheels for the base; it needs a package index")
        Path(folder, "Dockerfile").write_text(_WHEEL_LAYER.format(debian=debian))
        _run("docker", "build", "--force-rm", "--tag", tag, folder)
    return tag


def _target_of(image: str) -> list[str]:
    """pip's flags for the image's Python and C library, which need not be this machine's."""
    probe = _output("docker", "run", "--rm", "--network", "none", image, "python3", "-c", _PROBE)
    python, machine, glibc = json.loads(probe)
    newest_first = range(int(glibc.split(".")[1]), 4, -1)
    platforms = [*(f"manylinux_2_{minor}" for minor in newest_first), "manylinux2014"]
    return [f"--python-version={python}", *(f"--platform={p}_{machine}" for p in platforms)]


def _image_id(tag: str) -> str:
    return _output("docker", "images", "--quiet", "--no-trunc", tag).strip()


def _attempt(command: Sequence[str | Path], problem: str, cwd: Path | None = None) -> None:
    """Exits with `problem`, and not with the command, in which a mirror may have a password."""
    try:
        subprocess.run(command, check=True, cwd=cwd)
    except (subprocess.CalledProcessError, FileNotFoundError):
        sys.exit(problem)


def _run(*command: str | Path) -> None:
    subprocess.run(command, check=True)


def _output(*command: str | Path) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


if __name__ == "__main__":
    main()
