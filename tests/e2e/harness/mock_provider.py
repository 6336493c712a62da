"""An OpenID provider that can be made to misbehave, and a browser that visits through checks."""

import base64
import hashlib
import secrets
import threading
from http.cookies import SimpleCookie
from typing import Any
from urllib.parse import parse_qsl, urlencode, urlsplit

from envoy.service.auth.v3.external_auth_pb2 import CheckResponse

from .checks import Answer, web_check
from .process import PATIENCE
from .server import CHECK, Server
from .tokens import AUDIENCE, KEY, Key, claims, key_set
from .web import Handler, Loopback


def query(url: str) -> dict[str, str]:
    return dict(parse_qsl(urlsplit(url).query))


def with_query(url: str, **changes: str | None) -> str:
    """A change to None leaves that parameter out."""
    kept = {name: value for name, value in {**query(url), **changes}.items() if value is not None}
    return f"{url.partition('?')[0]}?{urlencode(kept)}"


class _Endpoints(Handler):
    server: "MockProvider"

    def do_GET(self) -> None:
        url = self.server.url
        discovery = {
            "issuer": url,
            "jwks_uri": f"{url}/keys",
            "authorization_endpoint": f"{url}/authorize",
            "token_endpoint": f"{url}/token",
            "authorization_response_iss_parameter_supported": True,
        }
        self.reply(key_set(KEY) if self.path == "/keys" else discovery)

    def do_POST(self) -> None:
        provider, form = self.server, dict(parse_qsl(self.body().decode(), True))
        provider.called.set()
        provider.responsive.wait(60)
        asked, id_token = provider.codes.pop(form["code"], ({}, ""))
        digest = hashlib.sha256(form["code_verifier"].encode()).digest()
        proof = base64.urlsafe_b64encode(digest).decode().rstrip("="), form["redirect_uri"]
        if proof != (asked.get("code_challenge"), asked.get("redirect_uri")):
            self.reply({"error": "invalid_grant", "error_description": form["code"]}, 400)
        elif provider.garbles:
            self.reply({"access_token": [id_token], "id_token": id_token})
        else:
            self.reply({"access_token": provider.access_token, "id_token": id_token})


class MockProvider(Loopback):
    """Checks PKCE and takes each code once. Clearing `responsive` makes its token endpoint hang."""

    def __init__(self) -> None:
        self.codes: dict[str, tuple[dict[str, str], str]] = {}
        self.access_token = secrets.token_hex(16)
        self.issued = [self.access_token]
        self.garbles = False
        self.called, self.responsive = threading.Event(), threading.Event()
        self.responsive.set()
        super().__init__(_Endpoints)
        self.url = f"http://127.0.0.1:{self.port}"

    def approve(self, location: str, key: Key = KEY, **changes: Any) -> str:
        """The callback for an authorization request. `changes` alter the ID token's claims."""
        asked, code = query(location), secrets.token_hex(16)
        assert location.startswith(f"{self.url}/authorize?")
        assert (asked["client_id"], asked["response_type"]) == (AUDIENCE, "code")
        assert asked["code_challenge_method"] == "S256"
        id_token = key.sign(claims(**{"iss": self.url, "nonce": asked["nonce"], **changes}))
        self.codes[code] = asked, id_token
        self.issued += [code, asked["state"], *id_token.split(".")[1:]]
        return with_query(asked["redirect_uri"], code=code, state=asked["state"], iss=self.url)

    def close(self) -> None:
        self.responsive.set()
        super().close()


class Visitor:
    """Loads pages as a browser would, with a cookie jar for each host. It follows no redirect."""

    def __init__(self, server: Server) -> None:
        self.server = server
        self.jars: dict[str, dict[str, str]] = {}
        self.received: list[str] = []

    def get(self, url: str, headers: dict[str, str] | None = None) -> Answer:
        return Answer.read(self.send(url, headers))

    def send(self, url: str, headers: dict[str, str] | None = None) -> CheckResponse:
        host, _, target = url.removeprefix("https://").partition("/")
        jar = self.jars.setdefault(host.partition(":")[0], {})
        cookies = {"cookie": "; ".join(map("=".join, jar.items()))} if jar else {}
        sent = {"accept": "text/html", **cookies, **(headers or {})}
        check = web_check(f"/{target}", sent, host=host).SerializeToString()
        call: Any = self.server.channel.unary_unary(CHECK)
        response = CheckResponse.FromString(call(check, timeout=PATIENCE))
        for option in response.denied_response.headers:
            if option.header.key == "set-cookie":
                self._store(jar, option.header.value or option.header.raw_value.decode())
        return response

    def _store(self, jar: dict[str, str], line: str) -> None:
        ((name, cookie),) = SimpleCookie(line).items()
        assert name.startswith("__Host-")
        assert len(name + cookie.value) <= 4096
        assert cookie["secure"]
        assert cookie["httponly"]
        assert not cookie["domain"]
        assert (cookie["path"], cookie["samesite"]) == ("/", "Lax")
        if cookie["max-age"] == "0":
            jar.pop(name, None)
        else:
            jar[name] = cookie.value
            self.received.append(cookie.value)
