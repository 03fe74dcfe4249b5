"""Mutual TLS for a service: its own identity, and the check of each caller."""

import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

import grpc

from thinwire_common.net import events
from thinwire_common.net.identity import DIALS, LISTENS, Credentials, Identity, Role, Use, holder_of

__all__ = [
    "DIALS",
    "LISTENS",
    "Credentials",
    "Identity",
    "Role",
    "Use",
    "admit",
    "caller_certificate",
    "holder_of",
    "load_identity",
    "server_credentials",
]

_USUAL_USES: dict[Role | None, tuple[Use, ...]] = {
    "coordinator": (LISTENS, DIALS),
    "server": (LISTENS,),
    "client": (DIALS,),
    None: (DIALS,),
}


def load_identity(
    folder: str | os.PathLike[str], role: Role | None, uses: Collection[Use] | None = None
) -> Identity:
    """Whatever a peer would refuse is found here first: a failed handshake gives no reason."""
    from thinwire_common.net.renewal import FolderIdentity

    return FolderIdentity(Path(folder), role, _USUAL_USES[role] if uses is None else uses)


def server_credentials(identity: Identity) -> grpc.ServerCredentials:
    """Each new connection gets the credentials of that moment."""
    in_use = identity.current()

    def if_renewed() -> grpc.ServerCertificateConfiguration | None:
        nonlocal in_use
        before, in_use = in_use, identity.current()
        return None if in_use is before else _configuration(in_use)

    return grpc.dynamic_ssl_server_credentials(
        _configuration(in_use),
        if_renewed,  # type: ignore[arg-type]
        require_client_authentication=True,
    )


def admit(context: grpc.ServicerContext, role: Role | None, identity: Identity) -> str:
    """The caller's name, or the call's end. A connection, or a call, may outlive a certificate."""
    certificate = caller_certificate(context)
    if objection := identity.objection(certificate, role):
        events.emit("caller_refused", cause=objection)
        context.abort(grpc.StatusCode.PERMISSION_DENIED, objection)
    return holder_of(certificate).name


def caller_certificate(context: grpc.ServicerContext) -> bytes:
    certificates: list[Any] = list(context.auth_context().get("x509_pem_cert", ()))
    if not certificates:
        context.abort(grpc.StatusCode.PERMISSION_DENIED, "the caller has no certificate")
    return bytes(certificates[0])


def _configuration(credentials: Credentials) -> grpc.ServerCertificateConfiguration:
    pairs = [(credentials.key, credentials.certificate)]
    return grpc.ssl_server_certificate_configuration(pairs, credentials.authority)
