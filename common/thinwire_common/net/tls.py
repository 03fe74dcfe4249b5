"""Who a party is. A certificate gives role and name in one URI: thinwire://ROLE/NAME."""

import functools
import os
import re
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, TypeAlias

import grpc

from thinwire_common.errors import InputError

Role: TypeAlias = Literal["coordinator", "server", "client"]

AUTHORITY_FILE, CERTIFICATE_FILE, KEY_FILE = "ca.crt", "tls.crt", "tls.key"


@dataclass(frozen=True)
class Identity:
    """Each part is PEM."""

    authority: bytes
    certificate: bytes
    key: bytes = field(repr=False)


@dataclass(frozen=True)
class Holder:
    role: str  # empty unless the certificate names exactly one
    name: str
    valid_from: float
    valid_until: float

    def problem(self, role: Role | None) -> str | None:
        """Completes the sentence "the certificate ..."."""
        if time.time() > self.valid_until:
            return f"expired on {_date(self.valid_until)}"
        if time.time() < self.valid_from:
            return f"is not valid until {_date(self.valid_from)}"
        if role and self.role != role:
            has = f"is a {self.role}'s" if self.role else "names no role"
            return f"{has}, and this needs a {role}'s"
        return None


def load_identity(folder: str | os.PathLike[str], role: Role | None) -> Identity:
    """Whatever a peer would refuse is found here first: a failed handshake gives no reason."""
    try:
        files = (Path(folder, name) for name in (AUTHORITY_FILE, CERTIFICATE_FILE, KEY_FILE))
        identity = Identity(*(file.read_bytes() for file in files))
        problem = holder_of(identity.certificate).problem(role) or _mismatch(identity)
    except OSError as error:
        raise InputError(f"cannot read {error.filename}: {error.strerror}") from error
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{folder} needs {AUTHORITY_FILE}, {CERTIFICATE_FILE} and {KEY_FILE} as PEM files "
            "without a password"
        ) from error
    if problem:
        raise InputError(f"the certificate {Path(folder, CERTIFICATE_FILE)} {problem}")
    return identity


def admit(context: grpc.ServicerContext, role: Role) -> str:
    """The caller's name, or the call's end. A connection may outlive its certificate."""
    certificates = list(context.auth_context().get("x509_pem_cert", ()))
    if not certificates:
        context.abort(grpc.StatusCode.PERMISSION_DENIED, "the caller has no certificate")
    holder = holder_of(certificates[0])
    if problem := holder.problem(role):
        context.abort(grpc.StatusCode.PERMISSION_DENIED, f"the caller's certificate {problem}")
    return holder.name


@functools.lru_cache(256)
def holder_of(pem: bytes) -> Holder:
    from cryptography import x509

    certificate = x509.load_pem_x509_certificate(pem)
    claims = [
        (claim[1], claim[2])
        for extension in certificate.extensions
        if isinstance(extension.value, x509.SubjectAlternativeName)
        for uri in extension.value.get_values_for_type(x509.UniformResourceIdentifier)
        if (claim := re.fullmatch(r"thinwire://(coordinator|server|client)/(.+)", uri))
    ]
    role, name = claims[0] if len(claims) == 1 else ("", "")
    start, end = certificate.not_valid_before_utc, certificate.not_valid_after_utc
    return Holder(role, name, start.timestamp(), end.timestamp())


def _mismatch(identity: Identity) -> str | None:
    from cryptography import x509
    from cryptography.hazmat.primitives.serialization import load_pem_private_key

    x509.load_pem_x509_certificates(identity.authority)
    public = x509.load_pem_x509_certificate(identity.certificate).public_key()
    if load_pem_private_key(identity.key, None).public_key() != public:
        return f"does not belong to {KEY_FILE}"
    return None


def _date(moment: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(moment))
