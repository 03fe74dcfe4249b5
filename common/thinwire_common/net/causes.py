"""Why a call failed, in words that a user can act on."""

import re
import socket

import grpc

from thinwire_common.mentions import Wording, opt
from thinwire_common.net.addresses import Proxy, proxy_for, split_address, unused_proxy

SILENT = "it does not respond"
LOST = "the connection was lost"
STILL_LOADING = "it is still loading its data"
STOPPING = "it is stopping"
BUSY = "it has not answered yet; a step is under way, and may be filling its link"
_NOBODY = "nothing is listening there"
_UNKNOWN_HOST = "the host name is not known"
_NO_ROUTE = "the network has no route to it"
_HUNG_UP = Wording(
    f"it hung up at once; it may need TLS ({opt.tls}), with a valid certificate of its authority, "
    "or be a load balancer with nothing behind it"
)
_NOT_GRPC = "what answers there does not speak gRPC; a load balancer must pass TCP through"

# What gRPC says, and what that means to a user. The first match counts.
_CAUSES = {
    "connection refused|actively refused": _NOBODY,
    "no route to host|(network|host) is unreachable": _NO_ROUTE,
    "hostname verification|peer name": "its certificate is not for that host name",
    "certificate.(has.)?expired": "a certificate has expired",
    "certificate_verify_failed|unknown.ca": "the two certificates are not from one authority",
    "wrong_version_number": "it does not use TLS",
    "http1.x server|alpn": _NOT_GRPC,
    "dns|resolv": _UNKNOWN_HOST,
    "ping.timeout|keepalive|timed out|deadline|fd shutdown|endpoint closing": SILENT,
    "failed to connect.*(closed|reset|broken pipe|end of tcp|failed parsing)": _HUNG_UP,
    "socket closed|connection reset|cancelling all calls|stream removed|^cancelled$": LOST,
}
# With a proxy, the only host that is looked up or connected to is the proxy.
_OF_THE_PROXY = (_NOBODY, _UNKNOWN_HOST, _NO_ROUTE)
_NEEDS_PASSWORD = "needs a user name and password that it knows: http://USER:PASSWORD@HOST:PORT"
_PROXY_VERDICTS = {
    "401": _NEEDS_PASSWORD,
    "403": "does not allow a connection to it",
    "407": _NEEDS_PASSWORD,
}
_PROBE_SECONDS = 1.0


def explain(error: grpc.RpcError, address: str) -> str:
    if error.code() == grpc.StatusCode.UNIMPLEMENTED:
        return "what listens there is another kind of service, or another version"
    details = str(error.details() or error.code().name)
    if is_peers_own(error) or error.code() == grpc.StatusCode.PERMISSION_DENIED:
        return details
    found = (text for sign, text in _CAUSES.items() if re.search(sign, details, re.I))
    cause = next(found, details)
    if proxy := proxy_for(address):
        return _through(proxy, cause, details)
    # Of a name's several IP addresses, gRPC reports only the last that it tried.
    if cause == _NOBODY and _name_accepts(address):
        return _HUNG_UP
    remark = cause in (*_OF_THE_PROXY, SILENT) and unused_proxy(address)
    return f"{cause} ({remark})" if remark else cause


def is_peers_own(error: grpc.RpcError) -> bool:
    """The peer was reached, and said why it cannot answer."""
    return error.details() in (STILL_LOADING, STOPPING)


def _through(proxy: Proxy, cause: str, details: str) -> str:
    if answer := re.search(r"proxy returned response code (\d+)", details):
        verdict = _PROXY_VERDICTS.get(answer[1], "could not connect to it")
        return f"{proxy} {verdict} (HTTP {answer[1]})"
    if cause in _OF_THE_PROXY:
        return f"{proxy} cannot be reached: {cause}"
    if cause == _HUNG_UP:
        return Wording(
            f"{proxy} hung up at once, or what is behind it did; that may need TLS ({opt.tls})"
        )
    return f"{cause}, through {proxy}"


def _name_accepts(address: str) -> bool:
    host, port = split_address(address)
    if re.fullmatch(r"[0-9.]+|\[.*", host):
        return False
    try:
        socket.create_connection((host, port), timeout=_PROBE_SECONDS).close()
    except OSError:
        return False
    return True
