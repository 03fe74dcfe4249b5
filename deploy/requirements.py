"""Prints what thinwire depends on, so that an image can install it in a layer of its own.

python requirements.py PYPROJECT [EXTRA ...]
"""

import sys
import tomllib
from pathlib import Path


def main(pyproject: str, *extras: str) -> None:
    project = tomllib.loads(Path(pyproject).read_text())["project"]
    optional = project["optional-dependencies"]
    if unknown := [extra for extra in extras if extra not in optional]:
        sys.exit(f"thinwire has no extra {unknown[0]!r}; it has {', '.join(optional)}")
    print(*project["dependencies"], *(line for e in extras for line in optional[e]), sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
