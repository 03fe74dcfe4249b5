"""Waiting, and being told to stop. Tests put logical time in the clock's place."""

import threading
import time
from collections.abc import Callable

from thinwire_common.errors import CancelledError


class Stop:
    """Set once a run's work is no longer wanted."""

    def __init__(self) -> None:
        self._event = threading.Event()
        self._callbacks: list[Callable[[], None]] = []

    def set(self) -> None:
        self._event.set()
        for callback in self._callbacks:
            callback()

    def is_set(self) -> bool:
        return self._event.is_set()

    def on_set(self, callback: Callable[[], None]) -> None:
        self._callbacks.append(callback)

    def check(self, wait: float = 0) -> None:
        if self._event.wait(wait):
            raise CancelledError("the run was cancelled")


class Clock:
    def now(self) -> float:
        return time.monotonic()

    def pause(self, seconds: float, stop: Stop) -> None:
        stop.check(wait=seconds)
