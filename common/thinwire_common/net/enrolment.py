"""Enrolment in which no private key travels: a request goes out, and a certificate comes back."""

import hashlib
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from cryptography.x509.oid import NameOID

from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_common.net import revocation, vetting
from thinwire_common.net.authority import PublicKey, key_pem, new_key, write_file
from thinwire_common.net.identity import (
    AUTHORITY_FILE,
    CERTIFICATE_FILE,
    KEY_FILE,
    REVOCATIONS_FILE,
    Credentials,
    Holder,
    described,
    revocation_of,
)
from thinwire_common.net.vetting import read_file

REQUEST_FILE = "tls.csr"
# A new key waits here for its certificate, while a service still runs on the old one.
NEXT_KEY_FILE = "next.key"
_LEAST_RSA_BITS = 2048
# 128 bits, which two people can read to each other.
_FINGERPRINT_DIGITS = 32


def make_request(folder: Path) -> PublicKey:
    """A key that has no certificate yet is kept, since its request may be on its way."""
    is_enrolled = (folder / CERTIFICATE_FILE).exists() and (folder / KEY_FILE).exists()
    file = folder / (NEXT_KEY_FILE if is_enrolled else KEY_FILE)
    if not file.exists():
        write_file(folder, file.name, key_pem(new_key()), secret=True)
    subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, "thinwire request")])
    key = vetting.key_in(file)
    try:
        request = x509.CertificateSigningRequestBuilder(subject).sign(key, hashes.SHA256())  # type: ignore[arg-type]
    except vetting.UNREADABLE as error:
        raise InputError(
            f"gRPC cannot use the key {file}; it takes P-256, P-384 and RSA"
        ) from error
    write_file(folder, REQUEST_FILE, request.public_bytes(Encoding.PEM))
    return request.public_key()


def requested_key(file: Path) -> PublicKey:
    """All that is taken from a request. What else it asks for is the authority's to decide."""
    data = read_file(file)
    if b"PRIVATE KEY-----" in data:
        raise InputError(f"{file} holds a private key, which must not travel; send {REQUEST_FILE}")
    try:
        is_pem = b"-----BEGIN" in data
        request = x509.load_pem_x509_csr(data) if is_pem else x509.load_der_x509_csr(data)
        key, is_signed = request.public_key(), request.is_signature_valid
    except vetting.UNREADABLE as error:
        raise InputError(f"{file} is not a certificate request (PKCS #10)") from error
    if problem := vetting.key_problem(request):
        raise InputError(f"the request {file} {problem}")
    if not is_signed:
        raise InputError(f"the request {file} is not signed by its own key; it may be damaged")
    if isinstance(key, rsa.RSAPublicKey) and key.key_size < _LEAST_RSA_BITS:
        raise InputError(f"the request {file} has an RSA key of fewer than {_LEAST_RSA_BITS} bits")
    return key


def install(answer: Path, folder: Path, may_change_authority: bool) -> tuple[Holder, PublicKey]:
    """Checks all before it writes any. Gives the new holder, and its authority's key."""
    pem = read_file(answer / CERTIFICATE_FILE)
    leaf = vetting.read_certificates(pem, answer / CERTIFICATE_FILE)[0]
    key_file = _key_for(leaf, answer, folder)
    key, authority = read_file(key_file), read_file(answer / AUTHORITY_FILE)
    chain = vetting.vet(Credentials(authority, pem, key), answer, None, ())
    files = {AUTHORITY_FILE: authority, KEY_FILE: key, CERTIFICATE_FILE: pem}
    is_moving = False
    if (trusted := folder / AUTHORITY_FILE).exists():
        anchors = vetting.read_authorities(read_file(trusted), trusted)
        is_moving = chain[-1].certificate not in anchors
        if not is_moving:
            authority = files[AUTHORITY_FILE] = read_file(trusted)
        elif not may_change_authority:
            raise InputError(
                f"{chain[0].title} is not from the authority in {trusted}; give {opt.renew} to "
                "trust its authority instead"
            )
    issuers = [*vetting.read_authorities(authority, trusted), *(c.certificate for c in chain[1:])]
    if (source := _newer_list(answer, folder, issuers, is_moving)) is not None:
        files[REVOCATIONS_FILE] = read_file(source)
        lists = revocation.read_lists(files[REVOCATIONS_FILE], source, issuers)
        if (holder := described(leaf)) in revocation.revoked_by(lists, issuers):
            raise InputError(f"{chain[0].title} {revocation_of(holder)}, says {source}")
    for name, data in files.items():
        if not (folder / name).exists() or read_file(folder / name) != data:
            write_file(folder, name, data, secret=name == KEY_FILE)
    if REVOCATIONS_FILE not in files:
        (folder / REVOCATIONS_FILE).unlink(missing_ok=True)
    if key_file.name == NEXT_KEY_FILE:
        key_file.unlink()
    return described(leaf), chain[-1].certificate.public_key()


def fingerprint(key: PublicKey) -> str:
    encoded = key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
    digits = hashlib.sha256(encoded).hexdigest()
    return "-".join(digits[start : start + 4] for start in range(0, _FINGERPRINT_DIGITS, 4))


def _key_for(leaf: x509.Certificate, answer: Path, folder: Path) -> Path:
    for file in (folder / NEXT_KEY_FILE, folder / KEY_FILE):
        if file.exists() and vetting.key_in(file).public_key() == leaf.public_key():
            return file
    raise InputError(f"the certificate {answer / CERTIFICATE_FILE} is for no key in {folder}")


def _newer_list(
    answer: Path, folder: Path, issuers: list[x509.Certificate], is_moving: bool
) -> Path | None:
    """A later revocation may have overtaken the answer. A former authority's list is void."""
    theirs, ours = answer / REVOCATIONS_FILE, folder / REVOCATIONS_FILE
    if not theirs.exists():
        return ours if ours.exists() and not is_moving else None
    offered = revocation.read_lists(read_file(theirs), theirs, issuers)
    try:
        in_force = revocation.read_lists(read_file(ours), ours, issuers)
    except InputError:
        return theirs
    return ours if revocation.first_missing(offered, in_force) is not None else theirs
