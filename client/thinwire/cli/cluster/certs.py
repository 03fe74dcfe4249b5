"""`thinwire certs`."""

import argparse
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

from thinwire.cli import display
from thinwire.cli.flags.options import Commands, add_command, whole_number
from thinwire_common import limits
from thinwire_common.errors import InputError

if TYPE_CHECKING:
    from thinwire_common.net.authority import Party

_MOST_DAYS = 3650


def register(commands: Commands) -> None:
    parser = add_command(commands, "certs", "create an authority and certificates for TLS", certs)
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="gets the authority and a folder for each party")
    add("--coordinator", metavar="HOST,...", help="the names or IP addresses that clients dial")
    add("--server", action="append", default=[], metavar="HOST,...", help="once a site")
    add("--client", action="append", default=[], metavar="NAME", help="once a user")
    add("--days", type=whole_number(), default=365, metavar="N", help="valid this long (365)")
    add("--renew", action="store_true", help="replace these parties' existing certificates")


def certs(args: argparse.Namespace) -> None:
    from thinwire_common.net.authority import Authority, save_identity

    limits.check("--days", args.days, _MOST_DAYS)
    folders = {args.folder / party.folder_name: party for party in _parties(args)}
    for folder in folders:
        if _is_used(folder) and not args.renew:
            raise InputError(f"{folder} exists; give --renew to replace its certificate")
    home = args.folder / "authority"
    if _is_used(home):
        authority = Authority.load(home)
    elif any(args.folder.glob("*/tls.crt")):
        raise InputError(f"{args.folder} has certificates, but {home} that signed them is missing")
    else:
        authority = Authority.create()
        authority.save(home)
        display.say(f"Created the authority in {home}. Its key admits anyone: keep it to yourself.")
    for folder, party in folders.items():
        save_identity(authority.issue(party, args.days), folder)
        display.say(f"Wrote {folder}, for the {party.role} {party.names[0]} to use with --tls.")


def _is_used(folder: Path) -> bool:
    return folder.is_dir() and any(folder.iterdir())


def _parties(args: argparse.Namespace) -> list["Party"]:
    from thinwire_common.net.authority import Party

    def hosts(text: str) -> list[str]:
        return [host.strip().strip("[]") for host in text.split(",")]

    parties = [] if args.coordinator is None else [Party("coordinator", hosts(args.coordinator))]
    parties += [Party("server", hosts(text)) for text in args.server]
    parties += [Party("client", [name]) for name in args.client]
    if not parties:
        raise InputError("name at least one of --coordinator, --server and --client")
    for name, count in Counter(party.folder_name.lower() for party in parties).items():
        if count > 1:
            raise InputError(f"{name} is named twice; give each its own first name")
    return parties
