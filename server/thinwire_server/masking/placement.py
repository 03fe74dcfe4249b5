"""What a placement means, which every site of a masked run must have been told alike.

A coordinator that could place one site's entries where the others have none would read that
site's part from the sum. So each site checks its own positions against the whole matrix's labels,
and its masks are bound to those labels.
"""

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import RefusedError
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.wire import codec
from thinwire_common.wire.masks.keys import digest
from thinwire_data.genotypes.calls import Calls
from thinwire_data.labels import matching, variants
from thinwire_data.labels.names import column_keys
from thinwire_server.session import Session


class _Checked:
    """The share's placement has been checked, and its turned alleles with it."""


def require_checked(session: Session) -> None:
    """A sum with one site out of line, less the right sum, would show that site's part."""
    if not session.find(_Checked):
        raise _misplaced("columns" if session.turned is None else "alleles")


def meaning(session: Session, step: pb.Place, partition: str) -> bytes:
    """Call once the step is done."""
    session.keep(_Checked())  # a refusal ends the run
    if partition == "columns":  # each site has columns that no other has
        return digest(step.rows, step.centre)
    columns = digest(step.columns, step.first_column, _columns(session, step))
    if partition == "sum":
        by_label = step.rows_by_label
        rows = b"" if by_label else digest(step.rows, _rows(session, step))
        if by_label and step.HasField("row_positions"):
            raise _misplaced("rows")
        return digest(columns, rows, by_label, step.first_row, step.centre)
    if step.HasField("row_positions"):
        raise _misplaced("rows")
    if step.centre:
        raise RefusedError("under masks, stacked rows are centred only on a mean common to all")
    return columns


def _columns(session: Session, step: pb.Place) -> bytes:
    is_moved, shard = step.HasField("column_positions"), session.shard
    if not step.HasField("all_columns"):
        if is_moved or session.turned is not None:
            raise _misplaced("columns")
        if min(shard.shape) and shard.columns_fingerprint != step.columns_fingerprint:
            raise _misplaced("columns")
        return digest("in place", step.columns_fingerprint)
    whole = codec.decode_labels(step.all_columns)
    if len(whole) != step.columns or matching.most_repeated(whole) is not None:
        raise _misplaced("columns")
    if min(shard.shape):
        find = _variant_positions if isinstance(shard.source, Calls) else _positions
        given = session.column_positions if is_moved else np.arange(shard.shape[1])
        if given is None or not np.array_equal(given, find(session, whole)):
            raise _misplaced("columns")
    return digest(*whole)


def _positions(session: Session, whole: list[str]) -> Array:
    table = session.shard.table
    keys = column_keys({0: whole, 1: table.columns or []}, table.is_log)
    if len(set(keys[0])) < len(whole):
        raise _misplaced("columns")
    return matching.positions_in(keys[0], [keys[1]])[0]


def _variant_positions(session: Session, whole: list[str]) -> Array:
    found = variants.align(session.shard.table.columns or [], whole)
    turned = np.zeros_like(found.turned) if session.turned is None else session.turned
    if found.has_ambiguous or np.any((turned != found.turned) & (found.positions >= 0)):
        raise _misplaced("alleles")
    return found.positions


def _rows(session: Session, step: pb.Place) -> bytes:
    is_moved = step.HasField("row_positions")
    if not step.HasField("lacking_rows"):
        shard = session.shard
        if is_moved or (min(shard.shape) and shard.rows_fingerprint != step.rows_fingerprint):
            raise _misplaced("rows")
        return digest("in place", step.rows_fingerprint)
    whole = np.cumsum(codec.decode(step.lacking_rows, (1, None))[0]).astype(np.int64)
    if min(session.shard.shape):
        own, given = session.shard.row_keys, session.row_positions
        if not is_moved or given is None:
            raise _misplaced("rows")
        whole = np.union1d(whole, own[given >= 0])
        if not np.array_equal(given, np.where(np.isin(own, whole), whole.searchsorted(own), -1)):
            raise _misplaced("rows")
    if len(whole) != step.rows:
        raise _misplaced("rows")
    return digest(whole.astype("<i8").tobytes())


def _misplaced(what: str) -> RefusedError:
    return RefusedError(
        f"under masks, this site's {what} must lie where their labels do at every other site"
    )
