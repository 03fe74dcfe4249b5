"""Signs a statement with a site's TLS key, and checks another site's against the authority."""

from collections.abc import Sequence
from typing import Any

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.x509 import verification

from thinwire_common.errors import RefusedError
from thinwire_common.net.identity import Credentials, Identity, described, revocation_of

# TLS 1.3 signs texts that begin with spaces, so neither signature can pass for the other.
_PURPOSE = b"thinwire key offer 1\0"


def certificates(credentials: Credentials) -> list[bytes]:
    chain = x509.load_pem_x509_certificates(credentials.certificate)
    return [certificate.public_bytes(serialization.Encoding.DER) for certificate in chain]


def sign(credentials: Credentials, statement: bytes) -> bytes:
    key: Any = serialization.load_pem_private_key(credentials.key, None)
    return bytes(key.sign(_PURPOSE + statement, *_scheme(key.public_key())))


def verify(
    identity: Identity, name: str, chain: Sequence[bytes], statement: bytes, signature: bytes
) -> None:
    """Refuses unless the authority's server of this name has signed the statement."""
    if not chain:
        raise RefusedError(f"the key of {name} is not signed")
    store = verification.Store(x509.load_pem_x509_certificates(identity.authority))
    try:
        leaf, *intermediates = map(x509.load_der_x509_certificate, chain)
        verifier = verification.PolicyBuilder().store(store).build_client_verifier()
        holder, *issuers = map(described, verifier.verify(leaf, intermediates).chain)
        key: Any = leaf.public_key()
    except (
        ValueError,
        UnsupportedAlgorithm,
        x509.InvalidVersion,
        verification.VerificationError,
    ) as error:
        raise RefusedError(
            f"this site's authority does not vouch for the certificate of {name}: {error}"
        ) from error
    if problem := holder.problem("server"):
        raise RefusedError(f"the certificate of {name} {problem}")
    for each in (holder, *issuers):
        if each in identity.revoked():
            raise RefusedError(f"the certificate of {name} {revocation_of(each)}")
    if holder.name != name:
        raise RefusedError(f"the key of {name} comes with the certificate of {holder.name}")
    try:
        key.verify(signature, _PURPOSE + statement, *_scheme(key))
    except InvalidSignature as error:
        raise RefusedError(
            f"{name} did not sign this key for this run, task and list of sites"
        ) from error


def _scheme(key: object) -> tuple[object, ...]:
    if isinstance(key, ec.EllipticCurvePublicKey):
        return (ec.ECDSA(hashes.SHA256()),)
    if isinstance(key, rsa.RSAPublicKey):
        pss = padding.PSS(padding.MGF1(hashes.SHA256()), padding.PSS.DIGEST_LENGTH)
        return pss, hashes.SHA256()
    raise RefusedError("masks need certificates with elliptic-curve or RSA keys")
