"""An identity that follows its folder. A change must pass the checks of a start to be taken."""

import contextlib
import os
import threading
import time
from collections.abc import Collection, Iterator
from pathlib import Path

from thinwire_common.errors import InputError
from thinwire_common.net import events, revocation, vetting
from thinwire_common.net.identity import (
    AUTHORITY_FILE,
    CERTIFICATE_FILE,
    KEY_FILE,
    REVOCATIONS_FILE,
    Credentials,
    Identity,
    Role,
    Use,
    date,
    described,
    holder_of,
    revocation_of,
)
from thinwire_common.net.vetting import read_file

_FILES = (AUTHORITY_FILE, CERTIFICATE_FILE, KEY_FILE)
_DAY = 86400.0
# A file's times can be too coarse to show a change, and a certificate can become valid unchanged.
_REREAD_SECONDS = 2.0
# Time enough to reach an authority that is kept offline. A short-lived certificate is not warned
# of before the last quarter of its life, since tools renew theirs with a third left.
_NOTICE_SECONDS = 30 * _DAY
_NOTICE_SHARE = 0.25


class FolderIdentity(Identity):
    """Credentials and revocations change apart, so a fault in one does not hold up the other."""

    def __init__(self, folder: Path, role: Role | None, uses: Collection[Use]) -> None:
        self._folder, self._role, self._uses = folder.absolute(), role, uses
        self._paths = [str(self._folder / name) for name in (*_FILES, REVOCATIONS_FILE)]
        self._lock = threading.Lock()
        self._stamps, self._read_at = self._stamp(), time.monotonic()
        self._warned_at: dict[str, float] = {}
        super().__init__(*(read_file(self._folder / name) for name in _FILES))
        self._chain = vetting.vet(self._credentials, self._folder, role, uses)
        self._lists: list[revocation.Crl] = []
        self._lists_source: tuple[bytes, Credentials] | None = None
        self._take_revocations()
        self._check_not_revoked(self._chain)
        self._warn(dict(self._lapses()))

    def refresh(self) -> None:
        stamps = self._stamp()
        with self._lock:
            if stamps == self._stamps and time.monotonic() - self._read_at < _REREAD_SECONDS:
                return
            self._stamps, self._read_at = stamps, time.monotonic()
            warnings = {}
            try:
                self._take_credentials()
            except InputError as error:
                warnings[f"{error}; the certificate in use stays"] = "renewal_refused"
            try:
                self._take_revocations()
            except InputError as error:
                warnings[f"{error}; the revocations in force stay"] = "revocations_refused"
            try:
                self._check_not_revoked(self._chain)
            except InputError as error:
                warnings[str(error)] = "certificate_revoked"
            self._warn(warnings | dict(self._lapses()))

    def _stamp(self) -> list[tuple[str, int, int, int]]:
        stamps = []
        for path in self._paths:
            with contextlib.suppress(OSError):
                status = os.stat(path)
                stamps.append((path, status.st_ino, status.st_size, status.st_mtime_ns))
        return stamps

    def _take_credentials(self) -> None:
        found = Credentials(*(read_file(self._folder / name) for name in _FILES))
        if found == self._credentials:
            return
        chain = vetting.vet(found, self._folder, self._role, self._uses)
        new, old = holder_of(found.certificate), holder_of(self._credentials.certificate)
        if new.name != old.name:
            raise InputError(
                f"{chain[0].title} is for {new.name}, not {old.name}; a new name needs a restart"
            )
        self._check_not_revoked(chain)
        self._credentials, self._chain = found, chain
        events.emit("certificate_renewed", serial=f"{new.serial:x}", until=date(new.valid_until))

    def _take_revocations(self) -> None:
        file = self._folder / REVOCATIONS_FILE
        if not os.path.lexists(file) and not self._lists:
            return
        source = read_file(file), self._credentials
        if source == self._lists_source:
            return
        authorities = vetting.read_authorities(
            self._credentials.authority, self._folder / AUTHORITY_FILE
        )
        authorities += [link.certificate for link in self._chain[1:]]
        lists = revocation.read_lists(source[0], file, authorities)
        in_force = [crl for crl in self._lists if revocation.is_signed(crl, authorities)]
        if (missing := revocation.first_missing(lists, in_force)) is not None:
            # An old copy put back by mistake would let the revoked in again.
            raise InputError(
                f"{file} lacks the list of {missing.issuer.rfc4514_string()!r} that is in force, "
                "or has an older one"
            )
        self._revoked = revocation.revoked_by(lists, authorities)
        self._lists, self._lists_source = lists, source
        events.emit("revocations_read", file=str(file), revoked=len(self._revoked.serials))

    def _check_not_revoked(self, chain: list[vetting.Link]) -> None:
        holder = described(chain[0].certificate)
        if holder in self._revoked:
            listed = self._folder / REVOCATIONS_FILE
            raise InputError(f"{chain[0].title} {revocation_of(holder)}, says {listed}")

    def _lapses(self) -> Iterator[tuple[str, str]]:
        now = time.time()
        for link in self._chain:
            start = link.certificate.not_valid_before_utc.timestamp()
            end = link.certificate.not_valid_after_utc.timestamp()
            if end - now < min(_NOTICE_SECONDS, _NOTICE_SHARE * (end - start)):
                verb = "expires" if now < end else "expired"
                yield f"{link.title} {verb} on {date(end)}; renew it", "certificate_expiring"
        for crl in self._lists:
            if crl.next_update_utc and (due := crl.next_update_utc.timestamp()) < now:
                file = self._folder / REVOCATIONS_FILE
                yield f"a newer list than {file} was due on {date(due)}", "revocations_stale"

    def _warn(self, warnings: dict[str, str]) -> None:
        """Each as it arises, and then daily while it holds."""
        now = time.time()
        self._warned_at = {
            text: moment
            for text, moment in self._warned_at.items()
            if text in warnings and now - moment < _DAY
        }
        for text, event in warnings.items():
            if text not in self._warned_at:
                self._warned_at[text] = now
                events.warn(event, text)
