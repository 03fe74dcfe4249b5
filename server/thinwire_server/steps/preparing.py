"""The step that changes the placed share's values as a recipe says."""

from dataclasses import dataclass, replace

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.net import events
from thinwire_common.v1 import preparation_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Description
from thinwire_common.wire import codec
from thinwire_data.prepare import values, wire
from thinwire_data.prepare.placing import moved_labels
from thinwire_data.prepare.recipe import Recipe
from thinwire_data.shard import Shard
from thinwire_data.share import Share
from thinwire_data.sums.tallies import Strand
from thinwire_data.table import Table
from thinwire_server.session import Session
from thinwire_server.steps.layout import describe
from thinwire_server.steps.registry import answers


@dataclass(frozen=True)
class _Placed:
    """The share before any recipe, so that a second one replaces the first."""

    table: Table


@answers(pb.ApplyRecipe)
def apply_recipe(session: Session, step: pb.ApplyRecipe) -> Description:
    before = session.share
    table = (session.find(_Placed) or session.keep(_Placed(_placed_table(session)))).table
    rows, width = before.shape
    recipe = wire.decode(step).on_values
    recipe.check_fitted(rows, width)
    has_indicators = step.HasField("indicators")
    indicators = codec.decode(step.indicators, (1, width))[0] != 0 if has_indicators else None
    shard = session.prepared = _applied(session, table, recipe, indicators)
    share = session.placed = Share(shard, shard.source, session.checkpoint())
    share.first_row, share.first_column = before.first_row, before.first_column
    share.row_keys, share.centres_itself = before.row_keys, before.centres_itself
    session.refusal = None
    description = describe(session, [])
    doubts = session.keep(Strand(any(own.doubts(table) for own in recipe)))
    description.doubts_strand = doubts.is_doubted and not session.masked
    return description


def _applied(session: Session, table: Table, recipe: Recipe, indicators: Array | None) -> Shard:
    """Under masks no refusal may quote a value, or tell its place."""
    try:
        return Shard(values.changed(table, recipe, indicators))
    except InputError as error:
        if session.site.is_local or not session.masked:
            raise
        events.emit("not_prepared", error=str(error))
        raise InputError(
            "the preparation does not suit some of this site's values; in a masked run only the "
            "site's own log says which"
        ) from error


def _placed_table(session: Session) -> Table:
    """From here on the share stands in for the shard, so its labels must move with it."""
    share, table, positions = session.share, session.shard.table, session.row_positions
    rows, width = share.shape
    if positions is not None:
        session.row_positions = np.where(np.isin(np.arange(rows), positions), np.arange(rows), -1)
    is_empty = not min(session.shard.shape)
    return replace(
        table,
        matrix=share.source,
        columns=None if is_empty else moved_labels(table.columns, session.column_positions, width),
        rows=None if is_empty and rows else moved_labels(table.rows, positions, rows),
        target=moved_labels(table.target, positions, rows),
        gap_refusal=table.gap_refusal if session.column_positions is None else None,
    )
