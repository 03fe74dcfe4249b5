"""The steps of robust selection, which treat the share as a set of rows or of columns."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from thinwire_common.arrays import Block, dense
from thinwire_common.errors import InputError
from thinwire_common.methods.subsets import coding, regression
from thinwire_common.methods.subsets.coresets import Coreset, Reducer, Tree
from thinwire_common.v1 import selection_pb2 as pb
from thinwire_common.wire import codec
from thinwire_data.sources import memory
from thinwire_server.session import Session
from thinwire_server.steps.registry import answers

T = TypeVar("T")

_BATCH_ENTRIES = 1 << 20
_SLAB_ENTRIES = 1 << 23


@answers(pb.DrawVectors)
def draw_vectors(session: Session, step: pb.DrawVectors) -> pb.DrawnVectors:
    share, table = session.share, session.shard.table
    length = share.shape[0 if step.of_columns else 1]
    first = share.first_column if step.of_columns else share.first_row
    reducer = Reducer(length, step.size, step.p, step.seed)
    if not min(share.shape):
        raise InputError("an empty share has no vectors to draw")
    session.reveal("some of its columns" if step.of_columns else "some of its rows")
    tree = Tree(reducer)
    for part in _map_vectors(session, step.of_columns, lambda b, i: _reduce(reducer, b, first + i)):
        tree.add(part)
    coreset = reducer.merge(tree.held)
    reply = pb.DrawnVectors(
        indices=codec.encode(coreset.indices),
        weights=codec.encode(coreset.weights),
        vectors=coding.encode_raw(coreset.vectors),
    )
    if labels := table.columns if step.of_columns else table.rows:
        reply.labels.CopyFrom(codec.encode_labels([labels[i - first] for i in coreset.indices]))
    return reply


@answers(pb.RegressVectors)
def regress_vectors(session: Session, step: pb.RegressVectors) -> pb.RegressionCost:
    length, p = session.share.shape[0 if step.of_columns else 1], step.p
    basis = codec.decode(step.basis, (None, length))
    if not 1 <= p <= 2 or not basis.size:
        raise InputError("a regression needs p from 1 to 2, and a basis")
    fit = regression.Regression(basis, p)
    sums = sum(_map_vectors(session, step.of_columns, lambda b, _: fit.totals(b)), np.zeros(2))
    return pb.RegressionCost(residual=sums[0], total=sums[1])


def _reduce(reducer: Reducer, block: Block, first: int) -> Coreset:
    widest = reducer.size if sp.issparse(block) else max(reducer.size, reducer.length)
    height, tree = max(_BATCH_ENTRIES // widest, 4 * reducer.size), Tree(reducer)
    for start in range(0, block.shape[0], height):
        tree.add(reducer.of_block(block[start : start + height], first + start))
    return reducer.merge(tree.held)


def _map_vectors(
    session: Session, of_columns: bool, work: Callable[[Block, int], T]
) -> Iterator[T]:
    """`work(block, first)` on blocks whose rows are the share's vectors."""
    share, check = session.share, session.checkpoint()
    if not of_columns:
        yield from share.map_raw(work)
    elif isinstance(share.source, memory.InMemory):
        turned = share.source.matrix.T
        in_memory = memory.InMemory(sp.csr_array(turned) if sp.issparse(turned) else turned)
        for result in in_memory.map_blocks(work):
            check()
            yield result
    else:
        # The source gives whole rows, so each slab of columns costs a pass.
        rows, columns = share.shape
        entries = getattr(share.source, "block_rows", 0) * columns or _SLAB_ENTRIES
        width = max(entries // max(rows, 1), 1)
        for start in range(0, columns, width):
            yield work(_slab(session, slice(start, start + width)), start)


def _slab(session: Session, columns: slice) -> Block:
    parts = session.share.map_raw(lambda block, _: dense(block[:, columns]).copy())
    return np.concatenate(list(parts)).T
