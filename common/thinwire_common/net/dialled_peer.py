"""The certificate that a dialled peer showed in its handshake.

gRPC gives a Python caller neither that certificate nor a hook in the handshake. Its record of
connections, channelz, has it. These are the calls behind the grpcio-channelz package, which
would bring its own pins of protobuf.
"""

import base64
import contextlib
import importlib
import json
import threading
from collections.abc import Callable
from typing import Any

import grpc

_core: Any = importlib.import_module("grpc._cython.cygrpc")
_OPENING = threading.Lock()


def open_recorded(
    address: str, create: Callable[[], grpc.Channel]
) -> tuple[grpc.Channel, list[int]]:
    """The new channel, and its number in channelz, which only its being new can tell."""
    port = str(int(address.rpartition(":")[2]))
    with _OPENING:
        newest = max(_targets(0), default=0)
        channel = create()
        new = _targets(newest + 1)
    return channel, [number for number, target in new.items() if target.endswith(port)]


def certificates(channels: list[int]) -> set[bytes]:
    """As PEM, one for each connection that is open now."""
    return {
        base64.b64decode(pem)
        for channel in channels
        for part in _record("channel", channel).get("subchannelRef", ())
        for socket in _record("subchannel", part["subchannelId"]).get("socketRef", ())
        if (tls := _record("socket", socket["socketId"]).get("security", {}).get("tls"))
        if (pem := tls.get("remoteCertificate") or tls.get("remote_certificate"))  # by version
    }


def _record(kind: str, number: int | str) -> Any:
    with contextlib.suppress(ValueError):  # it has closed meanwhile
        return json.loads(getattr(_core, f"channelz_get_{kind}")(int(number)))[kind]
    return {}


def _targets(start: int) -> dict[int, str]:
    targets: dict[int, str] = {}
    while True:
        page = json.loads(_core.channelz_get_top_channels(start))
        channels = page.get("channel", ())
        targets |= {int(c["ref"]["channelId"]): c["data"].get("target", "") for c in channels}
        if page.get("end") or not channels:
            return targets
        start = max(targets) + 1
