"""The kinds of failure: the caller's, a peer's, and our own."""

from thinwire_common.mentions import Wording


class ThinwireError(Exception):
    """Base of every error that thinwire raises on purpose."""

    def __init__(self, *args: object) -> None:
        super().__init__(*(Wording(arg) if type(arg) is str else arg for arg in args))


class InputError(ThinwireError, ValueError):
    """The data or the request is wrong, and trying again will not help."""


class LimitError(InputError):
    """A size is past a stated limit."""


class RefusedError(InputError):
    """A site's policy, or the caller's role, forbids the request."""


class PeerError(ThinwireError):
    """A server or the coordinator cannot be reached, or cannot be relied on."""


class CorruptError(PeerError):
    """A message did not arrive as it was sent, or makes no sense."""


class CancelledError(ThinwireError):
    """The run was cancelled."""


class InternalError(ThinwireError):
    """A bug in thinwire."""
