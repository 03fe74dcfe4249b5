"""Reads revocation lists (CRLs, RFC 5280), and checks who signed them."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

from cryptography import x509

from thinwire_common.errors import InputError
from thinwire_common.net.identity import AUTHORITY_FILE, Revoked, comparable
from thinwire_common.net.vetting import UNREADABLE, check_whole

Crl: TypeAlias = x509.CertificateRevocationList

_BLOCK = re.compile(rb"-----BEGIN X509 CRL-----.*?-----END X509 CRL-----", re.S)


def read_lists(data: bytes, file: Path, authorities: Sequence[x509.Certificate]) -> list[Crl]:
    """One list as DER, or any number as PEM."""
    try:
        lists = [x509.load_pem_x509_crl(block) for block in _BLOCK.findall(data)]
        lists = lists or [x509.load_der_x509_crl(data)]
        issuers = [crl.issuer.rfc4514_string() for crl in lists]
        is_partial = any(map(_is_delta_or_indirect, lists))
    except UNREADABLE as error:
        raise InputError(f"{file} is not a whole revocation list, as PEM or DER") from error
    check_whole(data, file)
    if is_partial:
        raise InputError(f"{file} holds a delta or indirect list; give each authority's full list")
    for crl, issuer in zip(lists, issuers, strict=True):
        if not is_signed(crl, authorities):
            raise InputError(
                f"the revocation list {file} of {issuer!r} is not signed by "
                f"an authority in {file.with_name(AUTHORITY_FILE)}"
            )
    return lists


def is_signed(crl: Crl, authorities: Sequence[x509.Certificate]) -> bool:
    for authority in authorities:
        if comparable(authority.subject) == comparable(crl.issuer):
            try:
                key: Any = authority.public_key()
                if crl.is_signature_valid(key):
                    return True
            except UNREADABLE:
                continue
    return False


def first_missing(lists: Sequence[Crl], in_force: Sequence[Crl]) -> Crl | None:
    """A list in force for which `lists` has none as recent from the same authority."""
    for old in in_force:
        fellows = (new for new in lists if comparable(new.issuer) == comparable(old.issuer))
        if not any(_recency(new) >= _recency(old) for new in fellows):
            return old
    return None


def revoked_by(lists: Sequence[Crl], authorities: Sequence[x509.Certificate]) -> Revoked:
    serials: set[tuple[str, int]] = set()
    for crl in lists:
        issuer = comparable(crl.issuer)
        serials.update((issuer, entry.serial_number) for entry in crl)
    issuers: set[str] = set()
    while fallen := {
        comparable(each.subject)
        for each in authorities
        if (parent := comparable(each.issuer)) in issuers or (parent, each.serial_number) in serials
    }.difference(issuers):
        issuers |= fallen
    return Revoked(frozenset(serials), frozenset(issuers))


def number_of(crl: Crl) -> int:
    numbers = (e.value.crl_number for e in crl.extensions if isinstance(e.value, x509.CRLNumber))
    return next(numbers, 0)


def _recency(crl: Crl) -> tuple[int, float]:
    return number_of(crl), crl.last_update_utc.timestamp()


def _is_delta_or_indirect(crl: Crl) -> bool:
    return any(
        isinstance(each.value, x509.DeltaCRLIndicator)
        or (isinstance(each.value, x509.IssuingDistributionPoint) and each.value.indirect_crl)
        for each in crl.extensions
    )
