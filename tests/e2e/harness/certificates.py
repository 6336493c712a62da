"""A certificate authority made for one test."""

import ipaddress
import ssl
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

from .tokens import Key


class Identity(NamedTuple):
    certificate: Path
    key: Path


class Authority:
    def __init__(self, folder: Path, name: str = "ca") -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._folder, self._name, self._key = folder, name, Key()
        usage = x509.KeyUsage(False, False, False, False, False, True, True, False, False)
        builder = self._start(name, self._key, days=1).add_extension(usage, True)
        self.certificate = self._finish(builder, folder / f"{name}.pem", is_authority=True)

    def issue(self, name: str, uri: str | None = None, days: int = 1) -> Identity:
        """A certificate for `uri`, or else for localhost. With negative `days` it has expired."""
        key, stem = Key(), f"{self._name}-{name}"
        local = [x509.DNSName("localhost"), x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]
        names = x509.SubjectAlternativeName([x509.UniformResourceIdentifier(uri)] if uri else local)
        builder = self._start(name, key, days).add_extension(names, False)
        certificate = self._finish(builder, self._folder / f"{stem}.pem", is_authority=False)
        return Identity(certificate, key.save(self._folder / f"{stem}-key.pem"))

    def server_context(self) -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(*self.issue("server"))
        return context

    def client_context(self, identity: Identity | None = None) -> ssl.SSLContext:
        context = ssl.create_default_context(cafile=self.certificate)
        if identity:
            context.load_cert_chain(*identity)
        return context

    def _start(self, subject: str, key: Key, days: int) -> x509.CertificateBuilder:
        now, public = datetime.now(UTC), key.private.public_key()
        signer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.private.public_key())
        return (
            x509.CertificateBuilder()
            .subject_name(x509.Name.from_rfc4514_string(f"CN={subject}"))
            .issuer_name(x509.Name.from_rfc4514_string(f"CN={self._name}"))
            .public_key(public)
            .serial_number(x509.random_serial_number())
            .not_valid_before(now - timedelta(days=7))
            .not_valid_after(now + timedelta(days=days))
            .add_extension(x509.SubjectKeyIdentifier.from_public_key(public), False)
            .add_extension(signer, False)
        )

    def _finish(self, builder: x509.CertificateBuilder, path: Path, is_authority: bool) -> Path:
        constrained = builder.add_extension(x509.BasicConstraints(is_authority, None), True)
        signed = constrained.sign(self._key.private, hashes.SHA256())
        path.write_bytes(signed.public_bytes(serialization.Encoding.PEM))
        return path
