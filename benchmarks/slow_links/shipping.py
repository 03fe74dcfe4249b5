"""The rival's first half: every site sends its compressed shard at once, and the centre pools them.

Shards are compressed and connections opened before the clock starts. Each piece is decoded and put
in its place while the next is on its way.
"""

import contextlib
import socket
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import zstandard

from benchmarks.slow_links.links import Link
from benchmarks.workloads import Workload
from thinwire_common.arrays import Array, Block
from thinwire_common.net import addresses
from thinwire_common.v1.matrix_pb2 import Matrix
from thinwire_common.wire import codec

_PIECE_ENTRIES = 1 << 20
_ZSTD_LEVEL = 9
# One piece would mislead: the first columns of an image are nearly blank.
_SAMPLED_EVERY = 4


@dataclass(frozen=True)
class _Coder:
    encode: Callable[[Array], bytes]
    decode: Callable[[bytes, np.dtype], Array]


_ZSTD = _Coder(
    lambda values: zstandard.compress(values.tobytes(), _ZSTD_LEVEL),
    lambda data, dtype: np.frombuffer(zstandard.decompress(data), dtype),
)
_ENTROPY = _Coder(
    lambda values: codec.encode(values.astype(np.int64)).SerializeToString(),
    lambda data, _: codec.decode(Matrix.FromString(data)),
)


@dataclass(frozen=True)
class _Packed:
    """An array in compressed pieces of whole rows, or of whole columns."""

    pieces: list[bytes]
    coder: _Coder
    by_columns: bool
    dtype: np.dtype

    def receive_into(self, total: Array, connection: socket.socket, lock: threading.Lock) -> None:
        lines = _lines(total.T if self.by_columns else total)
        for target, piece in zip(lines, self.pieces, strict=True):
            values = self.coder.decode(_read(connection, len(piece)), self.dtype)
            with lock:
                np.add(target, values.reshape(target.shape), out=target, casting="unsafe")


@dataclass(frozen=True)
class Shipment:
    whole: Block  # in single precision
    seconds: float
    bytes: int


def ship(workload: Workload, link: Link) -> Shipment:
    shards, lock = workload.shards, threading.Lock()
    is_sparse, is_sum = sp.issparse(shards[0]), workload.partition == "sum"
    with ThreadPoolExecutor(2 * len(shards)) as pool, contextlib.ExitStack() as stack:
        cargoes = list(pool.map(lambda shard: list(map(_pack, _arrays(shard))), shards))
        connections = [_connect(cargo, link, pool, stack) for cargo in cargoes]
        whole, places = (None, [None] * len(shards)) if is_sparse else _room(shards, is_sum)

        def receive(site: int) -> Block:
            connections[site].sendall(b"?")
            like = _arrays(shards[site]) if is_sparse else []
            targets = [np.zeros_like(array) for array in like] or [places[site]]
            for packed, target in zip(cargoes[site], targets, strict=True):
                packed.receive_into(target, connections[site], lock)
            return _sparse(targets, shards[site].shape) if is_sparse else targets[0]

        started = time.perf_counter()
        parts = list(pool.map(receive, range(len(shards))))
        if is_sparse:
            whole = sum(parts[1:], parts[0]) if is_sum else sp.vstack(parts, "csr")
        seconds = time.perf_counter() - started
    size = sum(len(piece) for cargo in cargoes for packed in cargo for piece in packed.pieces)
    return Shipment(whole, seconds, size)


def packed_bytes(shard: Block) -> int:
    """What `ship` sends for a shard."""
    return sum(len(piece) for array in _arrays(shard) for piece in _pack(array).pieces)


def _room(shards: list[Array], is_sum: bool) -> tuple[Array, list[Array]]:
    """The pooled matrix, and where in it each shard belongs."""
    if is_sum:
        whole = np.zeros(shards[0].shape, np.float32)
        return whole, [whole] * len(shards)
    ends = np.cumsum([len(shard) for shard in shards])
    whole = np.zeros((ends[-1], shards[0].shape[1]), np.float32)
    return whole, np.split(whole, ends[:-1])


def _arrays(shard: Block) -> list[Array]:
    """A sparse shard travels as its values, the gaps between their columns, and its rows' sizes."""
    if not sp.issparse(shard):
        return [shard]
    parts = shard.data, np.diff(shard.indices, prepend=0), np.diff(shard.indptr)
    return [part[None] for part in parts]


def _sparse(arrays: list[Array], shape: tuple[int, int]) -> Block:
    values, gaps, sizes = (array[0] for array in arrays)
    places, starts = np.cumsum(gaps, dtype=np.int32), np.append(0, np.cumsum(sizes))
    return sp.csr_array((values.astype(np.float32), places, starts.astype(np.int32)), shape)


def _lines(array: Array) -> list[Array]:
    height = max(_PIECE_ENTRIES // max(array.shape[1], 1), 1)
    return [array[start : start + height] for start in range(0, len(array), height)]


def _pack(array: Array) -> _Packed:
    """In whichever way makes a sample of the pieces smallest for its entries."""

    def pieces(by_columns: bool) -> list[Array]:
        return _lines(array.T if by_columns else array)

    def density(way: tuple[_Coder, bool]) -> float:
        sample = pieces(way[1])[::_SAMPLED_EVERY]
        return sum(len(way[0].encode(piece)) for piece in sample) / sum(p.size for p in sample)

    is_whole = array.dtype.kind in "iu" or np.array_equal(array, np.rint(array))
    coders = [_ZSTD, _ENTROPY] if is_whole else [_ZSTD]
    coder, by_columns = min(
        ((coder, by_columns) for coder in coders for by_columns in (False, True)), key=density
    )
    return _Packed(list(map(coder.encode, pieces(by_columns))), coder, by_columns, array.dtype)


def _connect(
    cargo: list[_Packed], link: Link, pool: ThreadPoolExecutor, stack: contextlib.ExitStack
) -> socket.socket:
    """To a site that sends its cargo once it is asked."""
    listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
    relay = stack.enter_context(link.to(f"127.0.0.1:{listener.getsockname()[1]}"))
    centre = stack.enter_context(socket.create_connection(addresses.split_address(relay.address)))
    site = listener.accept()[0]

    def send() -> None:
        with site:
            if site.recv(1):
                site.sendall(b"".join(piece for packed in cargo for piece in packed.pieces))

    pool.submit(send)
    return centre


def _read(connection: socket.socket, size: int) -> bytes:
    data = connection.recv(size, socket.MSG_WAITALL)
    if len(data) < size:
        raise ConnectionError("a site's shard was cut short")
    return data
