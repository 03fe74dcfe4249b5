"""A TCP relay on loopback that stands for one link: it can be slow, long, frozen or cut."""

import contextlib
import queue
import socket
import threading
import time

from thinwire_common.net import addresses

# A slow link hands on this much time's worth of bytes at once.
_TICK_SECONDS = 0.005
_SMALLEST_READ, _LARGEST_READ = 256, 1 << 16


class _Direction:
    """One way of the link. All connections share its rate."""

    def __init__(self, bytes_per_second):
        self.bytes_per_second, self.carried = bytes_per_second, 0
        self._free_at, self._lock = 0.0, threading.Lock()

    def read_size(self):
        if not self.bytes_per_second:
            return _LARGEST_READ
        return min(max(int(self.bytes_per_second * _TICK_SECONDS), _SMALLEST_READ), _LARGEST_READ)

    def book(self, size):
        """When that many bytes will have entered the link."""
        with self._lock:
            self.carried += size
            duration = size / self.bytes_per_second if self.bytes_per_second else 0
            self._free_at = max(self._free_at, time.monotonic()) + duration
            return self._free_at


class Relay:
    """`bytes_per_second` holds each way. Frozen connections stay open, as to a paused machine."""

    def __init__(self, target, bytes_per_second=None, round_trip=0.0):
        self.target, self.is_frozen = target, False
        self.to_target, self.from_target = (_Direction(bytes_per_second) for _ in range(2))
        self._delay = round_trip / 2
        self._over = threading.Event()
        self._sockets = []
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        _begin(self._accept)

    def cut(self):
        """Break the connections that there are. New ones are still taken."""
        sockets, self._sockets = self._sockets, []
        for end in sockets:
            _close(end)

    def onward(self, near):
        """The connection that continues `near`."""
        return socket.create_connection(addresses.split_address(self.target))

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                _begin(self._join, self._listener.accept()[0])

    def _join(self, near):
        self._sockets.append(near)
        try:
            self._sockets.append(far := self.onward(near))
            for end in (near, far):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        except OSError:
            return _close(near)
        for source, sink, direction in ((near, far, self.to_target), (far, near, self.from_target)):
            under_way = queue.SimpleQueue()
            _begin(self._take, source, direction, under_way)
            _begin(self._deliver, sink, under_way)

    def _take(self, source, direction, under_way):
        with contextlib.suppress(OSError):
            while data := source.recv(direction.read_size()):
                entered = direction.book(len(data))
                under_way.put((entered + self._delay, data))
                # Reading a little ahead keeps the link full when this thread wakes late.
                self._await(entered - 4 * _TICK_SECONDS)
        under_way.put((time.monotonic() + self._delay, b""))

    def _deliver(self, sink, under_way):
        with contextlib.suppress(OSError):
            while True:
                due, data = under_way.get()
                self._await(due)
                if not data:
                    return sink.shutdown(socket.SHUT_WR)
                sink.sendall(data)

    def _await(self, moment):
        if (left := moment - time.monotonic()) > 0:
            self._over.wait(left)
        while self.is_frozen and not self._over.wait(0.02):
            pass

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._over.set()
        _close(self._listener)
        self.cut()


class Proxy(Relay):
    """An HTTP proxy that leads to `target`, whatever it is asked for. `asked` has the requests."""

    def __init__(self, target, status=200):
        self.status, self.asked = status, []
        super().__init__(target)

    def onward(self, near):
        request = b""
        while not request.endswith(b"\r\n\r\n") and (data := near.recv(1)):
            request += data
        self.asked.append(request.decode())
        near.sendall(b"HTTP/1.1 %d -\r\n\r\n" % self.status)
        if self.status != 200:
            raise ConnectionRefusedError
        return super().onward(near)


def _begin(function, *arguments):
    threading.Thread(target=function, args=arguments, daemon=True).start()


def _close(end):
    with contextlib.suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)  # closing alone does not wake a thread that waits on it
    end.close()
