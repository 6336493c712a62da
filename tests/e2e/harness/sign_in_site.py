"""The sign-in example, running on free ports."""

import contextlib
import re
import secrets
from pathlib import Path

from .certificates import Authority
from .envoy import run_envoy
from .policy import write
from .process import ROOT, free_port
from .provider import Provider
from .server import Server
from .web import Loopback, Mirror, fetch

EXAMPLE = ROOT / "examples/sign-in"
ANA, BO = "ana@example.com", "bo@example.com"
PATIENCE_MS = 30_000


class Site(contextlib.ExitStack):
    """The example's Envoy and policy, with replicas that a test can restart.

    The first replica also has the API and the console.
    """

    def start(self, folder: Path) -> None:
        self.folder = folder
        self.replicas: dict[int, Server] = {}
        ports = {written: free_port() for written in (10000, 9191, 9291, 9901)}
        self.wiki, self.tasks = (
            f"https://{it}.localhost:{ports[10000]}" for it in ("wiki", "tasks")
        )
        api, console = free_port(), free_port()
        self.console = f"http://console.localhost:{console}"
        self._services = {
            ports[9191]: ["--api", f"127.0.0.1:{api}", "--console", f"127.0.0.1:{console}"]
        }
        callbacks = [f"{origin}/_iamgate/callback" for origin in (self.wiki, self.console)]
        self.provider = self.enter_context(Provider(*callbacks))
        ports |= {9400: self.provider.port, 18080: self.enter_context(Loopback(Mirror)).port}
        numbers = rf"\b({'|'.join(map(str, ports))})\b"
        for name in ("envoy.yaml", "policy/iamgate.yaml"):
            text = (EXAMPLE / name).read_text()
            write(folder / name, re.sub(numbers, lambda found: str(ports[int(found[0])]), text))
        for name in ("old", "new"):
            write(folder / name, secrets.token_hex(32))
        for port in (ports[9191], ports[9291]):
            self.restart(port, "old")
        certificate, key = Authority(folder).issue("web")
        env = {"TLS_CERTIFICATE": certificate.read_text(), "TLS_KEY": key.read_text()}
        envoy = self.enter_context(run_envoy(folder / "envoy.yaml", env))
        envoy.wait_for(lambda: fetch(ports[9901], "/ready").status == 200)

    def restart(self, port: int, *keys: str) -> None:
        if port in self.replicas:
            self.replicas[port].close()
        flags = [word for key in keys for word in ("--session-key", self.folder / key)]
        flags += ["--client-secret-file", self.provider.secret_file]
        flags += ["--console-url", self.console, *self._services.get(port, [])]
        server = Server(self.folder / "policy", *flags, listen=f"127.0.0.1:{port}")
        self.replicas[port] = self.enter_context(server)
