"""A site's term of a masked sum, and the coordinator's total of all the sites' terms.

A term is rounded to whole steps and sent modulo 2^b. It may wrap any number of times: only the sum
must fit, and the checksums show each row in which it does not.
"""

from collections.abc import Callable, Sequence

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.errors import CorruptError, InputError
from thinwire_common.numerics import hashing
from thinwire_common.numerics.compact import Compact
from thinwire_common.v1.masks_pb2 import TermForm
from thinwire_common.v1.matrix_pb2 import Masked, Matrix
from thinwire_common.wire import codec
from thinwire_common.wire.codec.matrix import STEPS_AN_OCTAVE, dither_of, steps
from thinwire_common.wire.masks import norms, rotation, wide, words
from thinwire_common.wire.masks.keys import Masks
from thinwire_common.wire.masks.words import CHECKSUM_PRIME

LARGEST_EXPONENT = 1000 * STEPS_AN_OCTAVE
# Twice a checksum's width, so that a mask is uniform modulo the prime too.
_CHECKSUM_MASK_BYTES = 16


def cover(
    values: Array,
    form: TermForm,
    position: int,
    masks: Masks,
    dithers: Masks,
    spoil: Callable[[], Masks],
    secret: bytes,
) -> codec.Rounded:
    """Its `values` are what the term adds to the total, once every row has been sent.

    Neither the message's length nor any error depends on the values. `dithers` must be the same
    whenever a term is sent again with more bits, and only then. A term that overflows is sent under
    masks from `spoil`, which nothing cancels. No other party may know the `secret`.
    """
    if form.is_wide and (form.HasField("chosen") or form.HasField("entry_exponents")):
        raise InputError("a wide matrix is sent as it is")  # or it would test any threshold
    with np.errstate(all="ignore"):
        values = _selected(values, form)
        message = Matrix(rows=len(values), columns=values.shape[1], kind=Matrix.KIND_MASKED)
        if form.norm_only:
            message.masked.words = norms.cover(values, masks, spoil)
            return codec.Rounded(message, lambda _: _in_full(np.zeros_like(values)))
        if form.is_wide:
            message.masked.words = wide.cover(values, secret, masks, spoil)
            return codec.Rounded(message, lambda _: _in_full(values))
        step, bits = _steps_and_bits(form, len(values))
        turned = rotation.rotate(values, form.rotation_seed) if form.rotation_seed else values
        dither = _dither(form, position, turned.shape)
        if form.secret_dither:
            dither = _cancelling_dither(dithers, turned.shape)
        whole = np.divide(turned, step, dtype=np.float64)
        whole = np.rint(whole + dither if np.ndim(dither) else whole, out=whole)
    if not np.isfinite(whole).all():
        whole, masks = np.zeros_like(whole), spoil()
    sent = whole if bits.all() else whole[bits > 0]
    message.masked.CopyFrom(_masked(sent, bits[bits > 0], masks))
    length, dtype = values.shape[1], values.dtype
    return codec.Rounded(
        message, lambda _: _in_full(_restored(whole - dither, step, form, length, dtype))
    )


class Total:
    """Of one matrix. A row that wrapped stays missing until it is sent with enough bits."""

    def __init__(self, form: TermForm, shape: tuple[int, int], sites: int) -> None:
        self._form, self._shape, self._sites = form, shape, sites
        width = rotation.rotated_length(shape[1]) if form.rotation_seed else shape[1]
        limits.check_shape(shape[0], width)
        self._whole = np.zeros((shape[0], width), np.int64)
        self.missing = np.ones(shape[0], bool)

    def add(self, terms: Sequence[Matrix], form: TermForm) -> None:
        """`form` differs from the first in its bits alone."""
        bits = _steps_and_bits(form, self._shape[0])[1]
        rows, bits = np.flatnonzero(bits), bits[bits > 0]
        total = np.zeros((len(rows), self._whole.shape[1]), words.word_type(bits))
        for term in terms:
            if (term.rows, term.columns, len(term.masked.checksums)) != (*self._shape, len(rows)):
                raise CorruptError("a masked matrix has the wrong shape")
            total += words.unpack(term.masked.words, bits, total.shape[1])
        self._whole[rows] = whole = words.centred(total, bits)
        claimed = zip(*(term.masked.checksums for term in terms), strict=True)
        pairs = zip(claimed, words.checksums(whole), strict=True)
        self.missing[rows] = [sum(own) % CHECKSUM_PRIME != found for own, found in pairs]

    def values(self) -> Array:
        assert not self.missing.any()
        form, whole = self._form, self._whole.astype(np.float64)
        for position in range(self._sites if form.dither_seed else 0):
            whole -= _dither(form, position, whole.shape)
        step = _steps_and_bits(form, len(whole))[0]
        return _restored(whole, step, form, self._shape[1], whole.dtype)


def _in_full(values: Array) -> Compact:
    return Compact(values, slice(None), values.shape[1])


def _selected(values: Array, form: TermForm) -> Array:
    values = values if values.dtype.kind == "f" else values.astype(np.float64)
    if form.HasField("chosen"):
        values = values[codec.decode(form.chosen, (len(values), values.shape[1])) == 1][None]
    if form.HasField("entry_exponents"):
        exponents = codec.decode(form.entry_exponents, (len(values), values.shape[1]))
        values = np.ldexp(values.astype(np.float64), -exponents.clip(-2000, 2000).astype(np.int32))
    return values


def _steps_and_bits(form: TermForm, rows: int) -> tuple[Array, Array]:
    exponents, bits = np.array(form.step_exponents, np.int64), np.frombuffer(form.bits, np.uint8)
    fits = {len(exponents), len(bits)} <= {1, rows} and bits.max(initial=0) <= words.MOST_BITS
    if not fits or np.abs(exponents).max(initial=0) > LARGEST_EXPONENT:
        raise InputError("a masked matrix needs a step and up to 64 bits, for all rows or for each")
    return steps(exponents), np.broadcast_to(bits, rows)


def _dither(form: TermForm, position: int, shape: tuple[int, ...]) -> Array | float:
    if not form.dither_seed:
        return 0.0
    seed = hashing.derive(form.dither_seed, position)
    return dither_of(seed, shape)


def _cancelling_dither(dithers: Masks, shape: tuple[int, ...]) -> Array:
    """The sites' dithers add up to zero, and are otherwise uniform modulo a step.

    So the sum of the rounded terms depends on nothing but the sum of the terms. With rounding that
    it could predict, a coordinator that asked often enough could work out each term.
    """
    total = np.zeros(shape, np.int64)
    for stream, adds in dithers(4 * total.size):
        (np.add if adds else np.subtract)(total, np.frombuffer(stream, "<u4").reshape(shape), total)
    return total * 2.0**-32


def _restored(
    whole: Array, step: Array, form: TermForm, length: int, dtype: np.dtype[np.floating]
) -> Array:
    values = (whole * step).astype(dtype, copy=False)
    return (
        rotation.rotate_back(values, form.rotation_seed, length) if form.rotation_seed else values
    )


def _masked(whole: Array, bits: Array, masks: Masks) -> Masked:
    covered = words.wrapped(whole, bits)
    checksums = words.checksums(whole)
    for stream, adds in masks(covered.nbytes + _CHECKSUM_MASK_BYTES * len(whole)):
        mask = np.frombuffer(stream, covered.dtype, covered.size).reshape(covered.shape)
        (np.add if adds else np.subtract)(covered, mask, out=covered)
        for row, start in enumerate(range(covered.nbytes, len(stream), _CHECKSUM_MASK_BYTES)):
            wide = int.from_bytes(stream[start : start + _CHECKSUM_MASK_BYTES], "little")
            checksums[row] += wide if adds else -wide
    return Masked(
        words=words.pack(covered, bits), checksums=[own % CHECKSUM_PRIME for own in checksums]
    )
