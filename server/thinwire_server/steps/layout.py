"""Steps that describe the shard and place it within the whole matrix."""

import numpy as np
import scipy.sparse as sp

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.v1.matrix_pb2 import Matrix
from thinwire_common.wire import codec, handshake
from thinwire_data.shard import Shard
from thinwire_data.sources import memory
from thinwire_data.table import BlockSource
from thinwire_server.notes import outgoing
from thinwire_server.session import Session
from thinwire_server.share import Share
from thinwire_server.steps.registry import answers


@answers(pb.Open)
def open_dataset(session: Session, step: pb.Open) -> pb.Description:
    session.dataset_name = step.dataset
    dataset = session.dataset
    description = pb.Description(
        fingerprint=dataset.fingerprint,
        instance=session.site.instance,
        wire_version=handshake.WIRE_VERSION,
        revision=handshake.REVISION,
        sampler_fingerprint=handshake.sampler_fingerprint(),
        withholds_raw=session.site.withholds_raw,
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
        description.shipping_bytes = dataset.profile.shipping_bytes
        description.busy_columns = dataset.profile.busy_columns
        description.notes.extend(outgoing(dataset.table.notes, dataset.table.origin))
    return description


@answers(pb.ListColumns)
def list_columns(session: Session, _: pb.ListColumns) -> pb.ColumnList:
    return pb.ColumnList(labels=codec.encode_labels(session.shard.table.columns or []))


@answers(pb.ListRows)
def list_rows(session: Session, step: pb.ListRows) -> pb.RowList:
    keys = np.sort(session.shard.row_keys)[: step.smallest or None]
    return pb.RowList(gaps=codec.encode(np.diff(keys, prepend=0)))


@answers(pb.Place)
def place(session: Session, step: pb.Place) -> pb.Done:
    shard, source = session.shard, session.shard.source
    limits.check("the share's longer side", max(step.rows, step.columns), limits.DIMENSION)
    if step.HasField("column_positions"):
        limits.check("the number of labelled columns", step.columns, limits.MATRIX_ENTRIES)
        positions = _positions(step.column_positions, shard.shape[1], step.columns)
        source = _move_columns(source, positions, step.columns)
    if step.HasField("row_positions"):
        positions = np.empty(shard.shape[0], np.int64)
        positions[np.argsort(shard.row_keys)] = _positions(
            step.row_positions, shard.shape[0], step.rows
        )
        source = _move_rows(shard, source, positions, step.rows)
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


def _move_columns(source: BlockSource, positions: Array, width: int) -> BlockSource:
    if isinstance(source, memory.InMemory) and sp.issparse(source.matrix):
        return memory.InMemory(memory.move_columns(source.matrix, positions, width))
    return memory.MovedColumns(source, positions, width)


def _move_rows(shard: Shard, source: BlockSource, positions: Array, height: int) -> BlockSource:
    if not isinstance(shard.source, memory.InMemory):
        raise InputError(
            f"{shard.table.origin} is read in blocks, so its rows cannot be reordered; "
            "give every site the same rows in the same order"
        )
    limits.check("the number of labelled rows", height, limits.MATRIX_ENTRIES)
    parts = list(source.map_blocks(lambda block, _: block))
    if not parts:
        return source
    matrix = parts[0] if len(parts) == 1 else np.concatenate(parts)
    return memory.InMemory(memory.move_rows(matrix, positions, height))
