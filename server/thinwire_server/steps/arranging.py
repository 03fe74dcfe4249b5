"""Steps that settle which columns the shard has in a run: text, categories, alleles and masks."""

import copy
from dataclasses import replace

import numpy as np

from thinwire_common.errors import InputError, RefusedError
from thinwire_common.net import events
from thinwire_common.v1 import preparation_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Description
from thinwire_common.wire import codec
from thinwire_data.genotypes.calls import Calls
from thinwire_data.notes import Quoting
from thinwire_data.prepare import columns, wire
from thinwire_data.prepare.step import Kind
from thinwire_data.shard import Shard
from thinwire_data.sums import tallies
from thinwire_server.session import Session
from thinwire_server.steps.layout import describe
from thinwire_server.steps.registry import answers

_UNFINISHED = "the run has not finished preparing the data"


@answers(pb.ListText)
def list_text(session: Session, step: pb.ListText) -> pb.TextList:
    reply = pb.TextList(columns=codec.encode_labels(columns.text_names(session.shard.table)))
    for name in step.one_hot:
        if (found := tallies.categories(session, name)) is not None:
            session.reveal(f"the categories of {name!r}")
            reply.categories.add(column=name, values=codec.encode_labels(sorted(found)))
    return reply


@answers(pb.Arrange)
def arrange(session: Session, step: pb.Arrange) -> Description:
    if session.placed is not None:
        raise InputError("a shard is arranged before it is placed")
    if session.masked and session.prepared:
        raise RefusedError("under masks, a shard is arranged once")
    shard, recipe, notes = session.shard, wire.decode(step), list[str]()
    if shard.table.grid and not step.for_model:
        recipe = recipe.suited_to(Kind.GRID)
    table = recipe.arranged(shard.table, notes.append, is_for_fit=not step.for_model)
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
    session.fills_gaps = recipe.fills_gaps or isinstance(shard.source, Calls)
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
            raise InputError(f"{table.origin} gives no latitudes, which the preparation needs")
        reply.latitudes.CopyFrom(codec.encode(grid.latitudes.astype(np.float64)))
    return reply
