"""Certificates as other authorities make them, and what real gRPC handshakes say to them."""

import dataclasses
import datetime
import ipaddress
import secrets

import grpc
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID
from grpc_health.v1 import health_pb2, health_pb2_grpc

from thinwire_common.net import channels, monitoring, tls

HOST = "127.0.0.1"
SERVER_AUTH, CLIENT_AUTH = ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH
PEM = serialization.Encoding.PEM


@dataclasses.dataclass
class Issued:
    certificate: x509.Certificate
    key: object

    @property
    def pem(self):
        return self.certificate.public_bytes(PEM)


def day(number):
    return datetime.datetime.now(datetime.UTC) + datetime.timedelta(days=number)


def _issued(issuer, extensions, key=None, days=(-1, 100), name=None, **signing):
    key = key or ec.generate_private_key(ec.SECP256R1())
    name = name or x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, secrets.token_hex(4))])
    draft = x509.CertificateBuilder(
        issuer.certificate.subject if issuer else name,
        name,
        key.public_key(),
        x509.random_serial_number(),
    )
    draft = draft.not_valid_before(day(days[0])).not_valid_after(day(days[1]))
    for extension in extensions:
        draft = draft.add_extension(extension, critical=True)
    signer = issuer.key if issuer else key
    is_edwards = isinstance(signer, ed25519.Ed25519PrivateKey | ed448.Ed448PrivateKey)
    return Issued(draft.sign(signer, None if is_edwards else hashes.SHA256(), **signing), key)


def authority(issuer=None, *extensions, is_ca=True, depth=None, **options):
    return _issued(issuer, [x509.BasicConstraints(is_ca, depth), *extensions], **options)


def leaf(issuer, *extensions, role="server", holder="north", **options):
    claim = x509.UniformResourceIdentifier(f"thinwire://{role}/{holder}")
    names = x509.SubjectAlternativeName([claim, x509.IPAddress(ipaddress.ip_address(HOST))])
    return _issued(issuer, [names, *extensions], **options)


def uses(*purposes):
    return x509.ExtendedKeyUsage(purposes)


def key_usage(*granted):
    names = x509.KeyUsage.__init__.__code__.co_varnames[1:10]
    return x509.KeyUsage(**{name: name in granted for name in names})


def identity(trusted, *chain):
    form = serialization.PrivateFormat.PKCS8
    key = chain[0].key.private_bytes(PEM, form, serialization.NoEncryption())
    return tls.Identity(b"".join(c.pem for c in trusted), b"".join(c.pem for c in chain), key)


def revocation_list(issuer, *revoked, issued=0, due=7, encoding=PEM):
    draft = x509.CertificateRevocationListBuilder().issuer_name(issuer.certificate.subject)
    for each in revoked:
        entry = x509.RevokedCertificateBuilder(each.certificate.serial_number)
        draft = draft.add_revoked_certificate(entry.revocation_date(day(issued)).build())
    draft = draft.last_update(day(issued)).next_update(day(due))
    return draft.sign(issuer.key, hashes.SHA256()).public_bytes(encoding)


def shake_hands(listener, dialler):
    """Whether plain gRPC, with none of our checks, completes a call between the two."""
    server = channels.new_server(1)
    monitoring.Health("any").attach(server)
    pairs = [(listener.key, listener.certificate)]
    try:
        port = server.add_secure_port(
            f"{HOST}:0", grpc.ssl_server_credentials(pairs, listener.authority, True)
        )
    except RuntimeError:
        return False
    server.start()
    credentials = grpc.ssl_channel_credentials(dialler.authority, dialler.key, dialler.certificate)
    options = [("grpc.enable_http_proxy", 0)]
    try:
        with grpc.secure_channel(f"{HOST}:{port}", credentials, options) as channel:
            health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(), timeout=30)
    except grpc.RpcError:
        return False
    finally:
        server.stop(0)
    return True
