"""gRPC channels and servers with thinwire's settings."""

import ipaddress
from concurrent.futures import ThreadPoolExecutor

import grpc

from thinwire_common.errors import InputError

KEEPALIVE_SECONDS = 5.0


def split_address(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    if not host or not (port.isascii() and port.isdigit()) or int(port) > 65535:
        raise InputError(f"{address!r} is not an address of the form HOST:PORT")
    return host, int(port)


def is_loopback(address: str) -> bool:
    host = split_address(address)[0].strip("[]")
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def open_channel(address: str, keepalive: float = KEEPALIVE_SECONDS) -> grpc.Channel:
    """Pings, not deadlines, tell a frozen peer from a slow one."""
    milliseconds = int(1000 * keepalive)
    options = [
        ("grpc.keepalive_time_ms", milliseconds),
        ("grpc.keepalive_timeout_ms", 2 * milliseconds),
        ("grpc.http2.ping_timeout_ms", 2 * milliseconds),
        ("grpc.http2.max_pings_without_data", 0),
        ("grpc.initial_reconnect_backoff_ms", 100),
        ("grpc.max_reconnect_backoff_ms", 1000),
        # Despite its name, this is how long one attempt to connect may take.
        ("grpc.min_reconnect_backoff_ms", 2 * milliseconds),
        ("grpc.enable_retries", 0),  # a hidden retry would not be metered
        ("grpc.use_local_subchannel_pool", 1),
        ("grpc.enable_http_proxy", int(not is_loopback(address))),
    ]
    return grpc.insecure_channel(address, options)


def new_server(workers: int = 32) -> grpc.Server:
    options = [
        ("grpc.so_reuseport", 0),  # or a second server would share an occupied port silently
        ("grpc.http2.min_ping_interval_without_data_ms", 10),
        ("grpc.http2.max_ping_strikes", 0),
    ]
    return grpc.server(ThreadPoolExecutor(workers), options=options)


def listen(server: grpc.Server, address: str, insecure: bool = False) -> str:
    """Bind, and return the address with the port that was taken."""
    if not insecure and not is_loopback(address):
        raise InputError(f"listening on {address} without TLS needs --insecure")
    try:
        port = server.add_insecure_port(address)
    except RuntimeError as error:
        raise InputError(
            f"cannot listen on {address}: the port is in use, or the host is not this machine"
        ) from error
    return f"{split_address(address)[0]}:{port}"
