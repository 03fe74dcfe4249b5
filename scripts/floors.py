"""Prints constraints for pip that hold each dependency at the floor that pyproject.toml states.

The tools of the tests have no floors, and keep their versions from constraints.txt.
"""

import re
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def name_of(requirement: str) -> str:
    return re.split(r"[^\w-]", requirement, maxsplit=1)[0].lower().replace("_", "-")


def floors() -> dict[str, str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    offered = extras["all"][0].removeprefix("thinwire[").removesuffix("]").split(",")
    found = {}
    for line in [*project["dependencies"], *(line for name in offered for line in extras[name])]:
        if not (floor := re.search(r">=([\w.]+)", line)):
            sys.exit(f"{line} in pyproject.toml has no floor")
        found[name_of(line)] = floor[1]
    return found | {"distributed": found["dask"]}


def main() -> None:
    lowest = floors()
    pins = (ROOT / "constraints.txt").read_text("utf-8").splitlines()
    print(*(f"{name}=={floor}" for name, floor in lowest.items()), sep="\n")
    print(*(pin for pin in pins if name_of(pin) not in {"", *lowest}), sep="\n")


if __name__ == "__main__":
    main()
