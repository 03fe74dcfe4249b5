"""What `thinwire certs` does, at the authority and at a party."""

import argparse
import re
import time
from collections import Counter
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from thinwire.cli import display
from thinwire_common import limits
from thinwire_common.errors import InputError
from thinwire_common.net import enrolment, vetting
from thinwire_common.net.authority import Authority, Party, PublicKey, save_identity, write_file
from thinwire_common.net.identity import AUTHORITY_FILE, CERTIFICATE_FILE, KEY_FILE, date, described
from thinwire_common.net.ledger import HOME, Ledger, party_of

_MOST_DAYS = 3650


def issue(args: argparse.Namespace) -> None:
    folders = _folders(args)
    ledger = _ledger_for_signing(args.folder)
    for folder, party in folders.items():
        identity = ledger.authority.issue(party, args.days)
        ledger.record_before_replacing(folder)
        ledger.record(x509.load_pem_x509_certificate(identity.certificate))
        save_identity(identity, folder)
        ledger.hand_list_to(folder)
        display.say(f"Wrote {folder}, for the {party.role} {party.names[0]} to use with --tls.")
    _say_what_stays_valid(args)


def sign(args: argparse.Namespace) -> None:
    (folder, party), *others = _folders(args).items()
    if others:
        raise InputError("a request is for one party; name only that one")
    key = enrolment.requested_key(args.sign)
    fingerprint = enrolment.fingerprint(key)
    if args.fingerprint is not None and _digits(args.fingerprint) != _digits(fingerprint):
        raise InputError(f"the key in {args.sign} has another fingerprint: {fingerprint}")
    ledger = _ledger_for_signing(args.folder)
    _check_is_free(key, party, ledger, args.sign)
    authority = ledger.authority.certificate
    certificate = ledger.authority.certify(party, key, args.days)
    ledger.record_before_replacing(folder)
    ledger.record(certificate)
    _drop_other_key(folder / KEY_FILE, key)
    write_file(folder, CERTIFICATE_FILE, certificate.public_bytes(Encoding.PEM))
    write_file(folder, AUTHORITY_FILE, authority.public_bytes(Encoding.PEM))
    ledger.hand_list_to(folder)
    signed = {
        "role": party.role,
        "name": party.names[0],
        "hosts": ", ".join(party.hosts) or "none; it only dials",
        "key": f"{vetting.key_kind(certificate)}, fingerprint {fingerprint}",
        "valid until": date(described(certificate).valid_until),
        "serial": f"{certificate.serial_number:x}",
        "authority": f"fingerprint {enrolment.fingerprint(authority.public_key())}",
    }
    display.say(f"Signed the key in {args.sign}:")
    for label, value in signed.items():
        display.say(f"  {label:<13}{value}")
    display.say(f"Send back {folder}, for `thinwire certs DIR --install {folder.name}`.")
    _say_what_stays_valid(args)


def revoke(args: argparse.Namespace) -> None:
    ledger = Ledger(args.folder, Authority.load(args.folder / HOME))
    certificates = list(dict.fromkeys(each for what in args.revoke for each in ledger.find(what)))
    ledger.revoke(certificates)
    for holder in map(described, certificates):
        display.say(f"Revoked the {holder.role} {holder.name}, serial {holder.serial:x}.")
    display.say(
        f"Copy {ledger.list_file} into every party's --tls folder: each refuses the revoked only "
        f"once it has the file. The folders in {args.folder} have it now."
    )


def show(args: argparse.Namespace) -> None:
    ledger = Ledger(args.folder, Authority.load(args.folder / HOME))
    rows = []
    for certificate in sorted(ledger.certificates(), key=party_of):
        holder = described(certificate)
        state = "expired" if holder.valid_until < time.time() else "valid"
        state = "revoked" if ledger.is_revoked(certificate) else state
        rows.append((party_of(certificate), state, date(holder.valid_until), f"{holder.serial:x}"))
    display.table(("party", "state", "until", "serial"), rows, left=(0, 1, 2, 3))


def request(args: argparse.Namespace) -> None:
    key = enrolment.make_request(args.folder)
    display.say(f"Wrote {args.folder / enrolment.REQUEST_FILE}. Send only that to the authority.")
    display.say(f"Tell its keeper your key's fingerprint another way: {enrolment.fingerprint(key)}")


def install(args: argparse.Namespace) -> None:
    holder, authority = enrolment.install(args.install, args.folder, args.renew)
    display.say(
        f"{args.folder} is ready for --tls, as the {holder.role or 'holder'} {holder.name} "
        f"until {date(holder.valid_until)}."
    )
    display.say(f"Check the authority's fingerprint with it: {enrolment.fingerprint(authority)}")


def _folders(args: argparse.Namespace) -> dict[Path, Party]:
    limits.check("--days", args.days, _MOST_DAYS)
    folders = {args.folder / party.folder_name: party for party in _parties(args)}
    for folder in folders:
        if _is_used(folder) and not args.renew:
            raise InputError(f"{folder} exists; give --renew to replace its certificate")
    return folders


def _parties(args: argparse.Namespace) -> list[Party]:
    def hosts(text: str) -> list[str]:
        return [host.strip().strip("[]") for host in text.split(",")]

    parties = [] if args.coordinator is None else [Party("coordinator", hosts(args.coordinator))]
    parties += [Party("server", hosts(text)) for text in args.server]
    parties += [Party("server", [name], listens=False) for name in args.site]
    parties += [Party("client", [name]) for name in args.client]
    if not parties:
        raise InputError("name at least one of --coordinator, --server, --site and --client")
    for name, count in Counter(party.folder_name.lower() for party in parties).items():
        if count > 1:
            raise InputError(f"{name} is named twice; give each its own first name")
    return parties


def _ledger_for_signing(folder: Path) -> Ledger:
    home = folder / HOME
    if _is_used(home):
        authority = Authority.load(home)
    elif any(folder.glob(f"*/{CERTIFICATE_FILE}")):
        raise InputError(f"{folder} has certificates, but {home} that signed them is missing")
    else:
        authority = Authority.create()
        authority.save(home)
        display.say(f"Created the authority in {home}. Its key admits anyone: keep it to yourself.")
    if problem := described(authority.certificate).problem(None):
        raise InputError(f"the authority {home / AUTHORITY_FILE} {problem}")
    return Ledger(folder, authority)


def _check_is_free(key: PublicKey, party: Party, ledger: Ledger, request: Path) -> None:
    for certificate in ledger.certificates():
        if certificate.public_key() != key:
            continue
        if ledger.is_revoked(certificate):
            raise InputError(f"the key in {request} was revoked; ask for a request with a new key")
        if party_of(certificate) != party.folder_name:
            raise InputError(f"the key in {request} is already that of {party_of(certificate)}")


def _drop_other_key(file: Path, certified: PublicKey) -> None:
    """One that was made here for an earlier certificate must not go out with this one."""
    if file.exists() and vetting.key_in(file).public_key() != certified:
        file.unlink()


def _say_what_stays_valid(args: argparse.Namespace) -> None:
    if args.renew:
        display.say(
            "A replaced certificate stays valid until it expires, or you --revoke its serial."
        )


def _is_used(folder: Path) -> bool:
    return folder.is_dir() and any(folder.iterdir())


def _digits(fingerprint: str) -> str:
    return re.sub(r"[\s:-]", "", fingerprint.lower())
