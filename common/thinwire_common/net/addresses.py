"""HOST:PORT, and the HTTP proxy through which it is reached."""

import ipaddress
import os
import re
from dataclasses import dataclass
from urllib.parse import urlsplit

from thinwire_common.errors import InputError

# The variables that gRPC reads. Of each kind, the first that is set counts.
_PROXY_VARIABLES = ("grpc_proxy", "https_proxy", "http_proxy")
_EXCEPTION_VARIABLES = ("no_grpc_proxy", "no_proxy")


@dataclass(frozen=True)
class Proxy:
    variable: str
    address: str  # without the password that the variable may hold

    def __str__(self) -> str:
        return f"the proxy {self.address} (from {self.variable})"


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


def proxy_for(address: str) -> Proxy | None:
    variable, url = _first_set(_PROXY_VARIABLES)
    return _proxy(variable, url) if _is_proxied(address) else None


def unused_proxy(address: str) -> str | None:
    """What to tell someone who may believe that a proxy is in use, when none is."""
    if not _is_proxied(address) or proxy_for(address):
        return None
    variable, url = _first_set(_PROXY_VARIABLES)
    if url:
        return f"no proxy is in use: {variable} is not of the form http://HOST:PORT"
    variable, url = _first_set(tuple(name.upper() for name in _PROXY_VARIABLES))
    return f"no proxy is in use: {variable} is read only as {variable.lower()}" if url else None


def _proxy(variable: str, url: str) -> Proxy | None:
    try:
        parts = urlsplit(url)
    except ValueError:
        return None
    is_usable = parts.scheme == "http" and parts.hostname
    return Proxy(variable, parts.netloc.rpartition("@")[2]) if is_usable else None


def _is_proxied(address: str) -> bool:
    host = split_address(address)[0].strip("[]").lower()
    exceptions = _first_set(_EXCEPTION_VARIABLES)[1].lower().replace(" ", "").split(",")
    return not is_loopback(address) and not any(_covers(entry, host) for entry in exceptions)


def _covers(entry: str, host: str) -> bool:
    try:
        return ipaddress.ip_address(host) in ipaddress.ip_network(entry, strict=False)
    except ValueError:
        return entry == "*" or (bool(entry) and f".{host}".endswith(f".{entry.lstrip('.')}"))


def _first_set(variables: tuple[str, ...]) -> tuple[str, str]:
    return next(((name, os.environ[name]) for name in variables if name in os.environ), ("", ""))
