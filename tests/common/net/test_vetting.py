"""A folder is refused at start exactly when a real handshake with it fails."""

import base64
import contextlib
import random
import re

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, padding, rsa
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import ExtendedKeyUsageOID

from tests.support import pki
from tests.support.pki import CLIENT_AUTH, SERVER_AUTH, authority, key_usage, leaf, uses
from thinwire_common.errors import InputError
from thinwire_common.net import tls
from thinwire_common.net.authority import save_identity

PAST, FUTURE = (-9, -2), (2, 9)
ROOT, PEERS_ROOT, OLD_ROOT = authority(), authority(), authority(days=PAST)
MIDDLE = authority(ROOT)
LOWER, UNDER_OLD = authority(MIDDLE), authority(OLD_ROOT)
RENEWED_ROOT = authority(key=OLD_ROOT.key, name=OLD_ROOT.certificate.subject)
SELF_SIGNED, PINNED = leaf(None), leaf(ROOT)
RSA, ED25519 = rsa.generate_private_key(65537, 2048), ed25519.Ed25519PrivateKey.generate()
PSS = padding.PSS(padding.MGF1(hashes.SHA256()), 32)
UNKNOWN = x509.UnrecognizedExtension(x509.ObjectIdentifier("1.3.6.1.4.1.32473.1"), b"\x05\x00")


def curve(kind):
    return ec.generate_private_key(kind())


def own(*extensions, **options):
    return [ROOT], leaf(ROOT, *extensions, **options)


def under(root, **options):
    return [root], leaf(root, **options)


def through(middle):
    return [ROOT], leaf(middle), middle


def signed_with_md5():
    """`cryptography` writes no such certificate, so the algorithm and signature are swapped."""
    root = authority(key=RSA)
    made = leaf(root)
    sha256, md5 = bytes.fromhex("2a864886f70d01010b"), bytes.fromhex("2a864886f70d010104")
    body = made.certificate.tbs_certificate_bytes.replace(sha256, md5)
    signature = RSA.sign(body, padding.PKCS1v15(), hashes.MD5())
    der = made.certificate.public_bytes(Encoding.DER).replace(sha256, md5)
    made.certificate = x509.load_der_x509_certificate(der[: -len(signature)] + signature)
    return [root], made


# Each is what ca.crt holds, and then what tls.crt holds.
GOOD = {
    "P-256": own(),
    "P-384": own(key=curve(ec.SECP384R1)),
    "RSA": own(key_usage("digital_signature", "key_encipherment"), key=RSA),
    "RSA-1024": own(key=rsa.generate_private_key(65537, 1024)),
    "both uses": own(uses(SERVER_AUTH, CLIENT_AUTH)),
    "Ed25519 authority": under(authority(key=ED25519)),
    "P-521 authority": under(authority(key=curve(ec.SECP521R1))),
    "PSS signature": under(authority(key=RSA), rsa_padding=PSS),
    "intermediate": through(MIDDLE),
    "intermediate in ca.crt": ([ROOT, MIDDLE], leaf(MIDDLE)),
    "intermediate alone in ca.crt": ([MIDDLE], leaf(MIDDLE)),
    "chain out of order": ([ROOT], leaf(LOWER), MIDDLE, LOWER, ROOT),
    "unused expired authority": ([OLD_ROOT, ROOT], leaf(ROOT), OLD_ROOT),
    "renewed authority first": ([RENEWED_ROOT, OLD_ROOT], leaf(OLD_ROOT)),
    "root not marked": under(authority(is_ca=False)),
    "root for clients": under(authority(None, uses(CLIENT_AUTH))),
    "self-signed": ([SELF_SIGNED], SELF_SIGNED),
    "pinned": ([PINNED], PINNED),
}
BAD = {
    "Ed25519": (own(key=ED25519), r"tls\.crt has a key of the type Ed25519"),
    "Ed448": (own(key=ed448.Ed448PrivateKey.generate()), r"tls\.crt .* Ed448"),
    "P-521": (own(key=curve(ec.SECP521R1)), r"tls\.crt has a key of the type P-521"),
    "secp256k1": (own(key=curve(ec.SECP256K1)), r"tls\.crt .* secp256k1"),
    "secp256k1 authority": (under(authority(key=curve(ec.SECP256K1))), r"ca\.crt .* secp256k1"),
    "any use": (own(uses(ExtendedKeyUsageOID.ANY_EXTENDED_KEY_USAGE)), r"tls\.crt lacks .*Auth"),
    "no signing": (own(key_usage("key_encipherment"), key=RSA), r"tls\.crt .* digitalSignature"),
    "expired": (own(days=PAST), r"tls\.crt expired on"),
    "early": (own(days=FUTURE), r"tls\.crt is not valid until"),
    "expired authority": (under(OLD_ROOT), r"ca\.crt expired on"),
    "early authority": (under(authority(days=FUTURE)), r"ca\.crt is not valid until"),
    "expired authority first": (([OLD_ROOT, RENEWED_ROOT], leaf(OLD_ROOT)), r"ca\.crt expired"),
    "expired above": (([OLD_ROOT, UNDER_OLD], leaf(UNDER_OLD)), r"ca\.crt expired"),
    "expired intermediate": (through(authority(ROOT, days=PAST)), r"authority .*tls\.crt expired"),
    "intermediate not marked": (through(authority(ROOT, is_ca=False)), r"tls\.crt .*CA:TRUE"),
    "intermediate missing": (([ROOT], leaf(MIDDLE)), r"tls\.crt is from another .*ca\.crt"),
    "foreign": (([ROOT], leaf(authority())), r"tls\.crt is from another authority"),
    "namesake": (([ROOT], leaf(authority(name=ROOT.certificate.subject))), "another authority"),
    "root cannot sign": (under(authority(None, key_usage("crl_sign"))), r"ca\.crt .* keyCertSign"),
    "MD5": (signed_with_md5(), r"tls\.crt is signed with MD5"),
    "unknown extension": (own(UNKNOWN), r"tls\.crt has the critical extension"),
    "chain too long": (
        ([ROOT], leaf(low := authority(top := authority(ROOT, depth=0))), low, top),
        r"tls\.crt allows 0 authorities below",
    ),
}
ONE_WAY = {
    "listens": (own(uses(SERVER_AUTH)), tls.DIALS),
    "dials": (own(uses(CLIENT_AUTH)), tls.LISTENS),
    "intermediate dials": (through(authority(ROOT, uses(CLIENT_AUTH))), tls.LISTENS),
}


def shakes_hands(case, use, folder):
    trusted, *chain = case
    trusted = [*trusted, PEERS_ROOT]
    party, peer = pki.identity(trusted, *chain), pki.identity(trusted, leaf(PEERS_ROOT))
    save_identity(party, folder)
    return pki.shake_hands(party, peer) if use == tls.LISTENS else pki.shake_hands(peer, party)


@pytest.mark.parametrize("use", [tls.LISTENS, tls.DIALS])
class TestAgainstHandshakes:
    @pytest.mark.parametrize("name", GOOD)
    def test_what_works_is_loaded(self, name, use, tmp_path):
        assert shakes_hands(GOOD[name], use, tmp_path)
        assert (
            tls.holder_of(tls.load_identity(tmp_path, "server", {use}).certificate).name == "north"
        )

    @pytest.mark.parametrize("name", BAD)
    def test_what_fails_is_named(self, name, use, tmp_path):
        case, cause = BAD[name]
        assert not shakes_hands(case, use, tmp_path)
        with pytest.raises(InputError, match=cause):
            tls.load_identity(tmp_path, "server", {use})

    @pytest.mark.parametrize("name", ONE_WAY)
    def test_a_usage_is_asked_for_only_where_it_is_needed(self, name, use, tmp_path):
        case, lacking = ONE_WAY[name]
        assert shakes_hands(case, use, tmp_path) == (use != lacking)
        if use == lacking:
            with pytest.raises(InputError, match=rf"tls\.crt lacks the extended key usage {use}"):
                tls.load_identity(tmp_path, "server", {use})
        else:
            tls.load_identity(tmp_path, "server", {use})


@pytest.mark.parametrize("name", ["ca.crt", "tls.crt", "tls.key", "ca.crl"])
def test_a_file_cut_short_is_named(name, tmp_path):
    save_identity(pki.identity([ROOT, PEERS_ROOT], leaf(MIDDLE), MIDDLE), tmp_path)
    (tmp_path / "ca.crl").write_bytes(pki.revocation_list(ROOT) + pki.revocation_list(MIDDLE))
    tls.load_identity(tmp_path, "server")
    whole = (tmp_path / name).read_bytes()
    for length in (0, 40, len(whole) - 40):
        (tmp_path / name).write_bytes(whole[:length])
        with pytest.raises(InputError, match=f"{name} is"):
            tls.load_identity(tmp_path, "server")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["ca.crt", "tls.crt", "tls.key", "ca.crl"])
def test_a_damaged_byte_raises_no_error_but_ours(name, tmp_path):
    """Any other would end a running service that looks at its folder."""
    save_identity(pki.identity([ROOT, PEERS_ROOT], leaf(MIDDLE), MIDDLE), tmp_path)
    (tmp_path / "ca.crl").write_bytes(pki.revocation_list(ROOT, PINNED))
    whole, rng = (tmp_path / name).read_bytes(), random.Random(0)
    for _ in range(60):
        block = rng.choice(re.findall(rb"-----\n([^-]+)-----END", whole))
        der = bytearray(base64.b64decode(block))
        der[rng.randrange(len(der))] = rng.randrange(256)
        (tmp_path / name).write_bytes(whole.replace(block, base64.encodebytes(der)))
        with contextlib.suppress(InputError):
            tls.load_identity(tmp_path, "server")
