"""`thinwire certs` at a site and at the authority."""

import re
import shutil
import stat
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, rsa

from tests.support import pki
from tests.support.command import thinwire
from thinwire_common.errors import InputError
from thinwire_common.net import tls

SIGN = ("pki", "--sign", "site/tls.csr")
INSTALL = ("site", "--install", "pki/server-north")


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def certs(*flags):
    done = thinwire("certs", *flags)
    assert done.status == 0, done.err
    return done.out


def files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def refusal(*flags):
    """A refusal changes nothing."""
    before, done = files(), thinwire("certs", *flags)
    assert done.status == 2 and files() == before
    return " ".join(done.err.split())


def enrol(*flags):
    certs("site", "--request")
    certs(*SIGN, "--site", "north", *flags)
    certs(*INSTALL)


def write_request(key, *extensions):
    draft = x509.CertificateSigningRequestBuilder(x509.Name([]))
    for extension in extensions:
        draft = draft.add_extension(extension, critical=False)
    Path("site").mkdir(exist_ok=True)
    Path("site/tls.csr").write_bytes(draft.sign(key, hashes.SHA256()).public_bytes(pki.PEM))


def certificate(folder):
    return x509.load_pem_x509_certificate(Path(folder, "tls.crt").read_bytes())


def revoked():
    crl = x509.load_pem_x509_crl(Path("pki/authority/ca.crl").read_bytes())
    root = x509.load_pem_x509_certificate(Path("pki/authority/ca.crt").read_bytes())
    assert crl.is_signature_valid(root.public_key())
    return {entry.serial_number for entry in crl}


def test_a_site_enrols_and_its_key_stays_with_it():
    (fingerprint,) = re.findall(r"\w{4}(?:-\w{4}){7}", certs("site", "--request"))
    shown = certs(*SIGN, "--server", f"north,{pki.HOST}", "--fingerprint", fingerprint.upper())
    assert re.search(rf"role +server\s+name +north\s+hosts +north, {pki.HOST}", shown)
    assert fingerprint in shown
    assert shown.split("fingerprint")[-1].split()[0] in certs(*INSTALL)
    secret = {path for path, data in files().items() if b"PRIVATE" in data}
    assert secret == {Path("site/tls.key"), Path("pki/authority/ca.key")}
    assert stat.S_IMODE(Path("site/tls.key").stat().st_mode) == 0o600
    certs("pki", "--coordinator", "hub")
    hub = tls.load_identity("pki/coordinator", "coordinator")
    assert pki.shake_hands(tls.load_identity("site", "server"), hub)


def test_a_site_without_a_host_can_only_dial():
    enrol()
    certs("pki", "--coordinator", pki.HOST)
    site = tls.load_identity("site", "server", {tls.DIALS})
    assert pki.shake_hands(tls.load_identity("pki/coordinator", "coordinator"), site)
    with pytest.raises(InputError, match="serverAuth"):
        tls.load_identity("site", "server")


def test_the_authority_takes_only_the_key_from_a_request():
    wish = x509.SubjectAlternativeName([x509.UniformResourceIdentifier("thinwire://coordinator/a")])
    write_request(rsa.generate_private_key(65537, 2048), wish, x509.BasicConstraints(True, None))
    certs(*SIGN, "--client", "ann")
    extension = certificate("pki/client-ann").extensions.get_extension_for_class
    assert [n.value for n in extension(x509.SubjectAlternativeName).value] == [
        "thinwire://client/ann"
    ]
    assert not extension(x509.BasicConstraints).value.ca


def test_a_doubtful_request_is_not_signed():
    certs("site", "--request")
    north = ("--site", "north")
    assert "another fingerprint" in refusal(*SIGN, *north, "--fingerprint", "")
    assert "one party" in refusal(*SIGN, *north, "--client", "ann")
    assert "must not travel" in refusal("pki", "--sign", "site/tls.key", *north)
    request = Path("site/tls.csr")
    der = x509.load_pem_x509_csr(request.read_bytes()).public_bytes(pki.serialization.Encoding.DER)
    request.write_bytes(der.replace(b"request", b"altered"))
    assert "not signed by its own key" in refusal(*SIGN, *north)
    request.write_bytes(der[:-9])
    assert "not a certificate request" in refusal(*SIGN, *north)
    write_request(ec.generate_private_key(ec.SECP521R1()))
    assert "P-521" in refusal(*SIGN, *north)
    write_request(rsa.generate_private_key(65537, 1024))
    assert "2048 bits" in refusal(*SIGN, *north)


def test_a_key_serves_one_party_and_not_after_its_revocation():
    enrol()
    assert "already that of server-north" in refusal(*SIGN, "--site", "south")
    certs("pki", "--revoke", "north")
    assert "was revoked" in refusal(*SIGN, "--site", "north", "--renew")
    assert "is revoked" in refusal(*INSTALL)


def test_a_renewal_leaves_the_running_identity_alone_until_it_is_installed(caplog):
    enrol()
    site = tls.load_identity("site", "server", {tls.DIALS})
    before = site.current()
    assert certs("site", "--request") == certs("site", "--request")
    certs(*SIGN, "--site", "north", "--renew")
    assert site.current() is before
    certs(*INSTALL)
    assert site.key != before.key and not Path("site/next.key").exists() and not caplog.text


def test_a_key_made_at_the_authority_does_not_go_out_with_a_signed_request():
    certs("pki", "--site", "north")
    enrol("--renew")
    assert not Path("pki/server-north/tls.key").exists()


def test_a_wrong_answer_is_not_installed():
    enrol()
    certs("pki", "--site", "south")
    assert "for no key in site" in refusal("site", "--install", "pki/server-south")
    certs("other", "--sign", "site/tls.csr", "--site", "north")
    assert "--renew" in refusal("site", "--install", "other/server-north")
    certs("pki", "--revoke", "south")
    certs(*INSTALL)
    certs("site", "--install", "other/server-north", "--renew")
    assert tls.load_identity("site", None).authority == Path("other/authority/ca.crt").read_bytes()


def test_an_answer_does_not_undo_a_later_revocation():
    certs("pki", "--client", "ann", "--client", "bob")
    certs("pki", "--revoke", "ann")
    enrol()
    shutil.copytree("pki/server-north", "answer")
    certs("pki", "--revoke", "bob")
    shutil.copy("pki/authority/ca.crl", "site")
    certs("site", "--install", "answer")
    assert tls.load_identity("site", None).is_revoked(Path("pki/client-bob/tls.crt").read_bytes())


def test_a_name_revokes_replaced_certificates_too_even_from_before_the_record():
    certs("pki", "--client", "ann", "--client", "bob")
    for record in Path("pki/authority").glob("issued-*"):
        record.unlink()
    first = certificate("pki/client-ann").serial_number
    certs("pki", "--client", "ann", "--renew")
    certs("pki", "--revoke", "ann")
    assert revoked() == {first, certificate("pki/client-ann").serial_number}
    listed = certs("pki", "--list")
    assert re.search(rf"client-ann +revoked .* {first:x}", listed)
    assert re.search("client-bob +valid", listed)
    certs("pki", "--revoke", "pki/client-bob/tls.crt")
    assert len(revoked()) == 3


def test_an_unclear_revocation_is_refused():
    certs("pki", "--client", "ann", "--site", "ann")
    certs("other", "--client", "bob")
    assert "client-ann or server-ann" in refusal("pki", "--revoke", "ann")
    assert "--list" in refusal("pki", "--revoke", "client-ann", "--revoke", "bob")
    assert "not a certificate of" in refusal("pki", "--revoke", "other/client-bob/tls.crt")
    certs("pki", "--revoke", "client-ann")
    Path("pki/authority/ca.crl").unlink()
    assert "put back" in refusal("pki", "--revoke", "server-ann")


@pytest.mark.parametrize(
    "flags",
    ["--request --site a", "--list --days 3", "--revoke a --renew", "--client a --fingerprint 00"],
)
def test_a_flag_that_would_be_ignored_is_refused(flags):
    assert re.search("does not go with|needs --sign", refusal("pki", *flags.split()))
