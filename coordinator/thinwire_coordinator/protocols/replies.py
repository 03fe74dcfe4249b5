"""The matrices in a server's reply, checked against what was asked for."""

from thinwire_common.arrays import Array
from thinwire_common.errors import CorruptError
from thinwire_common.v1.core_steps_pb2 import Matrices
from thinwire_common.wire import codec


def matrices(reply: Matrices, *shapes: tuple[int | None, int]) -> list[Array]:
    if len(reply.matrices) != len(shapes):
        raise CorruptError("a server sent the wrong number of matrices")
    return [codec.decode(*pair) for pair in zip(reply.matrices, shapes, strict=True)]


def only_matrix(reply: Matrices, shape: tuple[int, int]) -> Array:
    return matrices(reply, shape)[0]
