"""What a party shows its peers, and which of them it accepts.

A certificate gives its holder's role and name in one URI: thinwire://ROLE/NAME.
"""

import functools
import re
import time
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Final, Literal, TypeAlias

if TYPE_CHECKING:
    from cryptography import x509

Role: TypeAlias = Literal["coordinator", "server", "client"]
AUTHORITY_FILE, CERTIFICATE_FILE, KEY_FILE = "ca.crt", "tls.crt", "tls.key"
REVOCATIONS_FILE = "ca.crl"

Use: TypeAlias = Literal["serverAuth", "clientAuth"]
LISTENS: Final = "serverAuth"
DIALS: Final = "clientAuth"


@dataclass(frozen=True)
class Holder:
    role: str  # empty unless the certificate names exactly one
    name: str
    valid_from: float
    valid_until: float
    issuer: str
    serial: int

    def problem(self, role: Role | None) -> str | None:
        """Completes the sentence "the certificate ..."."""
        if time.time() > self.valid_until:
            return f"expired on {date(self.valid_until)}"
        if time.time() < self.valid_from:
            return f"is not valid until {date(self.valid_from)}"
        if role and self.role != role:
            has = f"is a {self.role}'s" if self.role else "names no role"
            return f"{has}, and this needs a {role}'s"
        return None


@functools.lru_cache(1024)
def holder_of(pem: bytes) -> Holder:
    from cryptography import x509

    return described(x509.load_pem_x509_certificate(pem))


def described(certificate: "x509.Certificate") -> Holder:
    from cryptography import x509

    claims = [
        (claim[1], claim[2])
        for extension in certificate.extensions
        if isinstance(extension.value, x509.SubjectAlternativeName)
        for uri in extension.value.get_values_for_type(x509.UniformResourceIdentifier)
        if (claim := re.fullmatch(r"thinwire://(coordinator|server|client)/(.+)", uri))
    ]
    role, name = claims[0] if len(claims) == 1 else ("", "")
    start, end = certificate.not_valid_before_utc, certificate.not_valid_after_utc
    issuer = comparable(certificate.issuer)
    return Holder(role, name, start.timestamp(), end.timestamp(), issuer, certificate.serial_number)


def comparable(name: "x509.Name") -> str:
    """X.509 compares names without regard to case, runs of spaces or the type of string."""
    return " ".join(name.rfc4514_string().casefold().split())


def date(moment: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(moment))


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
