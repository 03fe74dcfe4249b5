"""Steps that add up what preparation needs to know, and then change the placed share's values."""

from dataclasses import dataclass, replace

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError, RefusedError
from thinwire_common.methods.preparing.recipe import Recipe
from thinwire_common.net import events
from thinwire_common.v1 import preparation_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Description
from thinwire_common.wire import codec
from thinwire_data.genotypes.calls import Calls
from thinwire_data.genotypes.scaling import seems_on_other_strand
from thinwire_data.prepare import values
from thinwire_data.prepare.placing import moved_labels
from thinwire_data.shard import Shard
from thinwire_data.share import Share
from thinwire_data.sums.tallies import Strand
from thinwire_data.table import Table
from thinwire_server.session import Session
from thinwire_server.steps.layout import describe
from thinwire_server.steps.registry import answers

# Under masks. No such factor takes ordinary values out of the range that a shard may have.
_WIDEST_FACTOR = 1e12


@dataclass(frozen=True)
class _Placed:
    """The share before any recipe, so that a second one replaces the first."""

    table: Table


@answers(pb.ApplyRecipe)
def apply_recipe(session: Session, step: pb.ApplyRecipe) -> Description:
    before = session.share
    table = (session.find(_Placed) or session.keep(_Placed(_placed_table(session)))).table
    rows, width = before.shape
    recipe = Recipe.from_message(step.recipe, width)
    function = values.Values(
        recipe,
        codec.decode(step.indicators, (1, width))[0] != 0 if step.HasField("indicators") else None,
        codec.decode(step.row_totals, (1, rows))[0] if step.HasField("row_totals") else None,
    )
    shard = session.prepared = _applied(session, function, table)
    share = session.placed = Share(shard, shard.source, session.checkpoint())
    share.first_row, share.first_column = before.first_row, before.first_column
    share.row_keys, share.centres_itself = before.row_keys, before.centres_itself
    session.refusal = None
    description = describe(session, [])
    pooled = recipe.allele_counts
    if step.HasField("palindromes") and isinstance(table.matrix, Calls) and pooled is not None:
        palindromes = codec.decode(step.palindromes, (1, width))[0] != 0
        own = table.matrix.allele_counts()
        strand = session.keep(Strand(seems_on_other_strand(own, pooled, palindromes)))
        description.doubts_strand = strand.is_doubted and not session.masked
    return description


def _applied(session: Session, function: values.Values, table: Table) -> Shard:
    """Under masks no refusal may tell a value: by quoting it, or by a threshold of the caller's."""
    if not session.masked:
        return Shard(function.applied_to(table))
    totals = () if function.row_totals is None else function.row_totals
    if not _are_mild(np.append(totals, function.recipe.choices.normalize_rows or 0)):
        raise RefusedError(
            f"under masks, --normalize-rows and each row's total are from {1 / _WIDEST_FACTOR:g} "
            f"to {_WIDEST_FACTOR:g}, or 0"
        )
    weights = function.recipe.area_weights
    if weights is not None and not _are_mild(weights, most=1):
        raise RefusedError("these are not the weights of a grid's areas")
    try:
        return Shard(function.applied_to(table))
    except InputError as error:
        if session.site.is_local:
            raise
        events.emit("not_prepared", error=str(error))
        raise InputError(
            "the preparation does not suit some of this site's values; in a masked run only the "
            "site's own log says which"
        ) from error


def _are_mild(factors: Array, most: float = _WIDEST_FACTOR) -> bool:
    return bool(np.all((factors == 0) | ((factors >= 1 / _WIDEST_FACTOR) & (factors <= most))))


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
