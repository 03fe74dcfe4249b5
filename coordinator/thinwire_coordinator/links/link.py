"""One run's line to one server: numbers the requests, and sees each through any fault."""

from collections.abc import Callable
from dataclasses import dataclass, field

from google.protobuf.message import Message

from thinwire_common import limits
from thinwire_common.errors import (
    CancelledError,
    CorruptError,
    InputError,
    LimitError,
    PeerError,
    ThinwireError,
)
from thinwire_common.mentions import marked, opt
from thinwire_common.net import events
from thinwire_common.v1 import server_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Description, Place
from thinwire_common.v1.masks_pb2 import Masking
from thinwire_common.wire import envelope, framing
from thinwire_common.wire.envelope import ForgottenError
from thinwire_common.wire.meter import Tally
from thinwire_coordinator.links.timing import Clock, Stop
from thinwire_coordinator.links.transport import Server, UnreachableError

# A server that has never answered is more likely mistyped than restarting.
FIRST_CONTACT_SECONDS = 3.0
# Ends a step that brings its server down each time.
MOST_ATTEMPTS = 12
# A failure without words fits in this.
SMALLEST_REPLY = 16
# How servers, the released ones too, end their refusal of a step that they do not know.
_UNKNOWN_STEP = "is empty, or comes from a newer thinwire"
_FIRST_PAUSE = 0.05
_LONGEST_PAUSE = 2.0


class KeyLostError(PeerError):
    """No replay can give a server its key back, so all must agree on new ones."""


@dataclass(frozen=True)
class Terms:
    """What all of a run's links share."""

    run: int
    has_budget: bool
    patience: float
    is_resumed: bool
    stop: Stop
    clock: Clock


@dataclass
class Line:
    """One server's part in one round."""

    tally: Tally = field(default_factory=Tally)
    # The server forgot the run, and has not yet shown that its data is as before.
    is_suspect: bool = False
    is_cached: bool = False
    # What `tally.down` will be once the request in flight is sent. It is journalled ahead, so
    # that a coordinator killed meanwhile still counts the request.
    promised: int = 0


@dataclass(frozen=True)
class Account:
    """Where one request's attempts are metered."""

    line: Line
    ceiling: int  # under a budget, the most that the line's tally may reach
    save: Callable[[], None]
    follows_faults: bool  # which have used some of the budget


class Link:
    def __init__(self, server: Server, terms: Terms) -> None:
        self.server = server
        self._terms = terms
        self._history: list[tuple[pb.Request, int]] = []
        self._steps = 0  # those answered from the cache too

    @property
    def is_open(self) -> bool:
        """The server still holds the run."""
        return bool(self._history) and not self._history[-1][0].last

    def request(
        self, step: Message, last: bool, place: Place | None, masking: Masking | None = None
    ) -> pb.Request:
        request = pb.Request(
            run=self._terms.run,
            sequence=len(self._history),
            last=last,
            place=place,
            masking=masking,
            reply_limit=int(self._terms.has_budget),
        )
        return envelope.wrap(step, request)

    def settle(self, request: pb.Request, reply: Message, is_cached: bool) -> int:
        """Note the reply, and return what the exchange costs with no fault and no cache."""
        request.sequence = self._steps
        wrapped = envelope.wrap(reply, pb.Reply(sequence=self._steps))
        cost = request_size(request) + framing.size(framing.split(wrapped, pb.ReplyFrame))
        self._steps += 1
        if not is_cached:
            request.sequence = len(self._history)
            self._history.append((request, _digest(reply)))
        return cost

    def call(self, request: pb.Request, account: Account) -> Message:
        try:
            return self._persist(request, account)
        except ThinwireError as error:
            cause = marked(error).removeprefix(f"{self.server}: ")
            raise type(error)(f"server {self.server}: {cause}") from error

    def _persist(self, request: pb.Request, account: Account) -> Message:
        for attempt in range(MOST_ATTEMPTS):
            try:
                if account.line.is_suspect:
                    self._remind(account)
                return self._attempt(request, account)
            except (UnreachableError, CorruptError, ForgottenError, CancelledError) as error:
                self._terms.stop.check()
                fault = error
            run = f"{self._terms.run:016x}"
            events.emit("retry", run=run, server=self.server.name, cause=str(fault))
            if isinstance(fault, UnreachableError):
                self._await_server(fault)
            elif not isinstance(fault, CorruptError):
                account.line.is_suspect = True
            if attempt:
                self._terms.clock.pause(_backoff(attempt), self._terms.stop)
        raise PeerError(f"a step failed {MOST_ATTEMPTS} times: {fault}") from fault

    def _await_server(self, fault: UnreachableError) -> None:
        clock, terms = self._terms.clock, self._terms
        silent_since, tries = clock.now() - fault.silent_for, 0
        while True:
            is_new = fault.never_reached and not terms.is_resumed
            patience = min(terms.patience, FIRST_CONTACT_SECONDS) if is_new else terms.patience
            left = silent_since + patience - clock.now()
            if left <= _FIRST_PAUSE:
                verdict = "cannot be reached" if is_new else f"no answer for {patience:g} s"
                raise PeerError(f"{verdict}: {fault}") from fault
            pause = min(_backoff(tries), left / 2)
            clock.pause(pause, terms.stop)
            try:
                return self.server.transport.ping(left - pause)
            except UnreachableError as error:
                fault, tries = error, tries + 1

    def _remind(self, account: Account) -> None:
        """Send the run's requests again to a server that has lost what they left."""
        if any(request.mask.HasField("offer_key") for request, _ in self._history):
            raise KeyLostError("it has lost its key for this masked run")
        for request, digest in self._history:
            if _digest(self._attempt(request, account)) != digest:
                raise PeerError("its shard or its software changed during the run")
        account.line.is_suspect = False

    def _attempt(self, request: pb.Request, account: Account) -> Message:
        self._terms.stop.check()
        tally = account.line.tally
        had_faults = account.follows_faults or tally.total > 0
        if self._terms.has_budget:
            room = account.ceiling - tally.total - request_size(request)
            if room < SMALLEST_REPLY:
                raise over_budget(had_faults)
            request.reply_limit = room
        frames = framing.split(request, pb.RequestFrame)
        account.line.promised = tally.down + framing.size(frames)
        account.save()
        try:
            reply = framing.join(self.server.transport.exchange(frames, tally), pb.Reply)
        finally:
            account.line.promised = 0
            account.save()
        return _opened(reply, request, had_faults)


def request_size(request: pb.Request) -> int:
    return framing.size(framing.split(request, pb.RequestFrame))


def _opened(reply: pb.Reply, request: pb.Request, had_faults: bool) -> Message:
    failure = reply.failure if reply.HasField("failure") else None
    # A server that could not read the request does not know its number.
    if reply.sequence != request.sequence and (failure is None or reply.sequence):
        raise CorruptError("it answered another request")
    if failure is None:
        return envelope.unwrap(reply)
    if failure.kind == pb.Failure.KIND_LIMIT and failure.message in ("", limits.BUDGET_TOO_SMALL):
        raise over_budget(had_faults)
    if failure.kind == pb.Failure.KIND_INPUT and failure.message.endswith(_UNKNOWN_STEP):
        raise InputError("it does not know a step that this task needs; upgrade thinwire there")
    if not failure.message:
        failure.message = "the step failed, and the server's own log says why"
    raise envelope.from_failure(failure)


def over_budget(had_faults: bool) -> LimitError:
    if had_faults:
        return LimitError(
            f"the byte budget ({opt.max_bytes}) leaves no room for the retries of faults"
        )
    return LimitError(limits.BUDGET_TOO_SMALL)


def _backoff(tries: int) -> float:
    return float(min(_FIRST_PAUSE * 2 ** min(tries, 16), _LONGEST_PAUSE))


def _digest(reply: Message) -> int:
    if isinstance(reply, Description):
        reply = Description.FromString(reply.SerializeToString())
        reply.instance = 0  # a restart draws another
        # An upgrade may add fields. The fingerprint among the first ones vouches for the data.
        for known, _ in reply.ListFields():
            if known.number >= Description.REVISION_FIELD_NUMBER:
                reply.ClearField(known.name)  # type: ignore[arg-type]
    return hash(reply.SerializeToString(deterministic=True))
