"""Prints what thinwire depends on, so that an image can install it in a layer of its own.

python requirements.py PYPROJECT [EXTRA ...]
"""

import sys
import tomllib
from collections.abc import Iterable, Iterator
from pathlib import Path


def main(pyproject: str, *extras: str) -> None:
    project = tomllib.loads(Path(pyproject).read_text())["project"]
    optional = project["optional-dependencies"]
    if unknown := [extra for extra in extras if extra not in optional]:
        sys.exit(f"thinwire has no extra {unknown[0]!r}; it has {', '.join(optional)}")
    print(*project["dependencies"], *dict.fromkeys(requirements(optional, extras)), sep="\n")


def requirements(optional: dict[str, list[str]], extras: Iterable[str]) -> Iterator[str]:
    """An extra may stand for others, as `all` does."""
    for line in (line for extra in extras for line in optional[extra]):
        if line.startswith("thinwire["):
            yield from requirements(optional, line.removeprefix("thinwire[")[:-1].split(","))
        else:
            yield line


if __name__ == "__main__":
    main(*sys.argv[1:])
