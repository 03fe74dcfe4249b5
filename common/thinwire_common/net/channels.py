"""gRPC channels and servers with thinwire's settings."""

from concurrent.futures import ThreadPoolExecutor

import grpc

from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_common.net import liveness
from thinwire_common.net.addresses import is_loopback, proxy_for, split_address
from thinwire_common.net.secure_channel import SecureChannel
from thinwire_common.net.tls import Identity, Role, server_credentials
from thinwire_common.v1.pulse_pb2_grpc import add_PulseServicer_to_server

# Frees the thread of a caller that has vanished.
_LISTENER_KEEPALIVE_SECONDS = 60.0
# A connection under TLS takes four round trips, however little patience there is.
_SHORTEST_CONNECT_SECONDS = 3.0


def open_channel(
    address: str,
    keepalive: float = liveness.KEEPALIVE_SECONDS,
    identity: Identity | None = None,
    peer: Role | None = None,
) -> grpc.Channel:
    connecting = max(liveness.SILENT_INTERVALS * keepalive, _SHORTEST_CONNECT_SECONDS)
    options = [
        *liveness.options(keepalive),
        ("grpc.initial_reconnect_backoff_ms", 100),
        ("grpc.max_reconnect_backoff_ms", 1000),
        # Despite its name, this is how long one attempt to connect may take.
        ("grpc.min_reconnect_backoff_ms", int(1000 * connecting)),
        # A restarted container may have another address under its old name.
        ("grpc.dns_min_time_between_resolutions_ms", 1000),
        ("grpc.enable_retries", 0),  # a hidden retry would not be metered
        ("grpc.use_local_subchannel_pool", 1),
        ("grpc.enable_http_proxy", int(proxy_for(address) is not None)),
    ]
    if identity is None:
        return grpc.insecure_channel(address, options)
    return SecureChannel(address, options, identity, peer)


def new_server(workers: int, keepalive: float | None = None) -> grpc.Server:
    """Threads start on need. A call past `workers` is refused, where it would wait unseen."""
    options = [
        *liveness.options(keepalive or _LISTENER_KEEPALIVE_SECONDS),
        ("grpc.so_reuseport", 0),  # or a second server would share an occupied port silently
        ("grpc.http2.min_ping_interval_without_data_ms", 10),
        ("grpc.http2.max_ping_strikes", 0),
    ]
    pool = ThreadPoolExecutor(workers)
    server = grpc.server(pool, options=options, maximum_concurrent_rpcs=workers)
    add_PulseServicer_to_server(liveness.PulseService(), server)
    return server


def listen(
    server: grpc.Server, address: str, insecure: bool = False, identity: Identity | None = None
) -> str:
    """Bind, and return the address with the port that was taken."""
    check_security("listening on", address, insecure, identity)
    try:
        if identity:
            port = server.add_secure_port(address, server_credentials(identity))
        else:
            port = server.add_insecure_port(address)
    except RuntimeError as error:
        raise cannot_listen(address) from error
    return f"{split_address(address)[0]}:{port}"


def check_security(doing: str, address: str, insecure: bool, identity: Identity | None) -> None:
    if not is_loopback(address) and not (identity or insecure):
        raise InputError(
            f"{doing} {address} needs {opt.tls('DIR')} (see `thinwire certs`), or {opt.insecure}"
        )


def cannot_listen(address: str) -> InputError:
    return InputError(
        f"cannot listen on {address}: the port is in use, or the host is not this machine"
    )
