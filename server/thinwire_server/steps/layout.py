"""Steps that describe the shard and place it within the whole matrix."""

import numpy as np
import scipy.sparse as sp

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.v1.matrix_pb2 import Matrix
from thinwire_common.wire import codec, handshake
from thinwire_data.genotypes.calls import Calls
from thinwire_data.labels import near, pairing
from thinwire_data.notes import outgoing
from thinwire_data.prepare import placing
from thinwire_data.shard import Shard
from thinwire_data.share import Share
from thinwire_data.sources import memory
from thinwire_data.sums.declaration import declared
from thinwire_server.masking.description import without_values
from thinwire_server.session import Session
from thinwire_server.steps.registry import answers
from thinwire_server.steps.tasks import admit_task


@answers(pb.Open)
def open_dataset(session: Session, step: pb.Open) -> pb.Description:
    session.dataset_name, session.prepared = step.dataset, None
    admit_task(session, step.task)
    if not isinstance(session.dataset, Shard):
        return describe(session, [])
    table = session.shard.table
    session.refusal = session.shard.refusal()
    if session.refusal and (table.grid or isinstance(table.matrix, Calls)):
        session.refusal = (
            f"{table.origin} must be prepared, which this task or coordinator cannot do"
        )
    description = describe(session, [*session.notes, *table.notes])
    description.statistics.extend(sorted(own.key for own in declared().values()))
    return description


def describe(session: Session, notes: list[str]) -> pb.Description:
    dataset = session.prepared or session.dataset
    description = pb.Description(
        fingerprint=dataset.fingerprint,
        instance=session.site.instance,
        wire_version=handshake.WIRE_VERSION,
        revision=handshake.REVISION,
        sampler_fingerprint=handshake.sampler_fingerprint(),
        withholds_raw=session.site.withholds_raw,
        keeps_models=session.site.keeper is not None,
        is_corpus=not isinstance(dataset, Shard),
    )
    if isinstance(dataset, Shard):
        description.rows, description.columns = dataset.shape
        description.stored = dataset.stored
        description.is_sparse = dataset.is_sparse
        description.is_integer = dataset.is_integer
        description.is_log = dataset.table.is_log
        description.columns_fingerprint = dataset.columns_fingerprint
        description.rows_fingerprint = dataset.rows_fingerprint
        if dataset.table.rows is None:
            description.dropped_rows = pairing.dropped_digest(dataset.table.dropped_rows)
            description.has_row_hints = bool(dataset.table.row_hints)
        description.units = dataset.table.units[:40]
        description.shipping_bytes = dataset.profile.bytes_by_rows
        if dataset.profile.packed_bytes < dataset.profile.bytes_by_rows:
            description.packed_bytes = dataset.profile.packed_bytes
        description.busy_columns = dataset.profile.busy_columns
        texts, mentions = outgoing([*notes, *dataset.notes], dataset.table.origin)
        description.MergeFrom(pb.Description(notes=texts, note_mentions=mentions))
        description.needs_components = dataset.table.is_scientific
        description.has_variants = isinstance(dataset.source, Calls)
        description.has_grid = dataset.table.grid is not None
        description.is_unprepared = bool(session.refusal) or description.has_grid
    else:
        description.shipping_bytes = dataset.shipping_bytes
    if session.masked or session.site.masks.are_required:
        return without_values(description, session.site.masks)
    return description


@answers(pb.ListColumns)
def list_columns(session: Session, _: pb.ListColumns) -> pb.ColumnList:
    return pb.ColumnList(labels=codec.encode_labels(session.shard.table.columns or []))


@answers(pb.ListRows)
def list_rows(session: Session, step: pb.ListRows) -> pb.RowList:
    keys = np.sort(session.shard.row_keys)[: step.smallest or None]
    styles = near.styles_of(session.shard.table.rows or [])
    return pb.RowList(gaps=codec.encode(np.diff(keys, prepend=0)), styles=styles)


@answers(pb.Place)
def place(session: Session, step: pb.Place) -> pb.Done:
    shard, source = session.shard, session.shard.source
    limits.check("the share's longer side", max(step.rows, step.columns), limits.DIMENSION)
    lacking = placing.lacking_value(shard, session.fills_gaps)
    if step.HasField("column_positions"):
        limits.check("the number of labelled columns", step.columns, limits.MATRIX_ENTRIES)
        positions = _positions(step.column_positions, shard.shape[1], step.columns)
        source = placing.move_columns(source, positions, step.columns, lacking)
        session.column_positions = positions
    if step.HasField("row_positions"):
        positions = np.empty(shard.shape[0], np.int64)
        positions[np.argsort(shard.row_keys)] = _positions(
            step.row_positions, shard.shape[0], step.rows
        )
        source = placing.move_rows(shard, source, positions, step.rows, lacking)
        session.row_positions = positions
    if source.shape != (step.rows, step.columns):
        if min(source.shape):
            raise InputError(f"a shard of shape {source.shape} cannot be placed as asked")
        limits.check_shape(step.rows, 1)
        source = memory.InMemory(sp.csr_array((step.rows, step.columns), dtype=np.int8))
    share = session.placed = Share(shard, source, session.checkpoint())
    share.first_row, share.first_column = step.first_row, step.first_column
    share.row_keys = shard.row_keys if step.rows_by_label and shard.shape[0] else None
    share.centres_itself = step.centre
    return pb.Done()


def _positions(message: Matrix, count: int, bound: int) -> Array:
    positions = np.cumsum(codec.decode(message, (1, count))[0])
    kept = positions[positions != -1]
    sound = positions.dtype == np.int64 and np.all((kept >= 0) & (kept < bound))
    if not sound or len(np.unique(kept)) < len(kept):
        raise InputError("the positions of a placement are out of range, or repeat")
    return positions
