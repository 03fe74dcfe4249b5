"""Finds in a party's own files what a peer's handshake would refuse.

The rules are those of gRPC's TLS library, and the tests hold each against a real handshake. The
verifier of `cryptography` follows the web's stricter rules, and would refuse chains that work.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from cryptography.x509.oid import ExtendedKeyUsageOID

from thinwire_common.errors import InputError
from thinwire_common.net.identity import (
    AUTHORITY_FILE,
    CERTIFICATE_FILE,
    DIALS,
    KEY_FILE,
    LISTENS,
    Credentials,
    Role,
    Use,
    comparable,
    described,
)

E = TypeVar("E", bound=x509.ExtensionType)

# What `cryptography` raises for a damaged file.
UNREADABLE = (
    ValueError,
    KeyError,
    TypeError,
    UnsupportedAlgorithm,
    x509.InvalidVersion,
    x509.DuplicateExtension,
    x509.UnsupportedGeneralNameType,
)
PURPOSES = {LISTENS: ExtendedKeyUsageOID.SERVER_AUTH, DIALS: ExtendedKeyUsageOID.CLIENT_AUTH}
_NEEDED_TO = {LISTENS: "accept connections", DIALS: "open connections"}
_CURVES = {"secp224r1": "P-224", "secp256r1": "P-256", "secp384r1": "P-384", "secp521r1": "P-521"}
_HANDSHAKE_KEYS = ("P-256", "P-384", "RSA")
_AUTHORITY_KEYS = (*_CURVES.values(), "RSA", "Ed25519")
# Netscape's certificate type and the policy mappings, which gRPC knows and `cryptography` does not.
_UNDERSTOOD = ("2.16.840.1.113730.1.1", "2.5.29.33")


@dataclass(frozen=True)
class Link:
    """One certificate of a chain."""

    certificate: x509.Certificate
    title: str  # how a message names it and its file
    is_trusted: bool = False


def vet(
    credentials: Credentials, folder: Path, role: Role | None, uses: Collection[Use]
) -> list[Link]:
    """The chain from the party's certificate up to its authority, or an InputError."""
    own, trusted = folder / CERTIFICATE_FILE, folder / AUTHORITY_FILE
    leaf, *sent = read_certificates(credentials.certificate, own)
    issuers = [
        *(
            _issuer(each, trusted, True)
            for each in read_authorities(credentials.authority, trusted)
        ),
        *(_issuer(each, own, False) for each in sent),
    ]
    key = read_key(credentials.key, folder / KEY_FILE)
    chain = _chain(Link(leaf, f"the certificate {own}"), issuers)
    if problem := described(leaf).problem(role) or key_problem(leaf):
        raise InputError(f"{chain[0].title} {problem}")
    if key.public_key() != leaf.public_key():
        raise InputError(f"{chain[0].title} does not belong to the key {folder / KEY_FILE}")
    if not chain[-1].is_trusted:
        raise InputError(
            f"{chain[0].title} is from another authority: it leads to "
            f"{chain[-1].certificate.issuer.rfc4514_string()!r}, which is not in {trusted}. "
            f"An intermediate authority's certificate goes after the party's own in {own.name}"
        )
    for height, link in enumerate(chain):
        for problem in _problems(link, chain[:height], link is chain[-1], uses):
            raise InputError(f"{link.title} {problem}")
    return chain


def read_file(file: Path) -> bytes:
    try:
        return file.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror}") from error


def read_certificates(pem: bytes, file: Path) -> list[x509.Certificate]:
    """A party's own comes first."""
    leaf, *issuers = _parsed(pem, file)
    try:
        described(leaf)  # names and extensions are parsed only now
        comparable(leaf.subject)
    except UNREADABLE as error:
        raise InputError(f"{file} is a damaged certificate: {error}") from error
    return [leaf, *filter(_has_names, issuers)]


def read_authorities(pem: bytes, file: Path) -> list[x509.Certificate]:
    """One that is malformed matters only to a chain that needs it."""
    return list(filter(_has_names, _parsed(pem, file)))


def check_whole(pem: bytes, file: Path) -> None:
    """A parser passes over a last block that has no end."""
    if pem.count(b"-----BEGIN") != pem.count(b"-----END"):
        raise InputError(f"{file} is a PEM file that is cut short")


def read_key(pem: bytes, file: Path) -> PrivateKeyTypes:
    try:
        return load_pem_private_key(pem, None)
    except UNREADABLE as error:
        raise InputError(f"{file} is not a PEM file of a key without a password") from error


def key_in(file: Path) -> PrivateKeyTypes:
    return read_key(read_file(file), file)


def key_kind(signed: x509.Certificate | x509.CertificateSigningRequest) -> str:
    try:
        key = signed.public_key()
    except UNREADABLE:
        return "unknown"
    if isinstance(key, ec.EllipticCurvePublicKey):
        return _CURVES.get(key.curve.name, key.curve.name)
    if isinstance(key, rsa.RSAPublicKey):
        declared = signed.public_key_algorithm_oid if isinstance(signed, x509.Certificate) else None
        return "RSA-PSS" if declared == x509.PublicKeyAlgorithmOID.RSASSA_PSS else "RSA"
    if isinstance(key, ed25519.Ed25519PublicKey):
        return "Ed25519"
    return type(key).__name__.removesuffix("PublicKey")


def key_problem(signed: x509.Certificate | x509.CertificateSigningRequest) -> str | None:
    if (kind := key_kind(signed)) in _HANDSHAKE_KEYS:
        return None
    return f"has a key of the type {kind}, which gRPC cannot use; it takes P-256, P-384 and RSA"


def has_signed(issuer: x509.Certificate, certificate: x509.Certificate) -> bool:
    if comparable(issuer.subject) != comparable(certificate.issuer):
        return False
    try:
        certificate.verify_directly_issued_by(issuer)
    except InvalidSignature:
        return False
    except UNREADABLE:
        pass  # an old hash, or a name spelt another way: the handshake may well accept it
    return True


def extension(certificate: x509.Certificate, kind: type[E]) -> E | None:
    return next((e.value for e in certificate.extensions if isinstance(e.value, kind)), None)


def _parsed(pem: bytes, file: Path) -> list[x509.Certificate]:
    try:
        certificates = x509.load_pem_x509_certificates(pem)
    except UNREADABLE as error:
        raise InputError(f"{file} is not a PEM file of certificates") from error
    check_whole(pem, file)
    return certificates


def _has_names(certificate: x509.Certificate) -> bool:
    try:
        comparable(certificate.subject), comparable(certificate.issuer)
    except UNREADABLE:
        return False
    return True


def _issuer(certificate: x509.Certificate, file: Path, is_trusted: bool) -> Link:
    title = f"the authority {certificate.subject.rfc4514_string()!r} in {file}"
    return Link(certificate, title, is_trusted)


def _chain(leaf: Link, issuers: list[Link]) -> list[Link]:
    """As in a handshake, the first issuer that fits is taken, and trusted ones come first."""
    if any(link.is_trusted and link.certificate == leaf.certificate for link in issuers):
        leaf = Link(leaf.certificate, leaf.title, is_trusted=True)
    chain = [leaf]
    while True:
        last = chain[-1]
        if last.is_trusted and has_signed(last.certificate, last.certificate):
            return chain
        fitting = (
            link
            for link in issuers
            if link not in chain
            and (link.is_trusted or not last.is_trusted)
            and has_signed(link.certificate, last.certificate)
        )
        if (issuer := next(fitting, None)) is None:
            return chain
        chain.append(issuer)


def _problems(
    link: Link, below: list[Link], is_anchor: bool, uses: Collection[Use]
) -> Iterator[str]:
    certificate, is_leaf = link.certificate, not below
    try:
        holder = described(certificate)
    except UNREADABLE:
        return  # gRPC reads some old authorities that `cryptography` does not
    if problem := holder.problem(None):
        yield problem
    usage = extension(certificate, x509.KeyUsage)
    if is_leaf and usage and not usage.digital_signature:
        yield "lacks the key usage digitalSignature"
    if not is_leaf and usage and not usage.key_cert_sign:
        yield "lacks the key usage keyCertSign"
    if not is_leaf and (kind := key_kind(certificate)) not in _AUTHORITY_KEYS:
        yield f"has a key of the type {kind}, whose signatures gRPC cannot check"
    if is_anchor:
        return  # trusted as it is
    if certificate.signature_algorithm_oid == x509.SignatureAlgorithmOID.RSA_WITH_MD5:
        yield "is signed with MD5, which gRPC refuses"
    constraints = extension(certificate, x509.BasicConstraints)
    if not is_leaf and not (constraints and constraints.ca):
        yield "is not marked as an authority (CA:TRUE)"
    depth = sum(each.certificate.subject != each.certificate.issuer for each in below[1:])
    if constraints and constraints.path_length is not None and depth > constraints.path_length:
        yield f"allows {constraints.path_length} authorities below it, and has {depth}"
    purposes = extension(certificate, x509.ExtendedKeyUsage)
    for use in sorted(uses):
        if purposes is not None and PURPOSES[use] not in purposes:
            yield f"lacks the extended key usage {use}, which is needed to {_NEEDED_TO[use]}"
    for each in certificate.extensions:
        is_unknown = isinstance(each.value, x509.UnrecognizedExtension)
        if each.critical and is_unknown and each.oid.dotted_string not in _UNDERSTOOD:
            yield f"has the critical extension {each.oid.dotted_string}, which gRPC does not know"
