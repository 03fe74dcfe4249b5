"""What both ends must agree on before a run may start."""

import functools
import zlib

import numpy as np

from thinwire_common.arrays import dense
from thinwire_common.numerics import hashing, sketch
from thinwire_common.wire import codec
from thinwire_common.wire.codec.distributions import frequencies

WIRE_VERSION = 1
# Peers of one wire version differ in revision. A server ignores fields that it does not know, so a
# protocol that needs newer ones must check for the revision that brought them.
BLOCK_ITERATION = 1
PREPARATION = 2
MASKS = 3
KERNELS = 4
ROW_SAMPLES = 5
BATCHES = 6
COLUMN_PRODUCTS = 7
# From here on, a server lists the statistics that it knows.
FAINT_RESIDUALS = GRAM_AND_RESTARTS = MASKED_BATCHES = 8
NAMED_STEPS = 9
REVISION = 9
# How many Gaussian vectors every site applies what its coreset leaves out to.
PROBES = 10


@functools.cache
def sampler_fingerprint() -> int:
    """Differs between two installations that would draw or code anything differently."""
    keys = np.arange(256)
    signs = sketch.sign_columns(sketch.sparse_sign(100, hashing.derive(1, "handshake")), keys)
    walk = np.cumsum(hashing.signs(2, keys[:4], 256), axis=1)
    parts = [
        dense(signs).tobytes(),
        hashing.label_keys(["\u00e9"]).astype("<i8").tobytes(),
        frequencies().astype("<i4").tobytes(),
        codec.encode(walk).chunks[0].modelled.words,
    ]
    return zlib.crc32(b"".join(parts))
