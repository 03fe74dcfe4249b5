"""HTTP proxies: when one is used, and what a failure says. Only the proxy sees the host's name."""

import base64
import os

import pytest

from tests.support.clusters import handlers_for
from tests.support.command import thinwire
from tests.support.live import closed_port, coordinating, dialled_in
from tests.support.relay import Proxy
from tests.support.rig import PIECES
from thinwire_common.net.addresses import proxy_for, unused_proxy
from thinwire_common.net.authority import Authority, Party, save_identity

HUB = "hub.invalid:7100"


@pytest.fixture(autouse=True)
def no_proxy_of_this_machine(monkeypatch):
    for variable in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(variable)


def test_a_site_and_a_client_reach_the_coordinator_through_a_proxy(monkeypatch, tmp_path):
    authority = Authority.create()
    hub = authority.issue(Party("coordinator", ["hub.invalid"]), 1)
    north = authority.issue(Party("server", ["north"], listens=False), 1)
    save_identity(authority.issue(Party("client", ["ann"]), 1), tmp_path)
    with coordinating(["north"], hub) as address, Proxy(address) as proxy:
        monkeypatch.setenv("https_proxy", f"http://ann:secret@{proxy.address}")
        with dialled_in(handlers_for(PIECES)[0], HUB, identity=north):
            where = ("--coordinator", HUB, "--tls", tmp_path, "--dataset", "data")
            assert thinwire("pca", *where, "-k", 1, "--json").json["shape"] == [30, 12]
    assert len(proxy.asked) == 2
    for request in proxy.asked:
        assert request.startswith(f"CONNECT {HUB} ")
        assert base64.b64encode(b"ann:secret").decode() in request


@pytest.mark.parametrize(
    ("status", "cause"),
    [
        (None, "cannot be reached: nothing is listening there"),
        (403, "does not allow a connection to it (HTTP 403)"),
        (401, "needs a user name and password"),
        (407, "needs a user name and password"),
        (502, "could not connect to it (HTTP 502)"),
    ],
)
def test_a_failure_names_the_proxy_and_not_its_password(monkeypatch, status, cause):
    with closed_port() as nobody, Proxy(nobody, status) as proxy:
        address = proxy.address if status else nobody
        monkeypatch.setenv("https_proxy", f"http://ann:secret@{address}")
        done = thinwire("health", HUB)
    assert f"{HUB}: the proxy {address} (from https_proxy) {cause}" in done.err
    assert "secret" not in done.err and "TLS" not in done.err


@pytest.mark.parametrize(
    ("address", "exceptions", "is_used"),
    [
        ("hub.example.org:1", "", True),
        ("hub.example.org:1", "other.org, example.org", False),
        ("hub.example.org:1", ".EXAMPLE.org", False),
        ("hub.example.org:1", "ample.org,", True),
        ("hub.example.org:1", "*", False),
        ("10.1.2.3:1", "10.0.0.0/8", False),
        ("11.1.2.3:1", "10.0.0.0/8", True),
        ("localhost:1", "", False),
        ("[::1]:1", "", False),
    ],
)
def test_no_proxy_and_loopback_are_reached_directly(monkeypatch, address, exceptions, is_used):
    monkeypatch.setenv("https_proxy", "http://proxy:3128")
    monkeypatch.setenv("no_proxy", exceptions)
    assert (proxy_for(address) is not None) == is_used


@pytest.mark.skipif(os.name == "nt", reason="its variables have no case")
@pytest.mark.parametrize(
    ("variable", "value", "remark"),
    [
        ("HTTPS_PROXY", "http://proxy:3128", "HTTPS_PROXY is read only as https_proxy"),
        ("https_proxy", "proxy:3128", "not of the form http://HOST:PORT"),
        ("https_proxy", "socks5://proxy:1080", "not of the form http://HOST:PORT"),
    ],
)
def test_a_setting_that_has_no_effect_is_pointed_out(monkeypatch, variable, value, remark):
    monkeypatch.setenv(variable, value)
    assert proxy_for(HUB) is None and remark in unused_proxy(HUB)
