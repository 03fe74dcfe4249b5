"""Tables and sentences on standard output. Nothing passed in is read as markup."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

from thinwire.text import printable, size
from thinwire_data.labels.names import counted

if TYPE_CHECKING:
    from rich.console import Console

    from thinwire.runs.result import RunReport

_MOST_ROUNDS = 16


def say(text: str = "") -> None:
    _console().print(printable(text), soft_wrap=True)


def table(
    headers: Sequence[str], rows: Iterable[Sequence[object]], left: Sequence[int] = (0,)
) -> None:
    """`left` lists the columns that hold words."""
    from rich import box
    from rich.table import Table

    grid = Table(box=box.SIMPLE_HEAD)
    for index, header in enumerate(headers):
        grid.add_column(
            printable(header), justify="left" if index in left else "right", overflow="fold"
        )
    for row in rows:
        grid.add_row(*(printable(str(cell)) for cell in row))
    _console().print(grid)


def columns(cells: Mapping[str, Sequence[object]], left: Sequence[int] = (0,)) -> None:
    """A table from each column's header and cells."""
    table(list(cells), zip(*cells.values(), strict=True), left)


def matrix_of(run: "RunReport") -> str:
    n, d = run.shape
    where = f"on {counted(run.servers, 'server')}" if run.servers else "in one pass"
    return f"a {n:,} x {d:,} matrix {where}"


def traffic(run: "RunReport") -> None:
    """Bytes by round; a long run's rounds are grouped by name."""
    rounds, total = run.rounds, run.bytes
    groups: dict[str, list[int]] = {}
    for index, round_ in enumerate(rounds):
        name = f"{index + 1} {round_.name}" if len(rounds) <= _MOST_ROUNDS else round_.name
        groups.setdefault(name, []).append(index)
    rows = [
        (
            name + f" (x{len(members)})" * (len(members) > 1),
            size(sum(rounds[index].up for index in members)),
            size(sum(rounds[index].down for index in members)),
            f"{sum(rounds[index].seconds for index in members):.3f}",
        )
        for name, members in groups.items()
    ]
    rows.append(("all", size(total.up), size(total.down), f"{run.seconds:.3f}"))
    table(("round", "up", "down", "seconds"), rows)
    say(f"{size(total.total)} on the wire, {size(total.setup)} of it set-up.")
    if getattr(run, "masked", False):
        say("The run was masked: the coordinator saw only sums over the sites.")
    if shipping := getattr(run, "shipping_bytes", None):
        verdict = ", which is less: sketches win as the data grows" * (shipping < total.total)
        say(f"Shipping the compressed shards would take about {size(shipping)}{verdict}.")


def _console() -> "Console":
    from rich.console import Console

    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 200
    return console
