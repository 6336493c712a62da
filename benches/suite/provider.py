"""An OpenID provider on loopback that signs in whoever asks, and a browser's way through it."""

import json
import threading
import time
from base64 import urlsafe_b64encode
from collections.abc import Iterator
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qsl, urlencode, urlsplit

from . import processes
from .bench import Bench
from .policies import AUDIENCE, Json, email, groups
from .processes import BenchError


class Provider(HTTPServer):
    def __init__(self, bench: Bench) -> None:
        super().__init__(("127.0.0.1", 0), _Endpoints)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.id_tokens: dict[str, str] = {}
        """By authorization code."""
        self._cores, self._key = bench.client_core, bench.scratch / "provider.pem"
        processes.output(["openssl", "genrsa", "-out", self._key, "2048"], self._cores)
        modulus = self._openssl_bytes("rsa", "-noout", "-modulus", "-in")
        self.key_set = {"keys": [{"kty": "RSA", "kid": "bench", "n": _text(modulus), "e": "AQAB"}]}

    def sign_in(self, envoy_port: int, url: str, caller: int) -> tuple[str, str]:
        """Visits the URL as a browser. Gives the ID token, and the cookie of the session from it."""
        location, cookie = _redirect(envoy_port, url, "")
        asked = dict(parse_qsl(urlsplit(location).query))
        code = str(caller)
        self.id_tokens[code] = self._id_token(caller, asked["nonce"])
        answer = urlencode({"code": code, "state": asked["state"]})
        _, session = _redirect(envoy_port, f"{asked['redirect_uri']}?{answer}", cookie)
        return self.id_tokens[code], session

    def _id_token(self, caller: int, nonce: str) -> str:
        now = int(time.time())
        claims = {
            "iss": self.url,
            "aud": AUDIENCE,
            "iat": now,
            "exp": now + 3600,
            "nonce": nonce,
            "sub": str(caller),
            "email": email(caller),
            "email_verified": True,
            "groups": groups(caller),
        }
        parts = [{"alg": "RS256", "kid": "bench"}, claims]
        signed = ".".join(_text(json.dumps(part).encode()) for part in parts)
        signature = self._openssl_bytes("dgst", "-sha256", "-hex", "-sign", stdin=signed)
        return f"{signed}.{_text(signature)}"

    def _openssl_bytes(self, *arguments: str, stdin: str = "") -> bytes:
        """Runs openssl with the key as its last argument, and reads the `NAME=HEX` that it prints."""
        printed = processes.output(["openssl", *arguments, self._key], self._cores, stdin)
        return bytes.fromhex(printed.rpartition("=")[2])


class _Endpoints(BaseHTTPRequestHandler):
    server: Provider

    def do_GET(self) -> None:
        url = self.server.url
        discovery = {
            "issuer": url,
            "jwks_uri": f"{url}/keys",
            "authorization_endpoint": f"{url}/authorize",
            "token_endpoint": f"{url}/token",
        }
        self._reply(self.server.key_set if self.path == "/keys" else discovery)

    def do_POST(self) -> None:
        form = dict(parse_qsl(self.rfile.read(int(self.headers["content-length"])).decode()))
        id_token = self.server.id_tokens[form["code"]]
        self._reply({"access_token": "unused", "token_type": "Bearer", "id_token": id_token})

    def _reply(self, document: Json) -> None:
        self.send_response(200)
        self.send_header("content-type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(document).encode())

    def log_message(self, *_: object, **__: object) -> None:
        pass


@contextmanager
def running(bench: Bench) -> Iterator[Provider]:
    with Provider(bench) as provider:
        threading.Thread(target=provider.serve_forever, daemon=True).start()
        try:
            yield provider
        finally:
            provider.shutdown()


def _redirect(port: int, url: str, cookie: str) -> tuple[str, str]:
    """Where a navigation is sent next, and the cookies that it is given."""
    parts = urlsplit(url)
    headers = {"host": parts.netloc, "accept": "text/html", "cookie": cookie}
    with closing(HTTPConnection("127.0.0.1", port, timeout=30)) as connection:
        connection.request("GET", f"{parts.path}?{parts.query}", headers=headers)
        response = connection.getresponse()
        if response.status != 302:
            raise BenchError(f"signing in, {parts.path} answered {response.status}, not 302")
    pairs = (line.partition(";")[0] for line in response.headers.get_all("set-cookie", []))
    return response.headers["location"], "; ".join(pair for pair in pairs if pair.partition("=")[2])


def _text(data: bytes) -> str:
    return urlsafe_b64encode(data).decode().rstrip("=")
