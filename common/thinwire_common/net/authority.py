"""A cluster's certificate authority, and the folders that it issues."""

import datetime
import ipaddress
import os
import re
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self, TypeAlias

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.types import CertificatePublicKeyTypes
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from thinwire_common.errors import InputError
from thinwire_common.files import make_folder, written_atomically
from thinwire_common.net.identity import AUTHORITY_FILE, CERTIFICATE_FILE, KEY_FILE, Identity, Role

PublicKey: TypeAlias = CertificatePublicKeyTypes

_AUTHORITY_KEY_FILE = "ca.key"
_AUTHORITY_DAYS = 3650
_CLOCK_SKEW = datetime.timedelta(hours=1)
_PEM = serialization.Encoding.PEM


@dataclass(frozen=True)
class Party:
    role: Role
    names: Sequence[str]  # a service's hosts, or a client's one name
    listens: bool = True  # false for a site that dials out, whose one name is no host

    def __post_init__(self) -> None:
        for name in self.names:
            if not _as_ip(name) and not re.fullmatch(r"\w[\w.@-]{0,252}", name, re.ASCII):
                raise InputError(
                    f"{name!r} cannot name a {self.role}: use ASCII letters, digits, '.', '-' "
                    "and '_', or an IP address, with no port"
                )

    @property
    def folder_name(self) -> str:
        return folder_name(self.role, self.names[0])

    @property
    def hosts(self) -> Sequence[str]:
        return self.names if self.listens and self.role != "client" else ()

    def alternative_names(self) -> list[x509.GeneralName]:
        claim = x509.UniformResourceIdentifier(f"thinwire://{self.role}/{self.names[0]}")
        return [claim, *(_as_ip(host) or x509.DNSName(host) for host in self.hosts)]


@dataclass(frozen=True)
class Authority:
    certificate: x509.Certificate
    key: ec.EllipticCurvePrivateKey

    @classmethod
    def create(cls) -> Self:
        key = new_key()
        name = _name(f"thinwire authority {secrets.token_hex(4)}")
        certificate = (
            _draft(name, name, key.public_key(), key, _AUTHORITY_DAYS)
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
        write_file(folder, _AUTHORITY_KEY_FILE, key_pem(self.key), secret=True)
        write_file(folder, AUTHORITY_FILE, self.certificate.public_bytes(_PEM))

    def issue(self, party: Party, days: float) -> Identity:
        """With a new key, made here."""
        key = new_key()
        certificate = self.certify(party, key.public_key(), days).public_bytes(_PEM)
        return Identity(self.certificate.public_bytes(_PEM), certificate, key_pem(key))

    def certify(self, party: Party, key: PublicKey, days: float) -> x509.Certificate:
        # A server is a caller too, in its own health check.
        uses = [ExtendedKeyUsageOID.CLIENT_AUTH]
        if party.hosts:
            uses.append(ExtendedKeyUsageOID.SERVER_AUTH)
        subject = _name(f"thinwire {party.role} {party.names[0]}"[:64])
        return (
            _draft(subject, self.certificate.subject, key, self.key, days)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(_key_usage(signs_certificates=False), critical=True)
            .add_extension(x509.ExtendedKeyUsage(uses), critical=False)
            .add_extension(x509.SubjectAlternativeName(party.alternative_names()), critical=False)
            .sign(self.key, hashes.SHA256())
        )

    def list_revoked(
        self, entries: Sequence[x509.RevokedCertificate], number: int
    ) -> x509.CertificateRevocationList:
        """Due for renewal only when the authority is, since that is kept offline."""
        now = datetime.datetime.now(datetime.UTC)
        signer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self.key.public_key())
        draft = (
            x509.CertificateRevocationListBuilder(revoked_certificates=list(entries))
            .issuer_name(self.certificate.subject)
            .last_update(now - _CLOCK_SKEW)
            .next_update(max(now, self.certificate.not_valid_after_utc))
            .add_extension(signer, critical=False)
            .add_extension(x509.CRLNumber(number), critical=False)
        )
        return draft.sign(self.key, hashes.SHA256())


def folder_name(role: str, name: str) -> str:
    return role if role == "coordinator" else f"{role}-{name.replace(':', '_')}"


def new_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


def save_identity(identity: Identity, folder: Path) -> None:
    write_file(folder, KEY_FILE, identity.key, secret=True)
    write_file(folder, CERTIFICATE_FILE, identity.certificate)
    write_file(folder, AUTHORITY_FILE, identity.authority)


def _draft(
    subject: x509.Name,
    issuer: x509.Name,
    key: PublicKey,
    signer: ec.EllipticCurvePrivateKey,
    days: float,
) -> x509.CertificateBuilder:
    now = datetime.datetime.now(datetime.UTC)
    end = now + datetime.timedelta(days=days)
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(issuer)
        .public_key(key)
        .serial_number(x509.random_serial_number())
        .not_valid_before(min(now, end) - _CLOCK_SKEW)
        .not_valid_after(end)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), False)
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


def key_pem(key: ec.EllipticCurvePrivateKey) -> bytes:
    return key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())


def write_file(folder: Path, name: str, data: bytes, secret: bool = False) -> None:
    make_folder(folder)
    # By the mask, so that a key is at no moment open to others.
    mask = os.umask(0o077 if secret else 0o022)
    try:
        with written_atomically(folder / name) as file:
            file.write(data)
    finally:
        os.umask(mask)
