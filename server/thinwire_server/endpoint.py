"""A site's end of the connection, whether it listens or dials."""

import abc

from thinwire_server.handler import Handler

WORKERS = 256


class Endpoint(abc.ABC):
    address: str
    handler: Handler | None = None  # until the data is loaded

    def count_runs(self) -> int:
        return self.handler.conversations.count() if self.handler else 0

    def close(self, grace: float) -> None:
        """Calls end before the work does, so that the coordinator sees a restart and retries."""
        self._end_calls(grace)
        if self.handler:
            self.handler.conversations.release_all()

    @abc.abstractmethod
    def _end_calls(self, grace: float) -> None: ...
