"""Progress on standard error: live on a terminal, a line a round elsewhere."""

import contextlib
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING

from thinwire.cli.outputs import note
from thinwire.runs.local import Loading
from thinwire.text import printable, size

if TYPE_CHECKING:
    from rich.progress import Progress, ProgressColumn, TaskID

    from thinwire.runs.cluster import Listener
    from thinwire_common.v1 import coordinator_pb2 as pb


@contextlib.contextmanager
def loading(quiet: bool) -> Iterator[Loading]:
    if quiet or not sys.stderr.isatty():
        yield Loading(note=note)
        return
    from rich.progress import BarColumn, DownloadColumn

    bars: dict[str, TaskID] = {}
    with _live(BarColumn(), DownloadColumn()) as live:

        def advance(name: str, done: int, total: int) -> None:
            if name not in bars:
                bars[name] = live.add_task(f"reading {printable(name)}")
            live.update(bars[name], completed=done, total=total)

        yield Loading(advance, note)


@contextlib.contextmanager
def rounds(quiet: bool) -> Iterator["Listener | None"]:
    if quiet:
        yield None
        return
    finished: list[int] = []

    def count(progress: "pb.Progress") -> bool:
        if ended := progress.HasField("ended"):
            finished.append(sum(server.up + server.down for server in progress.ended.servers))
        return ended

    def log(progress: "pb.Progress") -> None:
        if count(progress):
            line = f"round {len(finished)}, {printable(progress.ended.name)}: {size(finished[-1])}"
            print(line, file=sys.stderr)

    if not sys.stderr.isatty():
        yield log
        return
    from rich.progress import SpinnerColumn, TimeElapsedColumn

    with _live(SpinnerColumn(), TimeElapsedColumn()) as live:
        task = live.add_task("queued", total=None)

        def update(progress: "pb.Progress") -> None:
            if not count(progress) and progress.began:
                now = f"round {len(finished) + 1}, {printable(progress.began)}"
                live.update(task, description=f"{now} ({size(sum(finished))} so far)")

        yield update


def _live(*columns: "ProgressColumn") -> "Progress":
    from rich.console import Console
    from rich.progress import Progress, TextColumn

    label = TextColumn("{task.description}", markup=False)
    return Progress(label, *columns, console=Console(stderr=True), transient=True)
