"""A cluster's certificate authority, and the folders that it issues."""

import datetime
import ipaddress
import os
import re
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from thinwire_common.errors import InputError
from thinwire_common.files import written_atomically
from thinwire_common.net.tls import AUTHORITY_FILE, CERTIFICATE_FILE, KEY_FILE, Identity, Role

_AUTHORITY_KEY_FILE = "ca.key"
_AUTHORITY_DAYS = 3650
_CLOCK_SKEW = datetime.timedelta(hours=1)
_PEM = serialization.Encoding.PEM


@dataclass(frozen=True)
class Party:
    role: Role
    names: Sequence[str]  # a service's hosts, or a client's one name

    def __post_init__(self) -> None:
        for name in self.names:
            if not _as_ip(name) and not re.fullmatch(r"\w[\w.@-]{0,252}", name, re.ASCII):
                raise InputError(
                    f"{name!r} cannot name a {self.role}: use ASCII letters, digits, '.', '-' "
                    "and '_', or an IP address, with no port"
                )

    @property
    def folder_name(self) -> str:
        if self.role == "coordinator":
            return self.role
        return f"{self.role}-{self.names[0].replace(':', '_')}"

    def alternative_names(self) -> list[x509.GeneralName]:
        claim = x509.UniformResourceIdentifier(f"thinwire://{self.role}/{self.names[0]}")
        hosts = () if self.role == "client" else self.names
        return [claim, *(_as_ip(host) or x509.DNSName(host) for host in hosts)]


@dataclass(frozen=True)
class Authority:
    certificate: x509.Certificate
    key: ec.EllipticCurvePrivateKey

    @classmethod
    def create(cls) -> Self:
        key = ec.generate_private_key(ec.SECP256R1())
        name = _name(f"thinwire authority {secrets.token_hex(4)}")
        certificate = (
            _draft(name, name, key, key, _AUTHORITY_DAYS)
            .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
            .add_extension(_key_usage(signs_certificates=True), critical=True)
            .sign(key, hashes.SHA256())
        )
        return cls(certificate, key)

    @classmethod
    def load(cls, folder: Path) -> Self:
        try:
            certificate = x509.load_pem_x509_certificate((folder / AUTHORITY_FILE).read_bytes())
            pem = (folder / _AUTHORITY_KEY_FILE).read_bytes()
            key = serialization.load_pem_private_key(pem, None)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"cannot read the authority in {folder}: {error}") from error
        is_ours = isinstance(key, ec.EllipticCurvePrivateKey)
        if not is_ours or key.public_key() != certificate.public_key():
            raise InputError(f"the authority in {folder} was not made by `thinwire certs`")
        assert isinstance(key, ec.EllipticCurvePrivateKey)
        return cls(certificate, key)

    def save(self, folder: Path) -> None:
        _write(folder, _AUTHORITY_KEY_FILE, _key_pem(self.key), secret=True)
        _write(folder, AUTHORITY_FILE, self.certificate.public_bytes(_PEM))

    def issue(self, party: Party, days: float) -> Identity:
        key = ec.generate_private_key(ec.SECP256R1())
        # A server is a caller too, in its own health check.
        uses = [ExtendedKeyUsageOID.CLIENT_AUTH]
        if party.role != "client":
            uses.append(ExtendedKeyUsageOID.SERVER_AUTH)
        subject = _name(f"thinwire {party.role} {party.names[0]}"[:64])
        certificate = (
            _draft(subject, self.certificate.subject, key, self.key, days)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(_key_usage(signs_certificates=False), critical=True)
            .add_extension(x509.ExtendedKeyUsage(uses), critical=False)
            .add_extension(x509.SubjectAlternativeName(party.alternative_names()), critical=False)
            .sign(self.key, hashes.SHA256())
        )
        authority = self.certificate.public_bytes(_PEM)
        return Identity(authority, certificate.public_bytes(_PEM), _key_pem(key))


def save_identity(identity: Identity, folder: Path) -> None:
    _write(folder, KEY_FILE, identity.key, secret=True)
    _write(folder, CERTIFICATE_FILE, identity.certificate)
    _write(folder, AUTHORITY_FILE, identity.authority)


def _draft(
    subject: x509.Name,
    issuer: x509.Name,
    key: ec.EllipticCurvePrivateKey,
    signer: ec.EllipticCurvePrivateKey,
    days: float,
) -> x509.CertificateBuilder:
    now = datetime.datetime.now(datetime.UTC)
    end = now + datetime.timedelta(days=days)
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(issuer)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(min(now, end) - _CLOCK_SKEW)
        .not_valid_after(end)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
        .add_extension(
            x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), False
        )
    )


def _key_usage(signs_certificates: bool) -> x509.KeyUsage:
    return x509.KeyUsage(
        digital_signature=True,
        key_cert_sign=signs_certificates,
        crl_sign=signs_certificates,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )


def _name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, text)])


def _as_ip(host: str) -> x509.IPAddress | None:
    try:
        return None if "%" in host else x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return None


def _key_pem(key: ec.EllipticCurvePrivateKey) -> bytes:
    return key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())


def _write(folder: Path, name: str, data: bytes, secret: bool = False) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot create {folder}: {error.strerror}") from error
    # By the mask, so that a key is at no moment open to others.
    mask = os.umask(0o077 if secret else 0o022)
    try:
        with written_atomically(folder / name) as file:
            file.write(data)
    finally:
        os.umask(mask)
