"""The rounds of a masked sum: the step itself, and as many further forms of its terms as needed."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from google.protobuf.message import Message

from thinwire_common.arrays import Array
from thinwire_common.errors import CorruptError, PeerError
from thinwire_common.v1.core_steps_pb2 import Matrices
from thinwire_common.v1.masks_pb2 import Masking, Resend, TermForm
from thinwire_common.v1.matrix_pb2 import Matrix
from thinwire_common.wire.codec.matrix import STEPS_AN_OCTAVE
from thinwire_common.wire.masks import norms, terms, wide
from thinwire_common.wire.masks.words import MOST_BITS
from thinwire_coordinator.protocols.rounds import Conversation, Round, Run

# A row that wrapped is sent again with so many more bits, then with three times as many more.
_MORE_BITS, _GROWTH = 1, 3
_NOISE = (
    "the sites' masks do not cancel: they were not all asked the same, or a site's values are so "
    "large that its term overflowed"
)


class Sums:
    """The matrices of one step. A dict of forms asks for some of them, by their index."""

    def __init__(
        self,
        run: Run,
        name: str,
        steps: Sequence[Message],
        axes: Sequence[int | None],
        setup: bool = False,
    ) -> None:
        """Along its axis, if it has one, each site's term of a matrix is a stretch of its own."""
        self.sites = len(run.servers)
        self.shapes: dict[int, tuple[int, int]] = {}  # as first sent
        self._run, self._name, self._steps, self._setup = run, name, steps, setup
        self._blanks = [
            TermForm() if axis is None else TermForm(own_axis=axis + 1, whole_length=run.columns)
            for axis in axes
        ]
        self._lane = min(set(range(len(run.lanes) + 1)) - run.lanes)

    def __enter__(self) -> Self:
        self._run.lanes.add(self._lane)
        return self

    def __exit__(self, *_: object) -> None:
        self._run.lanes.remove(self._lane)

    def totals(self, forms: dict[int, TermForm]) -> Conversation[dict[int, Array]]:
        """A norm is rough, and seldom too low. A wide matrix that did not fit is left out."""
        if not self._run.has_signed_keys:
            return (yield from self._totals(forms))
        secret = {index: _with_secret_dither(form, self.sites) for index, form in forms.items()}
        found = yield from self._totals(secret)
        return {index: _without_guard(values, forms[index]) for index, values in found.items()}

    def _totals(self, forms: dict[int, TermForm]) -> Conversation[dict[int, Array]]:
        totals: dict[int, terms.Total] = {}
        found: dict[int, Array] = {}
        name, more = self._name, _MORE_BITS
        while forms:
            for index, own in (yield from self._ask(name, forms)).items():
                form, shape = forms[index], (own[0].rows, own[0].columns)
                words = [term.masked.words for term in own]
                if form.norm_only:
                    if (norm := norms.total(words, shape[0] * shape[1])) is None:
                        raise PeerError(_NOISE)
                    found[index] = np.array(norm)
                elif not form.is_wide:
                    if index not in totals:
                        totals[index] = terms.Total(form, shape, self.sites)
                    totals[index].add(own, form)
                elif (values := wide.total(words, shape)) is not None:
                    found[index] = values
            forms = {
                index: _wider(forms[index], total.missing, more)
                for index, total in totals.items()
                if total.missing.any()
            }
            name, more = "more bits", more * _GROWTH
        return found | {index: total.values() for index, total in totals.items()}

    def _ask(self, name: str, forms: dict[int, TermForm]) -> Conversation[dict[int, list[Matrix]]]:
        left_out = TermForm(step_exponents=[0], bits=b"\0", secret_dither=True)
        all_forms = [_over(blank, forms.get(i, left_out)) for i, blank in enumerate(self._blanks)]
        round_ = Round(
            name, self._steps, setup=self._setup, masking=Masking(forms=all_forms, lane=self._lane)
        )
        self._steps = [Resend()] * self.sites
        replies = yield from self._run.ask_each(round_, Matrices)
        for server, reply in zip(self._run.servers, replies, strict=True):
            if [matrix.kind for matrix in reply.matrices] != [Matrix.KIND_MASKED] * len(all_forms):
                raise CorruptError(f"server {server} did not send the masked matrices asked for")
        for index, matrix in enumerate(replies[0].matrices):
            self.shapes.setdefault(index, (matrix.rows, matrix.columns))
        return {index: [reply.matrices[index] for reply in replies] for index in forms}


def _over(base: TermForm, form: TermForm) -> TermForm:
    merged = TermForm()
    merged.CopyFrom(base)
    merged.MergeFrom(form)
    return merged


def _with_secret_dither(form: TermForm, sites: int) -> TermForm:
    """It moves a sum by up to half a step a site, so a plain form gets guard bits."""
    secret = _over(form, TermForm(secret_dither=True))
    secret.dither_seed = 0
    if form.is_plain:
        guard = sites.bit_length()
        secret.step_exponents[0] -= STEPS_AN_OCTAVE * guard
        secret.bits = bytes([min(form.bits[0] + guard, MOST_BITS)])
    return secret


def _without_guard(values: Array, form: TermForm) -> Array:
    if not form.is_plain:
        return values
    power = form.step_exponents[0] // STEPS_AN_OCTAVE
    return np.asarray(np.ldexp(np.rint(np.ldexp(values, -power)), power))


def _wider(form: TermForm, missing: Array, more: int) -> TermForm:
    bits = np.frombuffer(form.bits, np.uint8) * missing.astype(np.int64)
    if bits.max() >= MOST_BITS:
        raise PeerError(_NOISE)
    wider = np.minimum(bits + more, MOST_BITS) * missing
    return _over(form, TermForm(bits=wider.astype(np.uint8).tobytes()))
