"""What operators look at: gRPC health and reflection, and Prometheus metrics over HTTP."""

import contextlib
import functools
import itertools
import logging
import socket
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection, reflection_pb2_grpc
from prometheus_client import (
    CONTENT_TYPE_LATEST,
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    generate_latest,
)

from thinwire_common.net import addresses, channels, events, tls
from thinwire_common.v1.server_pb2 import Failure

_BUCKETS = (0.005, 0.025, 0.1, 0.5, 2.5, 10, 60, 300, 1800)
_ENDINGS = ("done", "failed", "cancelled")
_OUTCOMES = ("ok", *(name.removeprefix("KIND_").lower() for name in Failure.Kind.keys()))  # noqa: SIM118


class Health:
    """Not ready until told so."""

    def __init__(self, service: str, identity: tls.Identity | None = None) -> None:
        self._service, self._identity = service, identity
        self._servicer = health.HealthServicer()
        self.set(ready=False)

    def attach(self, server: grpc.Server) -> None:
        names = (self._service, health.SERVICE_NAME, reflection.SERVICE_NAME)
        states, schema = self._servicer, reflection.ReflectionServicer(names)
        if self._identity:
            states, schema = _Admitting(states, self._identity), _Admitting(schema, self._identity)
        health_pb2_grpc.add_HealthServicer_to_server(states, server)
        reflection_pb2_grpc.add_ServerReflectionServicer_to_server(schema, server)

    def set(self, ready: bool) -> None:
        self.ready = ready
        states = health_pb2.HealthCheckResponse
        for name in ("", self._service):
            self._servicer.set(name, states.SERVING if ready else states.NOT_SERVING)


class _Admitting:
    """A library's servicer, for callers of any role whose certificates still hold."""

    def __init__(self, servicer: Any, identity: tls.Identity) -> None:
        self._servicer, self._identity = servicer, identity

    def __getattr__(self, name: str) -> Callable[..., Any]:
        method = getattr(self._servicer, name)

        @functools.wraps(method)  # gRPC reads the attributes of Watch
        def admitting(request: Any, context: grpc.ServicerContext, *more: Any) -> Any:
            tls.admit(context, None, self._identity)
            return method(request, context, *more)

        return admitting


class Metrics(logging.Handler):
    """Counts the logged events. No label holds a client's text, so their number is bounded."""

    def __init__(
        self,
        gauges: Mapping[str, Callable[[], float]],
        steps: Sequence[str] = (),
        servers: Sequence[str] = (),
    ) -> None:
        """A server gives its `steps`, and a coordinator its `servers`."""
        super().__init__()
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        ours: dict[str, Any] = {"namespace": "thinwire", "registry": self.registry}
        for name, read in gauges.items():
            Gauge(name, name.replace("_", " ").capitalize(), **ours).set_function(read)
        self._runs = Counter("runs", "Runs that ended", ["state"], **ours)
        self._retries = Counter("retries", "Exchanges that failed", ["server"], **ours)
        self._steps = Counter("steps", "Requests answered", ["step", "outcome"], **ours)
        self._bytes = Counter("bytes", "Message bytes", ["direction"], **ours)
        self._seconds = Histogram(
            "duration_seconds", "Time taken", ["of"], buckets=_BUCKETS, **ours
        )
        # A series that appears only with its first event shows no increase, and fires no alert.
        for metric, *labels in (
            (self._runs, () if steps else _ENDINGS),
            (self._retries, servers),
            (self._steps, steps, _OUTCOMES),
            (self._bytes, ("up", "down")),
            (self._seconds, ["step" if steps else "round"]),
        ):
            for values in itertools.product(*labels):
                metric.labels(*values)

    def emit(self, record: logging.LogRecord) -> None:
        event, fields = record.msg, getattr(record, "fields", {})
        if event == "run_ended":
            self._runs.labels(fields["state"]).inc()
        elif event == "retry":
            self._retries.labels(fields["server"]).inc()
        elif event in ("round", "step"):
            self._seconds.labels(event).observe(fields["seconds"])
            for direction in ("up", "down"):
                self._bytes.labels(direction).inc(fields[direction])
            if event == "step":
                self._steps.labels(fields["step"], fields["outcome"]).inc()


@contextlib.contextmanager
def metrics_served(address: str, metrics: Metrics, state: Health) -> Iterator[str]:
    """Yields the address that was taken."""
    host, port = addresses.split_address(address)

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if host.startswith("[") else socket.AF_INET
        # On Windows this would let a second service share an occupied port silently.
        allow_reuse_address = sys.platform != "win32"

        def handle_error(self, *_: Any) -> None:
            """A scraper that hangs up is no event."""

    try:
        server = Server((host.strip("[]"), port), _pages(metrics, state))
    except OSError as error:
        raise channels.cannot_listen(address) from error
    events.log.addHandler(metrics)
    threading.Thread(target=server.serve_forever, args=[0.2], daemon=True).start()
    with server:
        try:
            yield f"{host}:{server.server_address[1]}"
        finally:
            events.log.removeHandler(metrics)
            server.shutdown()


def _pages(metrics: Metrics, state: Health) -> type[BaseHTTPRequestHandler]:
    class Pages(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            path = self.path.partition("?")[0]
            if path == "/metrics":
                self._send(generate_latest(metrics.registry), CONTENT_TYPE_LATEST)
            elif path == "/healthz" or (path == "/readyz" and state.ready):
                self._send(b"ok\n", "text/plain")
            elif path == "/readyz":
                self.send_error(HTTPStatus.SERVICE_UNAVAILABLE)
            else:
                self.send_error(HTTPStatus.NOT_FOUND)

        def _send(self, body: bytes, content_type: str) -> None:
            self.send_response(HTTPStatus.OK)
            self.send_header("Content-Type", content_type)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_: Any) -> None:
            """Probes would drown the log."""

    return Pages
