"""The rig, with each request and reply really carried by a call that its site has dialled."""

import contextlib

from tests.support.clusters import switchboard_listening
from tests.support.rig import STUCK_SECONDS, Rig, Wire
from thinwire_common.wire.meter import Tally
from thinwire_coordinator.links.transport import UnreachableError
from thinwire_server.dialler import Dialler


class DialWire(Wire):
    def __init__(self, rig, index, handler):
        super().__init__(rig, index, handler)
        self._name = f"site{index + 1}"
        self._transport = rig.switchboard.expect(self._name).transport
        self._dial()

    def deliver(self, frames):
        self.dialler.handler = self.handler
        return self._transport.exchange(frames, Tally()) if frames else []

    def release(self, run):
        self._transport.release(run)

    def restart(self, site=None):
        self.dialler.close(STUCK_SECONDS)
        super().restart(site)
        self._dial()

    def _dial(self):
        self.dialler = Dialler(self.rig.address, self._name)
        self.dialler.handler = self.handler
        with contextlib.suppress(UnreachableError):  # the call before may not have ended yet
            self._transport.ping(STUCK_SECONDS)
        self._transport.ping(STUCK_SECONDS)


class DialRig(Rig):
    wire_type = DialWire

    def __init__(self, *arguments, **options):
        self._stack = contextlib.ExitStack()
        self.switchboard, self.address = self._stack.enter_context(switchboard_listening())
        super().__init__(*arguments, **options)

    def __exit__(self, *details):
        with self._stack:
            super().__exit__(*details)
            for wire in self.wires:
                wire.dialler.close(0)
