"""An HTTP client that sends exactly what it is given, and small servers to stand behind Envoy."""

import contextlib
import http.client
import json
import socket
import socketserver
import ssl
import threading
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from email.message import Message
from http.server import BaseHTTPRequestHandler
from typing import Any, Self

from .process import PATIENCE

Headers = Mapping[str, str] | Iterable[tuple[str, str]]


def pairs(headers: Headers) -> list[tuple[str, str]]:
    return list(headers.items() if isinstance(headers, Mapping) else headers)


@dataclass
class Reply:
    status: int
    headers: Message
    text: str

    def json(self) -> Any:
        return json.loads(self.text)


def connect(port: int, source: str = "127.0.0.1") -> socket.socket:
    return socket.create_connection(("127.0.0.1", port), PATIENCE, (source, 0))


def exchange(
    client: socket.socket, method: str, target: str, headers: Headers, body: bytes = b""
) -> Reply:
    lines = [f"{method} {target} HTTP/1.1", *(f"{name}: {value}" for name, value in pairs(headers))]
    if body:
        lines.append(f"content-length: {len(body)}")
    client.sendall("\r\n".join([*lines, "", ""]).encode("latin-1") + body)
    with http.client.HTTPResponse(client, method=method) as response:
        response.begin()
        is_tunnel = method == "CONNECT" and response.status == 200
        text = "" if is_tunnel else response.read().decode(errors="replace")
        return Reply(response.status, response.headers, text)


def fetch(
    port: int,
    target: str = "/",
    headers: Headers = (),
    *,
    host: str | None = None,
    method: str = "GET",
    body: bytes = b"",
    source: str = "127.0.0.1",
    tls: ssl.SSLContext | None = None,
) -> Reply:
    """One request on a new connection. Nothing tidies the target, and redirects are not followed."""
    plain = connect(port, source)
    with tls.wrap_socket(plain, server_hostname="localhost") if tls else plain as client:
        sent = [("host", f"127.0.0.1:{port}" if host is None else host), *pairs(headers)]
        return exchange(client, method, target, sent, body)


def echoes(client: socket.socket) -> bool:
    """Whether an echo server is at the other end. A closed connection is a no; silence an error."""
    seen = b""
    with contextlib.suppress(ConnectionError, ssl.SSLError):
        client.sendall(b"ping")
        while not seen.endswith(b"ping") and (chunk := client.recv(4096)):
            seen += chunk
    return seen.endswith(b"ping")


class Loopback(socketserver.ThreadingTCPServer):
    """Serves from a thread of its own until closed."""

    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 128

    def __init__(
        self,
        handler: type[socketserver.BaseRequestHandler],
        tls: ssl.SSLContext | None = None,
        port: int = 0,
    ) -> None:
        super().__init__(("127.0.0.1", port), handler)
        if tls:
            self.socket = tls.wrap_socket(
                self.socket, server_side=True, do_handshake_on_connect=False
            )
        self.port: int = self.socket.getsockname()[1]
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def handle_error(self, request: object, client_address: object) -> None:
        """Clients that hang up or refuse the certificate are part of the tests."""

    def close(self) -> None:
        self.shutdown()
        self.server_close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Handler(BaseHTTPRequestHandler):
    def body(self) -> bytes:
        return self.rfile.read(int(self.headers.get("content-length", 0)))

    def reply(self, document: object, status: int = 200, headers: Headers = ()) -> None:
        body = document if isinstance(document, bytes) else json.dumps(document).encode()
        self.send_response(status)
        for name, value in [("content-type", "application/json"), *pairs(headers)]:
            self.send_header(name, value)
        self.send_header("content-length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: object, **__: object) -> None:
        pass


class Mirror(Handler):
    """A web app that answers with the target and the headers that reached it."""

    def do_GET(self) -> None:
        received = len(self.body())
        headers = {name.lower(): ",".join(self.headers.get_all(name, [])) for name in self.headers}
        self.reply({"target": self.requestline.split()[1], "headers": headers, "bytes": received})

    do_POST = do_GET


class Echo(socketserver.BaseRequestHandler):
    """A TCP server that speaks first, as SMTP and MySQL do, and then repeats what it reads."""

    BANNER = b"220 ready\r\n"

    def handle(self) -> None:
        self.request.sendall(self.BANNER)
        while chunk := self.request.recv(4096):
            self.request.sendall(chunk)
