"""Runs a task on whatever the caller passed as data."""

import contextlib
import numbers
import os
import secrets
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from google.protobuf.message import Message

from thinwire.inputs.shards import Shards
from thinwire.inputs.tables import as_table
from thinwire.runs import local, older_coordinator
from thinwire.runs.cluster import Dataset, Listener, submit
from thinwire.runs.result import Result
from thinwire.warning import warn
from thinwire_common.errors import InputError
from thinwire_common.mentions import from_wire
from thinwire_common.v1.coordinator_pb2 import RunSpec
from thinwire_common.wire import envelope
from thinwire_data.suspicions import with_suspicions
from thinwire_data.table import Corpus, Table


@contextlib.contextmanager
def opened(data: Any) -> Iterator[Dataset]:
    """A cluster's dataset as it is; `Shards`, or one matrix, on a cluster made for it."""
    if isinstance(data, Dataset):
        yield data
        return
    shards = data if isinstance(data, Shards) else Shards([data])
    if shards._are_files:
        loading = local.Loading(note=warn)
        cluster = local.from_files([os.fspath(p) for p in shards.pieces], shards._options, loading)
    else:
        cluster = local.in_process(_tables(shards))
    with cluster as running:
        yield Dataset(running, local.DATASET, shards.partition, shards.match, shards._choices)


def _tables(shards: Shards) -> Sequence[Table | Corpus]:
    pieces, labelled = enumerate(shards.pieces, 1), shards.partition != "rows"
    contents = [as_table(piece, f"site{number}", labelled) for number, piece in pieces]
    tables = [content for content in contents if isinstance(content, Table)]
    if labelled and len(tables) == len(contents) and any(table.text for table in tables):
        numbering = list(map(str, range(tables[0].matrix.shape[0])))
        # If pandas only numbered the rows, a column of text may show that they do not pair up.
        if all(table.rows == numbering for table in tables):
            return [with_suspicions(replace(table, rows=None), advise=False) for table in tables]
    return contents


def execute(
    data: Any,
    task: Message,
    seed: int | None = 0,
    max_bytes: int | None = None,
    listener: Listener | None = None,
    note: Callable[[str], None] = warn,
    masked: bool = False,
) -> Result:
    """`seed` None draws one, which the report records."""
    seed = secrets.randbits(32) if seed is None else seed
    for name, value, least in (("the seed", seed, 0), ("max_bytes", max_bytes, 1)):
        sound = value is None or (isinstance(value, numbers.Integral) and least <= value < 1 << 63)
        if not sound:
            raise InputError(f"{name} must be a whole number from {least} to 2^63, not {value!r}")
    spec = envelope.wrap(
        task, RunSpec(seed=int(seed), max_bytes=int(max_bytes or 0), masked=masked)
    )
    with opened(data) as dataset:
        result = submit(dataset, spec, listener)
    older_coordinator.check_was_heard(task, result.run)
    notes = from_wire(result.run.notes, result.note_mentions)
    for text in [*notes, *older_coordinator.caveats(task, result.run)]:
        if text not in dataset.cluster._told:
            note(text)
    return result
