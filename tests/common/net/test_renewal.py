"""An identity follows its folder, and keeps what it has when the folder goes wrong."""

import time

import pytest
from cryptography.hazmat.primitives.serialization import Encoding

from tests.support import pki
from tests.support.pki import authority, leaf, revocation_list
from thinwire_common.errors import InputError
from thinwire_common.net import tls
from thinwire_common.net.authority import save_identity

ROOT = authority(days=(-1, 3000))
MIDDLE = authority(ROOT, days=(-1, 3000))
OWN, PEER = leaf(ROOT), leaf(ROOT, role="client")


@pytest.fixture
def identity(tmp_path):
    save_identity(pki.identity([ROOT, MIDDLE], OWN), tmp_path)
    return tls.load_identity(tmp_path, "server")


def warned(caplog):
    return [record.fields["event"] for record in caplog.records if record.levelname == "WARNING"]


def test_a_renewal_counts_only_once_it_is_whole(identity, tmp_path, caplog):
    before, new = identity.current(), pki.identity([ROOT], leaf(ROOT))
    (tmp_path / "tls.key").write_bytes(new.key)
    assert identity.current() is identity.current() is before
    assert warned(caplog) == ["renewal_refused"] and "does not belong" in caplog.text
    (tmp_path / "tls.crt").unlink()
    assert identity.current() is before
    (tmp_path / "tls.crt").write_bytes(new.certificate[:300])
    assert identity.current() is before and "tls.crt is not a PEM file" in caplog.text
    (tmp_path / "tls.crt").write_bytes(new.certificate)
    assert (identity.certificate, identity.key) == (new.certificate, new.key)


@pytest.mark.parametrize(
    ("replacement", "cause"),
    [
        (leaf(ROOT, days=(-3, -1)), "expired"),
        (leaf(ROOT, role="client"), "is a client's"),
        (leaf(ROOT, holder="south"), "a new name needs a restart"),
        (leaf(ROOT, pki.uses(pki.CLIENT_AUTH)), "serverAuth"),
        (leaf(authority()), "another authority"),
    ],
)
def test_a_bad_renewal_is_logged_and_holds_up_no_revocation(
    identity, tmp_path, caplog, replacement, cause
):
    save_identity(pki.identity([ROOT], replacement), tmp_path)
    (tmp_path / "ca.crl").write_bytes(revocation_list(ROOT, PEER))
    assert identity.certificate == OWN.pem and identity.is_revoked(PEER.pem)
    assert warned(caplog) == ["renewal_refused"] and cause in caplog.text


def test_a_swapped_link_is_followed_as_kubernetes_does_it(tmp_path):
    renewed = leaf(ROOT)
    save_identity(pki.identity([ROOT], OWN), tmp_path / "one")
    save_identity(pki.identity([ROOT], renewed), tmp_path / "two")
    (tmp_path / "tls").symlink_to("one")
    identity = tls.load_identity(tmp_path / "tls", "server")
    (tmp_path / "next").symlink_to("two")
    (tmp_path / "next").replace(tmp_path / "tls")
    assert identity.certificate == renewed.pem


@pytest.mark.parametrize(
    "mistake",
    [
        None,
        b"",
        revocation_list(ROOT)[:200],
        revocation_list(ROOT, issued=-1),
        revocation_list(MIDDLE, issued=0.5),
        revocation_list(authority(name=ROOT.certificate.subject), issued=0.5),
    ],
    ids=["deleted", "empty", "cut", "older", "of-another-issuer", "forged"],
)
def test_no_bad_list_lets_the_revoked_in_again(identity, tmp_path, caplog, mistake):
    file = tmp_path / "ca.crl"
    assert not identity.is_revoked(PEER.pem)
    file.write_bytes(revocation_list(ROOT, PEER, encoding=Encoding.DER))
    assert identity.is_revoked(PEER.pem)
    file.unlink() if mistake is None else file.write_bytes(mistake)
    assert identity.is_revoked(PEER.pem) and not identity.is_revoked(OWN.pem)
    assert warned(caplog) == ["revocations_refused"] and str(file) in caplog.text


def test_a_list_binds_only_its_issuers_serials_and_all_below_an_intermediate(identity, tmp_path):
    below = leaf(MIDDLE)
    (tmp_path / "ca.crl").write_bytes(revocation_list(ROOT, below))
    assert not identity.is_revoked(below.pem)
    (tmp_path / "ca.crl").write_bytes(revocation_list(ROOT, MIDDLE, PEER))
    assert identity.is_revoked(below.pem) and not identity.is_revoked(OWN.pem)


def test_a_party_learns_of_its_own_revocation(identity, tmp_path, caplog):
    (tmp_path / "ca.crl").write_bytes(revocation_list(ROOT, OWN))
    identity.refresh()
    assert warned(caplog) == ["certificate_revoked"]
    with pytest.raises(InputError, match=r"tls\.crt is revoked .*ca\.crl"):
        tls.load_identity(tmp_path, "server")


def test_an_overdue_list_is_warned_of_and_still_holds(identity, tmp_path, caplog):
    (tmp_path / "ca.crl").write_bytes(revocation_list(ROOT, PEER, issued=-9, due=-2))
    assert identity.is_revoked(PEER.pem) and warned(caplog) == ["revocations_stale"]


def test_a_near_expiry_is_warned_of_once_a_day(identity, caplog, monkeypatch):
    wall, steady = time.time(), time.monotonic()
    for days, count in [(70, 0), (80, 1), (80.5, 1), (81.5, 2)]:
        monkeypatch.setattr(time, "time", lambda days=days: wall + days * 86400)
        monkeypatch.setattr(time, "monotonic", lambda days=days: steady + days * 86400)
        identity.refresh()
        assert warned(caplog) == ["certificate_expiring"] * count
    assert "tls.crt expires on" in caplog.text


def test_an_authority_near_its_end_is_warned_of_at_start(tmp_path, caplog):
    root = authority(days=(-3000, 10))
    save_identity(pki.identity([root], leaf(root)), tmp_path)
    tls.load_identity(tmp_path, "server")
    assert "ca.crt expires on" in caplog.text
