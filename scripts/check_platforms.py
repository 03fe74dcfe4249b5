"""Shows that the dependencies resolve as wheels on each platform, alone and beside Flower.

It asks the package index through uv, and installs nothing. Exits with 1 if anything fails.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PLATFORMS = {
    "Linux, x86-64": "x86_64-manylinux_2_28",
    "Linux, ARM": "aarch64-manylinux_2_28",
    "macOS, Intel": "x86_64-apple-darwin",
    "macOS, Apple silicon": "aarch64-apple-darwin",
    "Windows, x86-64": "x86_64-pc-windows-msvc",
}
PYTHONS = ("3.11", "3.12", "3.13", "3.14")
MACOS = "14.0"  # the oldest for which netCDF4 has wheels on Apple silicon


def resolve(platform: str, python: str, *flags: str, beside: str = "") -> dict[str, str] | str:
    """Each package's version, or uv's account of why there is none."""
    command = [sys.executable, "-m", "uv", "pip", "compile", "--quiet", "--only-binary=:all:"]
    command += ["--python-platform", platform, "--python-version", python, *flags]
    finished = subprocess.run(
        [*command, "pyproject.toml", "-"],
        input=beside,
        cwd=ROOT,
        env=os.environ | {"MACOSX_DEPLOYMENT_TARGET": MACOS},
        capture_output=True,
        text=True,
    )
    if finished.returncode:
        return finished.stderr or f"uv ended with status {finished.returncode}"
    return dict(re.findall(r"^(\S+)==(\S+)", finished.stdout, re.M))


def newest_flower() -> str:
    """Asked for by version, so that no resolution passes by going back to an old one."""
    command = [sys.executable, "-m", "uv", "pip", "compile", "--quiet", "--no-deps", "-"]
    listed = subprocess.check_output(command, input="flwr", text=True)
    return next(line for line in listed.splitlines() if line.startswith("flwr=="))


def passes(case: str, outcome: dict[str, str] | str, shown: str = "protobuf") -> bool:
    if isinstance(outcome, str):
        print(f"FAILED  {case}\n{outcome}")
        return False
    print(f"ok      {case}: {len(outcome)} wheels, {shown} {outcome[shown]}")
    return True


def main() -> int:
    results, flower = [], newest_flower()
    for name, platform in PLATFORMS.items():
        for python in PYTHONS:
            outcome = resolve(platform, python, "--extra=all")
            results.append(passes(f"{name}, Python {python}, every extra", outcome))
        # Flower's newest needs a cryptography that has no wheels for Intel Macs.
        wanted = "flwr>=1.30" if name == "macOS, Intel" else flower
        outcome = resolve(platform, PYTHONS[0], "--extra=all", beside=wanted)
        results.append(passes(f"{name}, beside Flower", outcome, "flwr"))
        outcome = resolve(platform, PYTHONS[0], "--extra=hdf5", "--constraint=constraints.txt")
        results.append(passes(f"{name}, as pinned for the image and `make demo`", outcome))
    return not all(results)


if __name__ == "__main__":
    sys.exit(main())
