"""A site's state in a masked run: its keys, what it has been asked, and its latest terms."""

import secrets
from collections.abc import Sequence
from typing import Any

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.errors import InputError, RefusedError
from thinwire_common.mentions import opt
from thinwire_common.v1 import masks_pb2 as pb
from thinwire_common.wire.batches import MOST_STEPS
from thinwire_common.wire.codec import Rounded
from thinwire_common.wire.masks import terms
from thinwire_common.wire.masks.keys import Masks, PairSecrets, digest
from thinwire_server.masking.agreement import Agreement
from thinwire_server.masking.conditions import MaskConditions


class MaskedRun:
    """Each mask is drawn from a running hash of all that the sites were asked in common.

    The hash moves on with every mask, and the keys end with this object, so no mask is used twice.
    Sites that were asked different things hold different hashes, and their masks do not cancel.
    """

    def __init__(self, conditions: MaskConditions, run: int, dataset: str, partition: str) -> None:
        conditions.check_partition(partition)
        self.partition = partition
        self.latest: list[Array] = []  # the terms of the sum under way, in the clear
        # Of each lane's last sum: the terms, and the hash as it stood at the step that gave them.
        self._lanes: dict[int, tuple[list[Array], bytes]] = {}
        self._conditions = conditions
        self._subject = self._asked = digest("thinwire masked run 1", run, dataset, partition)
        self._terms_asked = self._asked
        self._agreement: Agreement | None = None
        self._secrets: PairSecrets | None = None
        self._offers: list[pb.KeyOffer] = []
        self._forms: Sequence[pb.TermForm] = ()

    def offer(self, step: pb.OfferKey, is_empty: bool) -> pb.KeyOffer:
        if self._agreement:
            raise RefusedError("this site has offered its key for the run already")
        self._agreement = Agreement(self._conditions, self._subject, step, is_empty)
        return self._agreement.offer

    def agree(self, step: pb.AgreeKeys) -> None:
        if not self._agreement or self._secrets:
            raise RefusedError("keys are agreed once in a run, after they were offered")
        self._secrets, self._offers = self._agreement.conclude(step.offers)

    def bind(self, *parts: bytes | str | int) -> None:
        """All later masks cancel only if every site binds the same."""
        self._asked = digest(self._asked, *parts)

    def begin_sum(self, masking: pb.Masking, has_new_terms: bool) -> list[Array]:
        """Returns the terms of the lane's sum before."""
        limits.check("the lane of a sum", masking.lane, MOST_STEPS)
        self.bind(masking.SerializeToString(deterministic=True))
        before, asked = self._lanes.get(masking.lane, ([], self._asked))
        self._terms_asked = self._asked if has_new_terms else asked
        self.latest, self._forms = [], masking.forms
        self._lanes[masking.lane] = self.latest, self._terms_asked
        return before

    def cover(self, values: Array, first_column: int, fingerprint: int) -> Rounded:
        """The reply's next matrix. The data's `fingerprint` keeps a run without TLS repeatable."""
        if not (self._secrets and self._agreement):
            raise RefusedError("no sum is answered before the sites have agreed on keys")
        if len(self.latest) >= len(self._forms):
            raise RefusedError("the request does not say how each of its matrices is to be masked")
        form, values = self._forms[len(self.latest)], np.atleast_2d(values)
        if self._conditions.identity and not (form.secret_dither or form.norm_only):
            raise RefusedError("this site rounds its terms only with a secret dither")
        self.latest.append(values)
        if form.own_axis:
            values = self._among_zeros(values, form, first_column)
        self.bind("matrix", *values.shape)
        masks, dithers = map(self._secrets.masks, (self._asked, self._dither_occasion(form)))
        secret = secrets.token_bytes() if form.secret_dither else digest(fingerprint)
        position = self._agreement.position
        return terms.cover(values, form, position, masks, dithers, self._spoil, secret)

    def audit_fields(self) -> dict[str, Any]:
        if not (self._agreement and self._offers):
            return {"partition": self.partition}
        own, sites = self._agreement.position, self._agreement.sites
        others = [index for index in range(len(sites)) if index != own]
        return {
            "partition": self.partition,
            "peers": [sites[index] for index in others],
            "peers_requiring_masks": [sites[i] for i in others if self._offers[i].requires_masks],
            "peers_verified": self._conditions.identity is not None,
        }

    def _spoil(self) -> Masks:
        """Turns this sum and every later one into noise. A sum that merely lacked this site's term
        would show that term, by its difference from another."""
        assert self._secrets
        self.bind(secrets.token_bytes())
        return self._secrets.masks(self._asked)

    def _dither_occasion(self, form: pb.TermForm) -> bytes:
        """One for each term and way of rounding it, whatever the bits."""
        rounding = pb.TermForm()
        rounding.CopyFrom(form)
        rounding.ClearField("bits")
        described = rounding.SerializeToString(deterministic=True)
        return digest("dither", self._terms_asked, len(self.latest), described)

    def _among_zeros(self, values: Array, form: pb.TermForm, first: int) -> Array:
        if self.partition != "columns" or form.own_axis > 2:
            raise RefusedError(
                f"only under {opt.partition('columns')} has a site a stretch of its own"
            )
        own = values.T if form.own_axis == 1 else values
        if first + own.shape[1] > form.whole_length:
            raise InputError("the share's columns do not fit the sum")
        limits.check_shape(len(own), form.whole_length)
        whole = np.zeros((len(own), form.whole_length), own.dtype)
        whole[:, first : first + own.shape[1]] = own
        return whole.T if form.own_axis == 1 else whole
