"""A shard that is a Dask array: steps run on the workers, and only their results come back."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from thinwire_common.arrays import Block
from thinwire_common.cores.allowance import usable_cores
from thinwire_common.errors import InputError, PeerError
from thinwire_common.extras import require
from thinwire_common.mentions import opt
from thinwire_data.genotypes.calls import Calls
from thinwire_data.readers.options import ReadOptions
from thinwire_data.table import BlockSource, Table

T = TypeVar("T")

PUBLISHED = "dask:"
_CONNECT_SECONDS = 20
# A file on its way to the workers is read within this, unless --memory says otherwise.
_READING_BYTES = 512 << 20
_BLOCK_BYTES = 64 << 20


class DaskBlocks:
    """A `BlockSource`. Without a `client`, Dask's default scheduler of the moment does the work."""

    def __init__(self, array: Any, client: Any = None, held: object = None) -> None:
        self.shape: tuple[int, int] = (int(array.shape[0]), int(array.shape[1]))
        self.dtype: np.dtype[Any] = array.dtype
        self._client = client
        # A cluster keeps data only while a future for it lives, and a derived graph holds none.
        self._held = held
        heights, blocks = array.chunks[0], array.to_delayed().ravel()
        starts = np.cumsum([0, *heights]).tolist()
        self._blocks = [
            (block, start, (height, self.shape[1]))
            for block, start, height in zip(blocks, starts, heights, strict=False)
            if height
        ]

    def map_blocks(self, work: Callable[[Block, int], T]) -> Iterator[T]:
        """A few blocks a worker at a time, so that results do not pile up and a run can stop."""
        dask = require("dask", "dask")
        # As a node of its own, `work` and its operands travel once a batch, not once a block.
        shared = dask.delayed(_Work(work, self.dtype), traverse=False, pure=False)
        apply = dask.delayed(_Work.apply, pure=False)
        with _failures_named():
            batch = 4 * self._threads()
            for first in range(0, len(self._blocks), batch):
                tasks = [apply(shared, *block) for block in self._blocks[first : first + batch]]
                yield from dask.compute(*tasks, scheduler=self._client)

    def is_lost(self) -> bool:
        """Whether the cluster lacks blocks that it cannot make again, or has no worker for them."""
        if self._client.status != "running":
            return True
        futures = require("distributed", "dask").futures_of(self._held)
        if any(future.status in ("cancelled", "error") for future in futures):
            return True
        try:
            with _failures_named():
                return not self._client.nthreads(callback_timeout=_CONNECT_SECONDS)
        except PeerError:
            return True

    def _threads(self) -> int:
        scheduler = require("dask.base", "dask").get_scheduler(scheduler=self._client)
        client = getattr(scheduler, "__self__", None)
        if not hasattr(client, "nthreads"):
            return usable_cores()
        client.wait_for_workers(1, timeout=_CONNECT_SECONDS)  # type: ignore[union-attr]
        return max(int(sum(client.nthreads().values())), 1)  # type: ignore[union-attr]


class _Work:
    def __init__(self, work: Callable[[Block, int], Any], dtype: np.dtype[Any]) -> None:
        self._work, self._dtype = work, dtype

    def apply(self, block: Any, start: int, shape: tuple[int, int]) -> Any:
        """Dask takes an array's declared shape and type on trust, so they are checked here."""
        where = f"the Dask array's block from row {start + 1:,}"
        if np.ma.is_masked(block):
            raise InputError(f"{where} has masked entries; fill or drop them")
        block = block if sp.issparse(block) else np.asarray(block)
        if block.shape != shape or not np.can_cast(block.dtype, self._dtype):
            raise InputError(
                f"{where} is {block.dtype} of shape {block.shape}, "
                f"but the array declares {self._dtype} of shape {shape}"
            )
        if sp.issparse(block):
            block = sp.csr_array(block)
            if not block.has_canonical_format:
                block = block.copy()
                block.sum_duplicates()
        return self._work(block.astype(self._dtype, copy=False), start)


def as_table(collection: Any, origin: str, client: Any = None) -> Table:
    """Of a Dask array or DataFrame. Its rows have no labels."""
    columns = [str(name) for name in collection.columns] if _is_frame(collection) else None
    array = whole_rows(collection, origin)
    if any(math.isnan(height) for height in array.chunks[0]):
        with _failures_named(), _scheduled_by(client):
            array = array.copy().compute_chunk_sizes()
    return Table(DaskBlocks(array, client, collection), origin, columns)


def whole_rows(collection: Any, origin: str) -> Any:
    """A Dask array of real numbers, each of whose blocks has every column."""
    array = _frame_as_array(collection, origin) if _is_frame(collection) else collection
    if getattr(array, "ndim", None) != 2 or not hasattr(array, "chunks"):
        raise InputError(f"{origin} is not a Dask array of 2 dimensions, nor a Dask DataFrame")
    if array.dtype.kind not in "biuf":
        raise InputError(f"{origin} holds values of type {array.dtype}, not real numbers")
    if any(map(math.isnan, array.shape)) and (array.numblocks[1] > 1 or math.isnan(array.shape[1])):
        array = array.copy().compute_chunk_sizes()
    return array if array.numblocks[1] == 1 else array.rechunk({0: "auto", 1: -1})


def read(location: str, options: ReadOptions, scheduler: str) -> Table:
    """`location` is `dask:NAME`, a dataset published on the cluster; or files to spread over it."""
    client = _client(scheduler)
    with _failures_named():
        client.wait_for_workers(1, timeout=_CONNECT_SECONDS)
        if location.startswith(PUBLISHED):
            return _published(location, client)
        return _spread(location, options, client)


def published_token(location: str, scheduler: str) -> str | None:
    """Differs once another collection is published under the name. None if none is."""
    client = _client(scheduler)
    with _failures_named():
        collection = client.get_dataset(location.removeprefix(PUBLISHED), default=None)
    if collection is None:
        return None
    keys = collection.__dask_keys__() if hasattr(collection, "__dask_keys__") else None
    return repr(keys)


def _client(scheduler: str) -> Any:
    if (client := _connect(scheduler)).status == "running":
        return client
    client.close()
    _connect.cache_clear()
    return _connect(scheduler)


@functools.cache
def _connect(scheduler: str) -> Any:
    distributed = require("distributed", "dask")
    try:
        return distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{opt.dask(scheduler)}: {error}") from error
    except OSError as error:
        raise PeerError(f"cannot use the Dask cluster at {scheduler}: {error}") from error


def _published(location: str, client: Any) -> Table:
    name, known = location.removeprefix(PUBLISHED), client.list_datasets()
    if name not in known:
        listed = ", ".join(sorted(map(repr, known))) or "none"
        raise InputError(f"the Dask cluster has no published dataset {name!r}; it has {listed}")
    with _scheduled_by(client):
        return as_table(client.get_dataset(name), location, client)


def _spread(location: str, options: ReadOptions, client: Any) -> Table:
    """The files pass through this process once, so the workers need not be able to open them."""
    from thinwire_data.readers.gathering.parts import ShardFiles
    from thinwire_data.readers.load import read_table

    if options.format != "text" and not options.memory:
        files = ShardFiles(location, options)
        if files.reads_in_blocks and not files.is_log:
            options = dataclasses.replace(options, memory=_READING_BYTES)
    table = read_table(location, options, unprepared=True)
    if isinstance(table.matrix, Calls):
        table.notes.append(f"{table.origin}: genotypes stay packed in the server, not in Dask")
        return table
    workers, futures, heights = sorted(client.nthreads()), list[Any](), []
    types: set[np.dtype[Any]] = set()

    def send(block: Block, _: int = 0) -> None:
        worker = workers[len(futures) % len(workers)]
        futures.extend(client.scatter([block], workers=[worker], hash=False))
        heights.append(block.shape[0])
        types.add(block.dtype)

    if isinstance(table.matrix, BlockSource):
        list(table.matrix.map_blocks(send))
    else:
        for block in _cut(table.matrix, len(workers)):
            send(block)
    if not futures:
        return table
    notes = [note for note in table.notes if "stays on disk" not in note]
    notes.append(f"{table.origin}: held by the Dask cluster, in {len(futures):,} blocks")
    # A graph of the futures themselves: Dask 2025.4 leaves one unresolved inside `from_delayed`.
    name, chunks = f"shard-{futures[0].key}", (tuple(heights), (table.matrix.shape[1],))
    graph = {(name, number, 0): future for number, future in enumerate(futures)}
    array = require("dask.array", "dask").Array(graph, name, chunks, np.result_type(*types))
    return dataclasses.replace(table, matrix=DaskBlocks(array, client, futures), notes=notes)


def _cut(matrix: Block, workers: int) -> Iterator[Block]:
    matrix = sp.csr_array(matrix) if sp.issparse(matrix) else matrix
    count = workers * max(math.ceil(8 * matrix.size / _BLOCK_BYTES / workers), 1)
    height = max(math.ceil(matrix.shape[0] / count), 1)
    return (matrix[start : start + height] for start in range(0, matrix.shape[0], height))


def _is_frame(collection: Any) -> bool:
    return hasattr(collection, "to_dask_array") and hasattr(collection, "columns")


def _frame_as_array(frame: Any, origin: str) -> Any:
    for name, kind in frame.dtypes.items():
        if kind.kind not in "biuf":
            raise InputError(f"{origin}: column {name!r} holds {kind} values, not numbers")
    kinds = set(frame.dtypes)
    is_plain = len(kinds) == 1 and isinstance(kinds.pop(), np.dtype)
    return (frame if is_plain else frame.astype("float64")).to_dask_array()


def _scheduled_by(client: Any) -> contextlib.AbstractContextManager[Any]:
    return client.as_current() if client else contextlib.nullcontext()


@contextlib.contextmanager
def _failures_named() -> Iterator[None]:
    try:
        yield
    except (CancelledError, OSError) as error:
        raise PeerError(f"the site's Dask cluster failed, or lost its data: {error!r}") from error
    except Exception as error:
        if type(error).__module__.startswith("distributed"):
            raise PeerError(f"the site's Dask cluster failed: {error!r}") from error
        raise
