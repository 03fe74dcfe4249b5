"""A server for one file of a local run. It talks to its parent in JSON lines, and ends with it."""

import json
import os
import signal
import threading
from pathlib import Path
from typing import Any, BinaryIO

from thinwire_common import allocator
from thinwire_common.mentions import to_wire
from thinwire_common.wire import envelope
from thinwire_data.notes import outgoing
from thinwire_data.readers.load import read
from thinwire_data.readers.options import ReadOptions
from thinwire_data.shard import as_dataset
from thinwire_server import service
from thinwire_server.handler import Handler
from thinwire_server.session import Site


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means
    allocator.reuse_freed_memory()
    parent = _take_standard_input()
    job = json.loads(parent.readline())
    watcher = threading.Thread(target=_end_with, args=[parent])
    watcher.start()
    try:
        content = read(
            job["location"],
            ReadOptions.from_json(job["options"]),
            lambda done, total: _say(done=done, total=total),
            unprepared=True,
        )
        folder = Path(job["output"]) if job["output"] else None
        site = Site({job["dataset"]: as_dataset(content)}, output_folder=folder, is_local=True)
        _server, address = service.start(Handler(site), "127.0.0.1:0")
        notes = getattr(content, "notes", [])
        _say(address=address, notes=to_wire(notes), outgoing=outgoing(notes, content.origin)[0])
    except Exception as error:
        failure = envelope.to_failure(error)
        _say(kind=failure.kind, message=failure.message, mentions=list(failure.mentions))
    watcher.join()


def _say(**fields: Any) -> None:
    print(json.dumps(fields), flush=True)


def _take_standard_input() -> BinaryIO:
    """Leaves an empty one in its place.

    On Windows, SciPy's libraries inspect standard input as they load, and hang for as long as
    another thread is reading it.
    """
    taken = os.fdopen(os.dup(0), "rb")
    with open(os.devnull, "rb") as empty:
        os.dup2(empty.fileno(), 0)
    return taken


def _end_with(parent: BinaryIO) -> None:
    parent.read()
    os._exit(0)


if __name__ == "__main__":
    main()
