"""Steps that settle which columns the shard has in a run: text, categories, alleles and masks."""

import copy
from dataclasses import replace

import numpy as np

from thinwire_common import limits
from thinwire_common.errors import InputError, RefusedError
from thinwire_common.methods.preparing.recipe import (
    categories_from,
    categories_message,
    choices_from,
)
from thinwire_common.net import events
from thinwire_common.v1 import preparation_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Description
from thinwire_common.wire import codec
from thinwire_data.genotypes.calls import Calls
from thinwire_data.labels.names import listed_briefly
from thinwire_data.notes import Quoting
from thinwire_data.prepare import columns
from thinwire_data.shard import Shard
from thinwire_data.sums import tallies
from thinwire_server.session import Session
from thinwire_server.steps.layout import describe
from thinwire_server.steps.registry import answers

_UNFINISHED = "the run has not finished preparing the data"


@answers(pb.ListText)
def list_text(session: Session, step: pb.ListText) -> pb.TextList:
    found = {name: tallies.categories(session, name) for name in step.one_hot}
    categories = {name: sorted(own) for name, own in found.items() if own is not None}
    for name in categories:
        session.reveal(f"the categories of {name!r}")
    names = codec.encode_labels(columns.text_names(session.shard.table))
    return pb.TextList(columns=names, categories=categories_message(categories))


@answers(pb.Arrange)
def arrange(session: Session, step: pb.Arrange) -> Description:
    if session.placed is not None:
        raise InputError("a shard is arranged before it is placed")
    if session.masked and session.prepared:
        raise RefusedError("under masks, a shard is arranged once")
    shard, choices, notes = session.shard, choices_from(step.choices), list[str]()
    left_out = codec.decode_labels(step.left_out) if step.HasField("left_out") else []
    categories = categories_from(step.categories)
    for own in categories.values():
        limits.check("the number of a column's categories", len(own), limits.CATEGORIES)
    slips = [x.name for x in shard.table.text if x.is_mostly_numbers and x.name in left_out]
    if slips and not step.for_model:
        notes.append(
            f"left out {listed_briefly(slips)}, though they are mostly numbers; if their text "
            "means that a value is missing, name it with --missing-words"
        )
    table = columns.arranged(shard.table, left_out, categories, notes.append)
    if table.grid and not step.for_model:
        table = columns.unmasked(table, choices.fill_means, notes.append)
    if isinstance(table.matrix, Calls) and step.HasField("turned"):
        turned = codec.decode(step.turned, (1, table.matrix.shape[1]))[0] != 0
        table = replace(table, matrix=table.matrix.turned(turned))
        session.turned = turned
    if table.matrix is shard.table.matrix:  # nothing to scan again
        shard = copy.copy(shard)
        shard.table = table
    else:
        shard = Shard(table, unprepared=True)
    session.prepared = shard
    session.fills_gaps = choices.fill_means or isinstance(shard.source, Calls)
    if refusal := shard.refusal(
        session.fills_gaps or step.for_model, can_prepare=not step.for_model
    ):
        raise InputError(refusal)
    session.refusal = _UNFINISHED if session.fills_gaps or shard.has_gaps else None
    if session.masked:
        for note in notes:
            events.emit("note", dataset=session.dataset_name, text=note)
        # Whether the site has a category that was not listed is its own affair.
        notes = [note for note in notes if not isinstance(note, Quoting)]
    return describe(session, notes)


@answers(pb.ListGrid)
def list_grid(session: Session, step: pb.ListGrid) -> pb.GridList:
    table = session.shard.table
    if (grid := table.grid) is None:
        raise InputError(f"{table.origin} is not a grid")
    axes = (x if x.dtype.kind in "iuf" else np.arange(len(x)) for x in grid.coordinates)
    reply = pb.GridList(
        variable=grid.variable,
        dimensions=grid.dimensions,
        units=grid.units,
        coordinates=[codec.encode(axis.astype(np.float64)) for axis in axes],
        points=codec.encode(np.diff(grid.points, prepend=0)),
    )
    if step.with_latitudes:
        if grid.latitudes is None:
            raise InputError(f"{table.origin} gives no latitudes, which --area-weights needs")
        reply.latitudes.CopyFrom(codec.encode(grid.latitudes.astype(np.float64)))
    return reply
