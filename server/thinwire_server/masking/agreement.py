"""A site's part in agreeing on keys."""

from collections.abc import Sequence

from thinwire_common.errors import RefusedError
from thinwire_common.v1 import masks_pb2 as pb
from thinwire_common.wire.masks.keys import LEAST_SITES, PairSecrets, RunKey, digest
from thinwire_server.masking.conditions import MaskConditions


class Agreement:
    def __init__(
        self, conditions: MaskConditions, subject: bytes, step: pb.OfferKey, is_empty: bool
    ) -> None:
        """`subject` is a hash of the run, the dataset and the partition."""
        conditions.check_sites(step.sites, step.position)
        self.sites, self.position = list(step.sites), step.position
        self._identity, self._key = conditions.identity, RunKey()
        self._context = digest(subject, step.task, *self.sites)
        self.offer = pb.KeyOffer(
            public_key=self._key.public, is_empty=is_empty, requires_masks=conditions.are_required
        )
        if self._identity:
            from thinwire_common.net import signatures

            statement = self._statement(self.offer, self.position)
            credentials = self._identity.current()
            self.offer.certificates.extend(signatures.certificates(credentials))
            self.offer.signature = signatures.sign(credentials, statement)

    def conclude(self, others: Sequence[pb.KeyOffer]) -> tuple[PairSecrets, list[pb.KeyOffer]]:
        """The secrets, and all the sites' offers."""
        offers = [*others[: self.position], self.offer, *others[self.position :]]
        if len(offers) != len(self.sites):
            raise RefusedError(f"{len(offers)} keys came for {len(self.sites)} sites")
        for position, offer in enumerate(offers):
            if position != self.position:
                self._verify(offer, position)
        if (holders := sum(not offer.is_empty for offer in offers)) < LEAST_SITES:
            raise RefusedError(
                f"a masked run needs at least {LEAST_SITES} sites that hold data, and this has "
                f"{holders}"
            )
        return self._key.agree([offer.public_key for offer in offers], self._context), offers

    def _verify(self, offer: pb.KeyOffer, position: int) -> None:
        if self._identity:
            from thinwire_common.net import signatures

            name, statement = self.sites[position], self._statement(offer, position)
            signatures.verify(self._identity, name, offer.certificates, statement, offer.signature)

    def _statement(self, offer: pb.KeyOffer, position: int) -> bytes:
        return digest(
            self._context, position, offer.public_key, offer.is_empty, offer.requires_masks
        )
