"""Puts a benchmark's table into a page of docs/benchmarks/, between its markers."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

DOCS = Path(__file__).resolve().parent.parent / "docs"
PAGES = DOCS / "benchmarks"


def table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [headers, ["---"] * len(headers), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(page: str, name: str, text: str) -> None:
    """Print `text`, and write it between <!-- figures:NAME --> and <!-- /figures --> in a page."""
    print(text, end="\n\n", flush=True)
    path = PAGES / page
    pattern = rf"(<!-- figures:{re.escape(name)} -->\n).*?(<!-- /figures -->)"
    updated, count = re.subn(
        pattern, lambda found: f"{found[1]}{text}\n{found[2]}", path.read_text(), flags=re.S
    )
    if count != 1:
        raise SystemExit(f"{path} needs exactly one block marked figures:{name}")
    path.write_text(updated)
