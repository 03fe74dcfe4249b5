"""What a party shows its peers, and which of them it accepts."""

from dataclasses import dataclass, field
from typing import Final, Literal, TypeAlias

from thinwire_common.net.holder import Holder, Role, holder_of

AUTHORITY_FILE, CERTIFICATE_FILE, KEY_FILE = "ca.crt", "tls.crt", "tls.key"
REVOCATIONS_FILE = "ca.crl"

Use: TypeAlias = Literal["serverAuth", "clientAuth"]
LISTENS: Final = "serverAuth"
DIALS: Final = "clientAuth"


@dataclass(frozen=True)
class Credentials:
    """Each part is PEM."""

    authority: bytes
    certificate: bytes
    key: bytes = field(repr=False)


@dataclass(frozen=True)
class Revoked:
    serials: frozenset[tuple[str, int]] = frozenset()  # each with its issuer
    issuers: frozenset[str] = frozenset()  # intermediate authorities, with all that they signed

    def __bool__(self) -> bool:
        return bool(self.serials)

    def __contains__(self, holder: Holder) -> bool:
        return (holder.issuer, holder.serial) in self.serials or holder.issuer in self.issuers


class Identity:
    """This one never changes. The one that `load_identity` gives follows its folder."""

    def __init__(self, authority: bytes, certificate: bytes, key: bytes) -> None:
        self._credentials = Credentials(authority, certificate, key)
        self._revoked = Revoked()

    def refresh(self) -> None:
        """Takes up any change."""

    def current(self) -> Credentials:
        """The same object until a renewal."""
        self.refresh()
        return self._credentials

    def revoked(self) -> Revoked:
        self.refresh()
        return self._revoked

    @property
    def authority(self) -> bytes:
        return self.current().authority

    @property
    def certificate(self) -> bytes:
        return self.current().certificate

    @property
    def key(self) -> bytes:
        return self.current().key

    def valid_until(self) -> float:
        return holder_of(self.certificate).valid_until

    def is_revoked(self, peer: bytes) -> bool:
        return holder_of(peer) in self.revoked()

    def objection(self, peer: bytes, role: Role | None = None) -> str | None:
        """Why a certificate that has passed a handshake is not, or no longer, accepted."""
        holder = holder_of(peer)
        problem = revocation_of(holder) if self.is_revoked(peer) else holder.problem(role)
        return problem and f"the certificate of {holder.name or 'the peer'} {problem}"


def revocation_of(holder: Holder) -> str:
    return f"is revoked (serial {holder.serial:x})"
