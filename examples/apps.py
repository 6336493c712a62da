"""Stand-ins for what iamgate guards. None of them checks anything."""

import base64
import contextlib
import hashlib
import html
import signal
import socketserver
import sys
import threading
from collections.abc import Iterator
from http.server import BaseHTTPRequestHandler

# Fixed by RFC 6455.
WEBSOCKET_GUID = "258EAFA5-E914-47DA-95CA-C5AB0DC85B11"


class WebApp(BaseHTTPRequestHandler):
    """Greets whoever iamgate says is calling."""

    def do_GET(self) -> None:
        user = self.headers.get("x-goog-authenticated-user-email", "stranger").split(":")[-1]
        if self.headers.get("upgrade", "").lower() == "websocket":
            self._greet_over_websocket(f"Hello, {user}.")
            return
        text, kind = f"Hello, {user}. This is {self.headers['host']}{self.path}\n", "text/plain"
        if "text/html" in self.headers.get("accept", ""):
            pages = {"Home": "/", "Admin": "/admin", "Sign out": "/_iamgate/sign-out"}
            links = " ".join(f'<a href="{path}">{name}</a>' for name, path in pages.items())
            text = f"<!doctype html><title>App</title><p>{html.escape(text)}</p><nav>{links}</nav>"
            kind = "text/html"
        body = text.encode()
        self.send_response(200)
        self.send_header("content-type", f"{kind}; charset=utf-8")
        self.send_header("content-length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    do_POST = do_GET

    def _greet_over_websocket(self, text: str) -> None:
        """Accepts the upgrade, sends one message and closes."""
        key = self.headers.get("sec-websocket-key", "") + WEBSOCKET_GUID
        accept = base64.b64encode(hashlib.sha1(key.encode()).digest()).decode()
        self.protocol_version = "HTTP/1.1"
        self.send_response(101)
        self.send_header("connection", "upgrade")
        self.send_header("upgrade", "websocket")
        self.send_header("sec-websocket-accept", accept)
        self.end_headers()
        message = text.encode()[:125]  # The most that a one-byte length can announce.
        text_frame, close_frame = bytes([0x81, len(message)]) + message, bytes([0x88, 0])
        self.wfile.write(text_frame + close_frame)

    def log_message(self, *_: object, **__: object) -> None:
        pass


class TcpService(socketserver.BaseRequestHandler):
    """Repeats what it reads."""

    def handle(self) -> None:
        with contextlib.suppress(ConnectionError):
            while data := self.request.recv(4096):
                self.request.sendall(data)


class _Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True


@contextlib.contextmanager
def serving(app: type[socketserver.BaseRequestHandler], port: int) -> Iterator[None]:
    with _Server(("127.0.0.1", port), app) as server:
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()


if __name__ == "__main__":
    # A web app on each port that is named.
    with contextlib.ExitStack() as apps:
        for argument in sys.argv[1:]:
            apps.enter_context(serving(WebApp, int(argument)))
        signal.pause()
