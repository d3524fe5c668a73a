"""The deployment's own certificate authority, and its tokens."""

import secrets
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from functools import cached_property
from pathlib import Path
from typing import TypeVar

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from peerwatt.node.deploy.hosts import ip_of
from peerwatt.node.net.security import read_secret
from peerwatt.protocol.errors import InputError
from peerwatt.scenarios.files.atomic import write_atomically

CA, CA_KEY, CERTIFICATE, KEY = "ca.pem", "ca.key", "node.pem", "node.key"
CA_LIFE, NODE_LIFE = timedelta(days=30 * 365), timedelta(days=10 * 365)
# Apple's systems refuse a server certificate of over 825 days, so HTTPS has one of its own.
HTTPS_CERTIFICATE, HTTPS_LIFE = "https.pem", timedelta(days=820)
RENEW_WITHIN = timedelta(days=365)
CLOCK_SKEW = timedelta(days=2)

T = TypeVar("T")


class Authority:
    """Its key is read only to sign, so it can be kept offline in between."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._certificate = _read(folder / CA, x509.load_pem_x509_certificate)

    @classmethod
    def create(cls, folder: Path) -> "Authority":
        key, name = _key_at(folder / CA_KEY), _named(f"peerwatt CA {secrets.token_hex(4)}")
        certificate = _draft(name, key, CA_LIFE, is_ca=True).issuer_name(name)
        _write(folder / CA, certificate.sign(key, hashes.SHA256()))
        return cls(folder)

    def equip(self, folder: Path, agent: str, hosts: Sequence[str], https: bool = False) -> None:
        """Give a node its key and certificates, keeping those that are still valid.

        Peers check the common name. `hosts` are for HTTPS clients.
        """
        key = _key_at(folder / KEY)
        names = x509.SubjectAlternativeName(
            x509.IPAddress(ip) if (ip := ip_of(host.partition("%")[0])) else x509.DNSName(host)
            for host in dict.fromkeys(host.rstrip(".") for host in hosts)
        )
        _write(folder / CA, self._certificate)
        lives = {CERTIFICATE: NODE_LIFE} | ({HTTPS_CERTIFICATE: HTTPS_LIFE} if https else {})
        for file, life in lives.items():
            if not self._still_holds(folder / file, agent, key, names):
                _write(folder / file, self._issued(agent, key, names, life))

    def _issued(
        self,
        agent: str,
        key: ec.EllipticCurvePrivateKey,
        names: x509.SubjectAlternativeName,
        life: timedelta,
    ) -> x509.Certificate:
        uses = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
        signer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key())
        certificate = (
            _draft(_named(agent), key, life, is_ca=False)
            .issuer_name(self._certificate.subject)
            .add_extension(signer, critical=False)
            .add_extension(x509.ExtendedKeyUsage(uses), critical=False)
            .add_extension(names, critical=False)
        )
        return certificate.sign(self._key, hashes.SHA256())

    @cached_property
    def _key(self) -> ec.EllipticCurvePrivateKey:
        key = _read(self._folder / CA_KEY, _parse_key)
        if key.public_key() != self._certificate.public_key():
            raise InputError(f"{self._folder / CA_KEY}: it is not the key of {CA}")
        return key

    def _still_holds(
        self,
        path: Path,
        agent: str,
        key: ec.EllipticCurvePrivateKey,
        names: x509.SubjectAlternativeName,
    ) -> bool:
        try:
            old = x509.load_pem_x509_certificate(path.read_bytes())
            old.verify_directly_issued_by(self._certificate)
        except (FileNotFoundError, ValueError, InvalidSignature):
            return False
        return (
            (old.subject, old.public_key()) == (_named(agent), key.public_key())
            and names in [extension.value for extension in old.extensions]
            and old.not_valid_after_utc > datetime.now(UTC) + RENEW_WITHIN
        )


def token_at(path: Path, size: int = 24) -> str:
    if not path.exists():
        write_atomically(path, f"{secrets.token_hex(size)}\n".encode(), 0o600)
    return read_secret(path)


def _key_at(path: Path) -> ec.EllipticCurvePrivateKey:
    if not path.exists():
        pem = ec.generate_private_key(ec.SECP256R1()).private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )
        write_atomically(path, pem, 0o600)
    return _read(path, _parse_key)


def _parse_key(pem: bytes) -> ec.EllipticCurvePrivateKey:
    key = serialization.load_pem_private_key(pem, None)
    if not isinstance(key, ec.EllipticCurvePrivateKey):
        raise ValueError
    return key


def _read(path: Path, parse: Callable[[bytes], T]) -> T:
    try:
        return parse(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path}: it is needed, but cannot be read: {error.strerror}") from None
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise InputError(f"{path}: damaged, or not written by deploy; restore it") from None


def _write(path: Path, certificate: x509.Certificate) -> None:
    write_atomically(path, certificate.public_bytes(serialization.Encoding.PEM))


def _named(name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])


def _draft(
    subject: x509.Name, key: ec.EllipticCurvePrivateKey, life: timedelta, is_ca: bool
) -> x509.CertificateBuilder:
    """With the extensions that strict verification, the default from Python 3.13, insists on."""
    now = datetime.now(UTC)
    usage = x509.KeyUsage(
        digital_signature=not is_ca,
        key_cert_sign=is_ca,
        crl_sign=is_ca,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - CLOCK_SKEW)
        .not_valid_after(now + life)
        .add_extension(x509.BasicConstraints(is_ca, 0 if is_ca else None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )
