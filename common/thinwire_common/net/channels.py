"""gRPC channels and servers with thinwire's settings."""

import ipaddress
import re
import socket
from concurrent.futures import ThreadPoolExecutor

import grpc

from thinwire_common.errors import InputError
from thinwire_common.net.secure_channel import SecureChannel
from thinwire_common.net.tls import Identity, Role, server_credentials

KEEPALIVE_SECONDS = 5.0
# A frozen peer is noticed within this many keepalive intervals.
SILENT_INTERVALS = 3
SILENT = "it does not respond"
STILL_LOADING = "it is still loading its data"
_NOBODY = "nothing is listening there"
_HUNG_UP = "it hung up at once; it may need TLS (--tls), with a valid certificate of its authority"

# What gRPC says, and what that means to a user. The first match counts.
_EXPLANATIONS = {
    "connection refused": _NOBODY,
    "hostname verification|peer name": "its certificate is not for that host name",
    "certificate.(has.)?expired": "a certificate has expired",
    "certificate_verify_failed|unknown.ca": "the two certificates are not from one authority",
    "wrong_version_number": "it does not use TLS",
    "dns|resolv": "the host name is not known",
    "ping timeout|keepalive|timed out|deadline": SILENT,
    "failed to connect.*(closed|reset|broken pipe|end of tcp)": _HUNG_UP,
    "socket closed|connection reset|cancelling all calls": "the connection was lost",
}


def split_address(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    is_host = re.fullmatch(r"[\w.-]+|\[[\w:.%]+\]", host)
    if not is_host or not re.fullmatch("[0-9]{1,5}", port) or int(port) > 65535:
        raise InputError(f"{address!r} is not an address of the form HOST:PORT")
    return host, int(port)


def is_loopback(address: str) -> bool:
    host = split_address(address)[0].strip("[]")
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def open_channel(
    address: str,
    keepalive: float = KEEPALIVE_SECONDS,
    identity: Identity | None = None,
    peer: Role | None = None,
) -> grpc.Channel:
    """Pings, not deadlines, tell a frozen peer from a slow one."""
    interval = int(1000 * keepalive)
    timeout = (SILENT_INTERVALS - 1) * interval
    options = [
        ("grpc.keepalive_time_ms", interval),
        ("grpc.keepalive_timeout_ms", timeout),
        ("grpc.http2.ping_timeout_ms", timeout),
        ("grpc.http2.max_pings_without_data", 0),
        ("grpc.initial_reconnect_backoff_ms", 100),
        ("grpc.max_reconnect_backoff_ms", 1000),
        # Despite its name, this is how long one attempt to connect may take.
        ("grpc.min_reconnect_backoff_ms", timeout),
        # A restarted container may have another address under its old name.
        ("grpc.dns_min_time_between_resolutions_ms", 1000),
        ("grpc.enable_retries", 0),  # a hidden retry would not be metered
        ("grpc.use_local_subchannel_pool", 1),
        ("grpc.enable_http_proxy", int(not is_loopback(address))),
    ]
    if identity is None:
        return grpc.insecure_channel(address, options)
    return SecureChannel(address, options, identity, peer)


def explain(error: grpc.RpcError, address: str) -> str:
    if error.code() == grpc.StatusCode.UNIMPLEMENTED:
        return "what listens there is another kind of service, or another version"
    details = str(error.details() or error.code().name)
    if error.code() == grpc.StatusCode.PERMISSION_DENIED:
        return details
    found = (text for sign, text in _EXPLANATIONS.items() if re.search(sign, details, re.I))
    cause = next(found, details)
    # Of a name's several IP addresses, gRPC reports only the last that it tried.
    return _HUNG_UP if cause == _NOBODY and _name_accepts(address) else cause


def _name_accepts(address: str) -> bool:
    host, port = split_address(address)
    if re.fullmatch(r"[0-9.]+|\[.*", host):
        return False
    try:
        socket.create_connection((host, port), timeout=1).close()
    except OSError:
        return False
    return True


def new_server(workers: int) -> grpc.Server:
    """Threads start on need. A call past `workers` is refused, where it would wait unseen."""
    options = [
        ("grpc.so_reuseport", 0),  # or a second server would share an occupied port silently
        ("grpc.http2.min_ping_interval_without_data_ms", 10),
        ("grpc.http2.max_ping_strikes", 0),
        ("grpc.keepalive_time_ms", 60_000),  # frees the thread of a caller that has vanished
    ]
    pool = ThreadPoolExecutor(workers)
    return grpc.server(pool, options=options, maximum_concurrent_rpcs=workers)


def listen(
    server: grpc.Server, address: str, insecure: bool = False, identity: Identity | None = None
) -> str:
    """Bind, and return the address with the port that was taken."""
    if not is_loopback(address) and not (identity or insecure):
        raise InputError(
            f"listening on {address} needs --tls DIR (see `thinwire certs`), or --insecure"
        )
    try:
        if identity:
            port = server.add_secure_port(address, server_credentials(identity))
        else:
            port = server.add_insecure_port(address)
    except RuntimeError as error:
        raise cannot_listen(address) from error
    return f"{split_address(address)[0]}:{port}"


def cannot_listen(address: str) -> InputError:
    return InputError(
        f"cannot listen on {address}: the port is in use, or the host is not this machine"
    )
