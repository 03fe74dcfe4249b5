"""The flags of `thinwire certs`."""

import argparse
from pathlib import Path

from thinwire.cli.flags.options import Commands, add_command, whole_number
from thinwire_common.errors import InputError

_PARTIES = ("coordinator", "server", "site", "client")
# The flags that each action heeds. With no action, the command issues keys and certificates.
_HEEDED = {
    "request": (),
    "install": ("renew",),
    "sign": (*_PARTIES, "days", "renew", "fingerprint"),
    "revoke": (),
    "list": (),
    None: (*_PARTIES, "days", "renew"),
}
_DAYS = 365


def register(commands: Commands) -> None:
    summary = "create, sign, renew and revoke certificates for TLS"
    parser = add_command(commands, "certs", summary, certs)
    parser.add_argument(
        "folder",
        type=Path,
        metavar="DIR",
        help="gets the authority and a folder for each party; or is one party's own folder",
    )
    add = parser.add_argument_group("whom to certify").add_argument
    add("--coordinator", metavar="HOST,...", help="the names or IP addresses that clients dial")
    add("--server", action="append", default=[], metavar="HOST,...", help="once a dialled site")
    add("--site", action="append", default=[], metavar="NAME", help="once a site that dials out")
    add("--client", action="append", default=[], metavar="NAME", help="once a user")
    add("--days", type=whole_number(), default=_DAYS, metavar="N", help="valid this long (365)")
    add("--renew", action="store_true", help="replace these parties' existing certificates")
    add = parser.add_argument_group("at the authority").add_argument
    add("--sign", type=Path, metavar="FILE", help="certify the key in this request, for one party")
    add("--fingerprint", metavar="HEX", help="sign only if the request's key has this fingerprint")
    add("--revoke", action="append", metavar="WHAT", help="a party's name, a serial or a file")
    add("--list", action="store_true", help="show what the authority has signed")
    add = parser.add_argument_group("at a party that keeps its own key").add_argument
    add("--request", action="store_true", help="make a key and a request in DIR")
    add("--install", type=Path, metavar="FOLDER", help="check the authority's answer, and use it")


def certs(args: argparse.Namespace) -> None:
    from thinwire.cli.cluster import certifying

    action = next((name for name in _HEEDED if name and _is_given(args, name)), None)
    for flag in (*_HEEDED, *_HEEDED["sign"]):
        if flag and flag not in (action, *_HEEDED[action]) and _is_given(args, flag):
            cause = f"does not go with --{action}" if action else "needs --sign"
            raise InputError(f"--{flag} {cause}")
    actions = {
        "request": certifying.request,
        "install": certifying.install,
        "sign": certifying.sign,
        "revoke": certifying.revoke,
        "list": certifying.show,
        None: certifying.issue,
    }
    actions[action](args)


def _is_given(args: argparse.Namespace, flag: str) -> bool:
    value = getattr(args, flag)
    return bool(value != _DAYS) if flag == "days" else value not in (None, False, [])
