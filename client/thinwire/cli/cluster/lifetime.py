"""What both services do between start and stop: logs, health, metrics, threads and signals."""

import argparse
import contextlib
import os
import signal
import threading
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Self

from thinwire_common import __version__, allocator
from thinwire_common.cores import blas
from thinwire_common.cores.allowance import own_allowance
from thinwire_common.cores.neighbours import Neighbours
from thinwire_common.native import library
from thinwire_common.net import events, monitoring, tls

# Windows sends SIGBREAK, and never SIGTERM.
_SIGNALS = [each for each in signal.Signals if each.name in ("SIGINT", "SIGTERM", "SIGBREAK")]
# A step deep in a numerical library cannot be interrupted, and is not waited for.
_LONGEST_EXIT_SECONDS = 4.0


class _Signalled(BaseException):
    """Raised in the main thread, so that loading stops too."""


class Lifetime(contextlib.ExitStack[Any]):
    def __init__(
        self, args: argparse.Namespace, role: tls.Role, service: str, uses: Collection[tls.Use]
    ) -> None:
        super().__init__()
        allocator.reuse_freed_memory()
        self._args = args
        self._role = role
        with events.logged_to_stderr(as_json=args.log_format == "json"):
            self.identity = None if args.tls is None else tls.load_identity(args.tls, role, uses)
        self.health = monitoring.Health(service, self.identity)
        # It is ready while all of these hold. One that raises ends the service.
        self.conditions: list[Callable[[], bool]] = []
        self._allowance = own_allowance()
        # A coordinator computes while its servers wait, so it takes no part of their cores.
        self._neighbours = Neighbours(self._allowance if role == "server" else None)
        self._allowed = self._threads = 0

    def __enter__(self) -> Self:
        self.callback(self._neighbours.close)
        self._share_cores()
        self.enter_context(events.logged_to_stderr(as_json=self._args.log_format == "json"))
        for number in _SIGNALS:
            previous = signal.signal(number, self._stop)
            self.callback(signal.signal, number, previous)
        self.enter_context(contextlib.suppress(_Signalled))
        return self

    def serve_metrics(
        self,
        gauges: Mapping[str, Callable[[], float]],
        steps: Sequence[str] = (),
        servers: Sequence[str] = (),
    ) -> None:
        if not self._args.metrics:
            return
        if identity := self.identity:
            gauges = {**gauges, "certificate_expiry_timestamp_seconds": identity.valid_until}
        page = monitoring.metrics_served(
            self._args.metrics, monitoring.Metrics(gauges, steps, servers), self.health
        )
        events.emit("metrics", address=self.enter_context(page))

    def wait(self, address: str, count_runs: Callable[[], int]) -> None:
        """Serve until a signal."""
        if not count_runs():
            self._share_cores()
        self.callback(self.health.set, ready=False)
        self.callback(events.emit, "stopping")
        self._check()
        events.emit(
            "listening" if self._args.listen else "serving",
            address=address,
            role=self._role,
            tls=self.identity is not None,
            version=__version__,
            kernels=library.describe(),
            threads=self._threads,
        )
        while True:
            time.sleep(0.5)  # a signal that reaches another thread does not end a longer wait
            self._check()
            if self.identity:
                self.identity.refresh()  # so that an idle service logs a change or an expiry too
            # Another number of threads rounds otherwise, and a run must be able to repeat itself.
            if not count_runs() and self._share_cores():
                events.emit("threads", threads=self._threads)

    def _check(self) -> None:
        holding = [condition() for condition in self.conditions]
        if all(holding) != self.health.ready:
            self.health.set(ready=all(holding))

    def _share_cores(self) -> bool:
        """Whether the number of threads has changed."""
        before = self._threads
        if (allowed := self._allowance.threads(self._neighbours.present())) != self._allowed:
            self._allowed, self._threads = allowed, blas.set_threads(allowed)
        return self._threads != before

    def _stop(self, *_: Any) -> None:
        for number in _SIGNALS:
            signal.signal(number, signal.SIG_IGN)
        deadline = threading.Timer(_LONGEST_EXIT_SECONDS, os._exit, [0])
        deadline.daemon = True
        deadline.start()
        raise _Signalled
