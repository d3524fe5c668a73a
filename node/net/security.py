"""Keys and tokens, as a running node uses them."""

import hashlib
import hmac
import ssl
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from peerwatt.node.config import HttpTls, PeerTls
from peerwatt.protocol.errors import InputError
from peerwatt.scenarios.files.text import read_text

MIN_SECRET = 16  # characters


@dataclass(frozen=True)
class PeerSecurity:
    secret: bytes = b""
    server: ssl.SSLContext | None = None
    client: ssl.SSLContext | None = None


@dataclass(frozen=True)
class Access:
    """Who may do what over HTTP. Only digests of the tokens are held."""

    public: bool
    owner: str
    operator: str | None

    @staticmethod
    def digest(token: str) -> str:
        return hashlib.sha256(token.encode(errors="replace")).hexdigest()

    def grants(self, digest: str | None, header: str) -> bool:
        scheme, _, token = header.partition(" ")
        if digest is None or scheme.lower() != "bearer":
            return False
        return hmac.compare_digest(self.digest(token.strip()).encode(), digest.encode())


def read_secret(path: Path) -> str:
    secret = read_text(path).strip()
    if len(secret) < MIN_SECRET:
        raise InputError(f"{path}: expected a secret of {MIN_SECRET} characters or more")
    return secret


def read_password(path: Path) -> str:
    """One that a user chose, for another system."""
    password = read_text(path).rstrip("\r\n")
    if not password or "\n" in password:
        raise InputError(f"{path}: expected a password, on one line")
    return password


def peer_contexts(tls: PeerTls, folder: Path) -> tuple[ssl.SSLContext, ssl.SSLContext]:
    """Mutual TLS 1.3. Names are checked against the agent's id, not against a host name."""
    contexts = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    for context in contexts:
        context.minimum_version = ssl.TLSVersion.TLSv1_3
        context.check_hostname = False
        context.verify_mode = ssl.CERT_REQUIRED
        _load_identity(context, tls, folder)
        try:
            context.load_verify_locations(folder / tls.ca)
        except OSError as error:
            raise InputError(f"{folder / tls.ca}: not a CA certificate: {error}") from None
    return contexts


def https_context(tls: HttpTls, folder: Path) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    _load_identity(context, tls, folder)
    return context


def expiry(certificate: Path) -> datetime:
    from cryptography import x509  # only a node with TLS needs it

    return x509.load_pem_x509_certificate(certificate.read_bytes()).not_valid_after_utc


def _load_identity(context: ssl.SSLContext, tls: PeerTls | HttpTls, folder: Path) -> None:
    certificate, key = folder / tls.certificate, folder / tls.key
    try:
        context.load_cert_chain(certificate, key, password="")
    except OSError as error:
        raise InputError(
            f"{certificate} and {key}: not a certificate and its key: {error}"
        ) from None


def common_name(certificate: dict[str, Any] | None) -> str | None:
    subject = dict(pair for part in (certificate or {}).get("subject", ()) for pair in part)
    return subject.get("commonName")
