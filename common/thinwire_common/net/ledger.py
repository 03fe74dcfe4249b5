"""An authority's record of what it has signed and revoked, and the parties' folders beside it."""

import datetime
from collections.abc import Sequence
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from thinwire_common.errors import InputError
from thinwire_common.net import revocation, vetting
from thinwire_common.net.authority import Authority, folder_name, write_file
from thinwire_common.net.identity import CERTIFICATE_FILE, REVOCATIONS_FILE, described
from thinwire_common.net.vetting import read_file

HOME = "authority"


class Ledger:
    def __init__(self, folder: Path, authority: Authority) -> None:
        self.authority = authority
        self.list_file = folder / HOME / REVOCATIONS_FILE
        self._folder, self._home = folder, folder / HOME
        self._list = self._read_list()

    def certificates(self) -> list[x509.Certificate]:
        """Oldest first. The folders count too, for an authority from before there was a record."""
        files = [*self._home.glob("issued-*.crt"), *self._party_files()]
        ours = {each for file in files if (each := self._if_ours(file))}
        return sorted(ours, key=lambda each: (each.not_valid_before_utc, each.serial_number))

    def record(self, certificate: x509.Certificate) -> None:
        name = f"issued-{certificate.serial_number:x}.crt"
        write_file(self._home, name, certificate.public_bytes(Encoding.PEM))

    def record_before_replacing(self, folder: Path) -> None:
        if certificate := self._if_ours(folder / CERTIFICATE_FILE):
            self.record(certificate)

    def is_revoked(self, certificate: x509.Certificate) -> bool:
        return any(entry.serial_number == certificate.serial_number for entry in self._list or ())

    def find(self, what: str) -> list[x509.Certificate]:
        """All of a party's certificates, by its name or its folder's; or one, by serial or file."""
        known = self.certificates()
        serial = what.lower().replace(":", "").lstrip("0")
        found = [
            each
            for each in known
            if what in (party_of(each), described(each).name) or serial == f"{each.serial_number:x}"
        ]
        if len(parties := sorted(set(map(party_of, found)))) > 1:
            raise InputError(f"{what} could be {' or '.join(parties)}; give one of those")
        if found:
            return found
        if not Path(what).is_file():
            raise InputError(
                f"{what!r} is no party or serial number of this authority, and no file; "
                f"`thinwire certs {self._folder} --list` shows what it has signed"
            )
        if not (certificate := self._if_ours(Path(what))):
            raise InputError(f"{what} is not a certificate of the authority in {self._folder}")
        return [certificate]

    def revoke(self, certificates: Sequence[x509.Certificate]) -> None:
        entries = {entry.serial_number: entry for entry in self._list or ()}
        now = datetime.datetime.now(datetime.UTC)
        for certificate in certificates:
            self.record(certificate)
            entry = x509.RevokedCertificateBuilder(certificate.serial_number, now).build()
            entries.setdefault(certificate.serial_number, entry)
        number = 1 if self._list is None else revocation.number_of(self._list) + 1
        self._list = self.authority.list_revoked(list(entries.values()), number)
        self.hand_list_to(self._home)
        for file in self._party_files():
            if self._if_ours(file):
                self.hand_list_to(file.parent)

    def hand_list_to(self, folder: Path) -> None:
        if self._list is not None:
            write_file(folder, REVOCATIONS_FILE, self._list.public_bytes(Encoding.PEM))

    def _party_files(self) -> list[Path]:
        return sorted(self._folder.glob(f"*/{CERTIFICATE_FILE}"))

    def _if_ours(self, file: Path) -> x509.Certificate | None:
        try:
            certificate = vetting.read_certificates(read_file(file), file)[0]
        except InputError:
            if file.parent == self._home:  # or a revocation by name would miss it unnoticed
                raise
            return None
        is_ours = vetting.has_signed(self.authority.certificate, certificate)
        return certificate if is_ours and described(certificate).role else None

    def _read_list(self) -> revocation.Crl | None:
        if self.list_file.exists():
            data = read_file(self.list_file)
            return revocation.read_lists(data, self.list_file, [self.authority.certificate])[0]
        for copy in self._folder.glob(f"*/{REVOCATIONS_FILE}"):
            raise InputError(
                f"{self.list_file} is missing, and a new list would let the revoked in again; "
                f"put back the newest copy, such as {copy}"
            )
        return None


def party_of(certificate: x509.Certificate) -> str:
    holder = described(certificate)
    return folder_name(holder.role, holder.name)
