"""The set-up of a masked run. The coordinator only passes the sites' public keys around."""

import numpy as np

from thinwire_common.errors import InputError, PeerError
from thinwire_common.v1 import masks_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Description
from thinwire_common.wire import handshake
from thinwire_common.wire.masks.keys import digest
from thinwire_coordinator.protocols.masked import forms
from thinwire_coordinator.protocols.masked.rounds import Sums
from thinwire_coordinator.protocols.rounds import Conversation, Round, Run

_SHIPPING_BITS = 50


class MasksRequiredError(Exception):
    """These servers answer only masked runs, so the run must begin again as one."""


def settle(run: Run, sites: list[Description]) -> Conversation[None]:
    """After the datasets are opened. A masked run agrees on keys."""
    named = list(zip(run.servers, sites, strict=True))
    if not run.is_masked:
        if requiring := [name for name, site in named if site.requires_masks]:
            raise MasksRequiredError(", ".join(requiring))
        return
    if old := [name for name, site in named if site.revision < handshake.MASKS]:
        raise PeerError(
            f"server {', '.join(old)} runs a thinwire that is too old for masked sums; "
            "upgrade it there"
        )
    # A site with no certificate goes by its place, so that the bytes do not depend on addresses.
    names = [site.site_name or f"site{number}" for number, site in enumerate(sites, 1)]
    offers = yield from _offers(run, names)
    run.has_signed_keys = all(offer.signature for offer in offers)
    if not run.has_signed_keys:
        run.note(
            "without TLS the sites' keys are not signed, so the masks hold only against a "
            "coordinator that follows the protocol"
        )
    steps = [pb.AgreeKeys(offers=offers[:i] + offers[i + 1 :]) for i in range(len(offers))]
    sums = Sums(run, "agree keys", steps, [None], setup=True)
    shipping = int((yield from sums.totals({0: forms.plain(0, _SHIPPING_BITS)}))[0].sum())
    # Only the total is known, and only the total is ever used.
    parts = np.diff(np.arange(len(sites) + 1) * shipping // len(sites))
    for site, part in zip(sites, parts.tolist(), strict=True):
        site.shipping_bytes = part


def _offers(run: Run, names: list[str]) -> Conversation[list[pb.KeyOffer]]:
    if len(set(names)) < len(names):
        raise InputError("two servers have one name in their certificates; masks need one each")
    task = digest(run.spec.SerializeToString(deterministic=True))
    steps = [pb.OfferKey(task=task, sites=names, position=i) for i in range(len(names))]
    return (yield from run.ask_each(Round("offer keys", steps, setup=True), pb.KeyOffer))
