"""Stand-ins for what iamgate guards. None of them checks anything."""

import contextlib
import html
import socketserver
import threading
from collections.abc import Iterator
from http.server import BaseHTTPRequestHandler


class WebApp(BaseHTTPRequestHandler):
    """Greets whoever iamgate says is calling."""

    def do_GET(self) -> None:
        user = self.headers.get("x-goog-authenticated-user-email", "stranger").split(":")[-1]
        text, kind = f"Hello, {user}. This is {self.headers['host']}{self.path}\n", "text/plain"
        if "text/html" in self.headers.get("accept", ""):
            links = (
                '<a href="/">Home</a> <a href="/admin">Admin</a> <a href="/signout">Sign out</a>'
            )
            text = f"<!doctype html><title>App</title><p>{html.escape(text)}</p><nav>{links}</nav>"
            kind = "text/html"
        body = text.encode()
        self.send_response(200)
        self.send_header("content-type", f"{kind}; charset=utf-8")
        self.send_header("content-length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    do_POST = do_GET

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
