"""Sends the tour's requests through Envoy and prints each verdict."""

import contextlib
import http.client
import os
import socket
import sys
from collections.abc import Iterator
from pathlib import Path

from stage import PATIENCE, Stage
from toolchain import run

WEB_PORT, REPORTS_PORT, ORDERS_PORT, CONNECT_PORT = 10000, 10001, 10002, 10003
OFFICE, HOME = "127.0.0.1", "127.0.0.2"
EMAILS = {
    "ana": "ana@example.com",
    "bo": "bo@example.com",
    "cy": "cy@example.com",
    "robot": "deploy@shop-ci.iam.gserviceaccount.com",
}


def styled(code: int, text: str) -> str:
    is_plain = not sys.stdout.isatty() or "NO_COLOR" in os.environ
    return text if is_plain else f"\033[{code}m{text}\033[0m"


def heading(text: str) -> None:
    print(f"\n{styled(1, text)}")


def can_call_from(address: str) -> bool:
    with socket.socket() as probe, contextlib.suppress(OSError):
        probe.bind((address, 0))
        return True
    return False


class Callers:
    def __init__(self, stage: Stage, policy: Path) -> None:
        self._stage = stage
        self.shown = self.surprises = 0
        mint = [stage.iamgate, "token", "--policy", policy, "--ttl", "12h", "--email"]
        self.tokens = {name: run(*mint, email) for name, email in EMAILS.items()}

    def web(self, who: str, request: str, expected: int, why: str, source: str = OFFICE) -> None:
        """`request` is `METHOD HOST/PATH`."""
        method, url = request.split()
        host, _, path = url.partition("/")
        port = self._stage.port(WEB_PORT)
        client = http.client.HTTPConnection("127.0.0.1", port, PATIENCE, (source, 0))
        with contextlib.closing(client):
            signed_in = {"authorization": f"Bearer {self.tokens[who]}"} if who in EMAILS else {}
            client.request(method, f"/{path}", headers={"host": host, **signed_in})
            status = client.getresponse().status
        self._show(who, request.removeprefix("GET "), str(status), str(expected), why)

    def tcp(self, written_port: int, expected: str, why: str) -> None:
        port = self._stage.port(written_port)
        with socket.create_connection(("127.0.0.1", port), PATIENCE) as client:
            self._show("anyone", f"TCP port {port}", _probe(client), expected, why)

    def tunnel(self, who: str, authority: str, expected: str, why: str) -> None:
        with self._connect(who, authority) as (_, seen):
            self._show(who, f"CONNECT {authority}", seen, expected, why)

    def tunnel_until_cut(self, who: str, authority: str, why_open: str, why_cut: str) -> None:
        """Opens a tunnel and holds it, idle, until the other side closes it."""
        with self._connect(who, authority) as (client, seen):
            self._show(who, f"CONNECT {authority}", seen, "open", why_open)
            if seen == "open":
                self._show(who, "the same tunnel", _await_cut(client), "cut", why_cut)

    @contextlib.contextmanager
    def _connect(self, who: str, authority: str) -> Iterator[tuple[socket.socket, str]]:
        lines = [
            f"CONNECT {authority} HTTP/1.1",
            f"host: {authority}",
            f"proxy-authorization: Bearer {self.tokens[who]}",
        ]
        proxy = ("127.0.0.1", self._stage.port(CONNECT_PORT))
        with socket.create_connection(proxy, PATIENCE) as client:
            client.sendall("\r\n".join([*lines, "", ""]).encode())
            with http.client.HTTPResponse(client) as response:
                response.begin()
            yield client, _probe(client) if response.status == 200 else str(response.status)

    def _show(self, who: str, what: str, seen: str, expected: str, why: str) -> None:
        self.shown += 1
        if seen != expected:
            self.surprises += 1
            why = styled(7, f"UNEXPECTED: this should be {expected}")
        verdict = styled(32 if seen in ("200", "open") else 31, f"{seen:6}")
        print(f"  {verdict} {who:6} {what:39} {why}")


def _await_cut(client: socket.socket) -> str:
    try:
        with contextlib.suppress(ConnectionError):
            while client.recv(4096):
                pass
    except TimeoutError:
        return "open"
    return "cut"


def _probe(client: socket.socket) -> str:
    with contextlib.suppress(ConnectionError):
        client.sendall(b"ping")
        if client.recv(4):
            return "open"
    return "closed"
