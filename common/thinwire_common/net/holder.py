"""Whose a certificate is. It gives role and name in one URI: thinwire://ROLE/NAME."""

import functools
import re
import time
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, TypeAlias

if TYPE_CHECKING:
    from cryptography import x509

Role: TypeAlias = Literal["coordinator", "server", "client"]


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
