"""Matrices and labels to and from their wire form."""

from thinwire_common.wire.codec.labels import decode_labels, encode_labels
from thinwire_common.wire.codec.matrix import (
    decode,
    decode_compact,
    dither_energy,
    encode,
    step_energy,
)
from thinwire_common.wire.codec.rounding import (
    Rounded,
    decode_fine,
    dithered_errors,
    encode_fine,
    fine_errors,
    round_matrix,
)

__all__ = [
    "Rounded",
    "decode",
    "decode_compact",
    "decode_fine",
    "decode_labels",
    "dither_energy",
    "dithered_errors",
    "encode",
    "encode_fine",
    "encode_labels",
    "fine_errors",
    "round_matrix",
    "step_energy",
]
