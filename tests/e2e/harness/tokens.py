"""Signing keys, tokens, and an issuer that publishes its keys over HTTP."""

import json
import ssl
import threading
import time
from pathlib import Path
from typing import Any

import jwt
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

from .web import Handler, Loopback

ISSUER = "https://id.example.com"
AUDIENCE = "wiki"
CURVES = {"ES256": ec.SECP256R1(), "ES384": ec.SECP384R1(), "ES512": ec.SECP521R1()}


class Key:
    """A key made for this run."""

    def __init__(self, algorithm: str = "ES256", kid: str = "first", bits: int = 2048) -> None:
        self.algorithm, self.kid = algorithm, kid
        self.private: Any
        if algorithm in CURVES:
            self.private = ec.generate_private_key(CURVES[algorithm])
        elif algorithm == "EdDSA":
            self.private = ed25519.Ed25519PrivateKey.generate()
        else:
            self.private = rsa.generate_private_key(65537, bits)

    def jwk(self, **changes: object) -> dict[str, Any]:
        public = jwt.get_algorithm_by_name(self.algorithm).to_jwk(
            self.private.public_key(), as_dict=True
        )
        return _present({**public, "kid": self.kid, "alg": self.algorithm, "use": "sig", **changes})

    def sign(self, payload: object, algorithm: str | None = None, **header: object) -> str:
        """Signs any JSON value, or bytes as they are, so that tests can make odd tokens."""
        signed = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
        fields = _present({"kid": self.kid, **header})
        return jwt.PyJWS().encode(signed, self.private, algorithm or self.algorithm, fields)

    def save(
        self, path: Path, form: serialization.PrivateFormat = serialization.PrivateFormat.PKCS8
    ) -> Path:
        pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
        path.write_bytes(self.private.private_bytes(pem, form, plain))
        return path


KEY = Key()


def _present(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value is not None}


def key_set(*keys: Key) -> dict[str, Any]:
    return {"keys": [key.jwk() for key in keys]}


def claims(email: object = "mia@example.com", **changes: object) -> dict[str, Any]:
    """The claims of a good ID token. A change to None leaves that claim out."""
    now = int(time.time())
    usual = {"iss": ISSUER, "aud": AUDIENCE, "sub": "u-1001", "iat": now, "exp": now + 3600}
    return _present({**usual, "email": email, "email_verified": True, **changes})


def token(email: object = "mia@example.com", key: Key = KEY, **changes: object) -> str:
    return key.sign(claims(email, **changes))


def bearer(email: object = "mia@example.com", key: Key = KEY, **changes: object) -> dict[str, str]:
    return {"authorization": f"Bearer {token(email, key, **changes)}"}


class _Endpoints(Handler):
    server: "Issuer"

    def do_GET(self) -> None:
        issuer = self.server
        issuer.requests.append(self.path)
        issuer.responsive.wait(60)
        if self.path in issuer.replies:
            self.reply(*issuer.replies[self.path])
        elif self.path == Issuer.DISCOVERY:
            self.reply({"issuer": issuer.url, "jwks_uri": issuer.url + Issuer.KEYS})
        elif self.path == Issuer.KEYS:
            self.reply(key_set(*issuer.keys))
        else:
            self.reply({}, 404)


class Issuer(Loopback):
    """Discovery and a key set. `replies` overrides a path; clearing `responsive` makes it hang."""

    DISCOVERY = "/.well-known/openid-configuration"
    KEYS = "/keys"

    def __init__(self, *keys: Key, tls: ssl.SSLContext | None = None, port: int = 0) -> None:
        self.keys = list(keys or [KEY])
        self.requests: list[str] = []
        self.replies: dict[str, tuple[Any, ...]] = {}
        self.responsive = threading.Event()
        self.responsive.set()
        super().__init__(_Endpoints, tls, port)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.port}"

    def settings(self, **changes: object) -> dict[str, Any]:
        """Its entry under `identity.issuers`."""
        return {"issuer": self.url, "audiences": [AUDIENCE], **changes}

    def close(self) -> None:
        self.responsive.set()
        super().close()
