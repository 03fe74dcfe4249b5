"""An authority that a release made goes on, and its folders still open connections.

Its certificates hold for thousands of years. Its keys are public, and guard nothing.
"""

import shutil

import numpy as np
import pytest
from cryptography import x509

from tests.release.clusters import Services, address_of, wait_for
from tests.release.files import ROWS, certificates_in, done
from tests.release.stored import having
from tests.release.trees import NEW
from tests.support.command import thinwire as command


@pytest.fixture(params=having("authority"), ids=str, autouse=True)
def then(request, tmp_path, monkeypatch):
    for name in ("pki", "enrolment"):
        shutil.copytree(request.param.folder / name, tmp_path / name)
    monkeypatch.chdir(tmp_path)
    return request.param.answers["authority"]


def revoked_in(path):
    return {f"{entry.serial_number:x}" for entry in x509.load_pem_x509_crl(path.read_bytes())}


def test_the_ledger_lists_the_same(then):
    assert certificates_in("pki") == then["certificates"]


def test_a_revocation_keeps_the_earlier_one_and_finds_a_replaced_certificate(then, tmp_path):
    done("certs", "pki", "--revoke=ann")
    clients = {serial for serial, (party, _) in then["certificates"].items() if "client" in party}
    assert len(clients) == 3
    assert revoked_in(tmp_path / "pki/coordinator/ca.crl") == clients


def test_a_waiting_request_is_signed_and_installed(then):
    request = "--sign=enrolment/west/tls.csr", f"--fingerprint={then['waiting']}"
    done("certs", "pki", *request, "--site=west")
    assert "as the server west" in done("certs", "enrolment/west", "--install=pki/server-west")


def test_a_waiting_renewal_is_installed_with_its_next_key(tmp_path):
    folder = tmp_path / "enrolment/south"
    waiting = (folder / "next.key").read_bytes()
    done("certs", folder, "--install=pki/server-south")
    assert (folder / "tls.key").read_bytes() == waiting
    assert revoked_in(folder / "ca.crl") == revoked_in(tmp_path / "pki/authority/ca.crl")


def test_the_folders_admit_old_and_new_clients_and_refuse_the_revoked():
    np.save("rows.npy", ROWS)
    done("certs", "pki", "--client=newcomer")
    with Services() as services:
        serve = NEW, "serve", "--data=rows=rows.npy"
        north = address_of(services.listen(*serve, "--tls=pki/server-127.0.0.1"))
        flags = f"--server={north}", "--site=south", "--tls=pki/coordinator"
        hub = address_of(services.listen(NEW, "coordinator", *flags))
        south = services.start(*serve, f"--dial={hub}", "--tls=enrolment/south")
        wait_for(south, "serving", "connected")
        pca = "pca", f"--coordinator={hub}", "--dataset=rows", "-k2", "--json", "--tls"
        for client in ("pki/client-ann", "pki/client-newcomer"):
            assert command(*pca, client).json["shape"] == [2 * len(ROWS), ROWS.shape[1]]
        refused = command(*pca, "enrolment/bob")
    assert refused.status != 0 and "bob is revoked" in refused.err
