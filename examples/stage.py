"""Runs an example from a temporary copy of its files, on loopback, and cleans up after it."""

import argparse
import contextlib
import http.client
import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from pathlib import Path

from toolchain import ExampleError, build_iamgate, find_envoy

PATIENCE = 30
ADMIN_PORT, CHECK_PORT, ENVOY_ADMIN_PORT = 9192, 9191, 9901


def get(port: int, path: str) -> tuple[int, str]:
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, PATIENCE)) as client:
        client.request("GET", path)
        response = client.getresponse()
        return response.status, response.read().decode()


class Stage(contextlib.ExitStack):
    def __init__(self, keep_ports: bool) -> None:
        super().__init__()
        self.iamgate = build_iamgate()
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="iamgate-")))
        self._keep_ports = keep_ports
        self._ports: dict[int, int] = {}
        self._children: dict[str, subprocess.Popen[bytes]] = {}

    def port(self, written: int) -> int:
        """The port that stands for one in the example's files: itself, unless that is busy."""
        if written not in self._ports:
            try:
                self._ports[written] = _reserve(written if self._keep_ports else 0)
            except OSError:
                self._ports[written] = _reserve(0)
        return self._ports[written]

    def address(self, written: int) -> str:
        return f"127.0.0.1:{self.port(written)}"

    def copy(self, source: Path, name: str, ports: list[int]) -> Path:
        """Copies a file or folder, with each of `ports` changed to the one in use."""
        target = self.folder / name
        if source.is_dir():
            target.mkdir(exist_ok=True)
            for file in source.iterdir():
                self.copy(file, f"{name}/{file.name}", ports)
        else:
            numbers = rf"\b({'|'.join(map(str, ports))})\b"
            text = source.read_text(encoding="utf-8")
            moved = re.sub(numbers, lambda found: str(self.port(int(found[0]))), text)
            target.write_text(moved, encoding="utf-8")
        return target

    def start(self, name: str, *command: object, env: Mapping[str, str] | None = None) -> None:
        inherited = {key: value for key, value in os.environ.items() if "IAMGATE_" not in key}
        with (self.folder / f"{name}.log").open("wb") as log:
            child = subprocess.Popen(
                [str(word) for word in command],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd=self.folder,
                env={**inherited, **(env or {})},
            )
        self._children[name] = child
        self.callback(child.wait)
        self.callback(child.kill)

    def start_iamgate(self, policy: Path, *flags: object, replica: int = 0) -> None:
        """Each further replica has ports that are 100 higher."""
        check, admin = CHECK_PORT + 100 * replica, ADMIN_PORT + 100 * replica
        name = f"iamgate-{replica}" if replica else "iamgate"
        addresses = ["--listen", self.address(check), "--admin", self.address(admin)]
        self.start(name, self.iamgate, "serve", "--policy", policy, *addresses, *flags)
        self.wait(f"{name} to start", lambda: get(self.port(admin), "/readyz")[0] == 200)

    def start_envoy(self, config: Path, env: Mapping[str, str] | None = None) -> None:
        flags = ["--concurrency", 1, "--disable-hot-restart", "--log-level", "warn"]
        flags += ["--file-flush-interval-msec", 200]
        self.start("envoy", find_envoy(config, env or {}), "--config-path", config, *flags, env=env)
        self.wait("Envoy to start", lambda: get(self.port(ENVOY_ADMIN_PORT), "/ready")[0] == 200)

    def wait(self, what: str, is_done: Callable[[], object]) -> None:
        deadline = time.monotonic() + PATIENCE
        while time.monotonic() < deadline:
            self._check_children()
            with contextlib.suppress(OSError):
                if is_done():
                    return
            time.sleep(0.05)
        raise ExampleError(f"waited {PATIENCE} s for {what}")

    def stay(self) -> None:
        print("\nCtrl-C stops everything and removes the copy.")
        with contextlib.suppress(KeyboardInterrupt):
            while True:
                time.sleep(0.5)
                self._check_children()
        print("\nStopped.")

    def _check_children(self) -> None:
        for name, child in self._children.items():
            if child.poll() is not None:
                log = (self.folder / f"{name}.log").read_text(errors="replace")
                raise ExampleError(f"{name} has stopped. The end of its log:\n{log[-2000:]}")


def _reserve(port: int) -> int:
    """Leaves the port in TIME_WAIT, where a server can bind it but no other program is given it."""
    with socket.create_server(("127.0.0.1", port)) as listener:
        with socket.create_connection(listener.getsockname()):
            listener.accept()[0].close()
        return int(listener.getsockname()[1])


def perform(description: str, once_help: str, show: Callable[[Stage, bool], None]) -> None:
    """An example's `main`: calls `show(stage, once)`."""
    parser = argparse.ArgumentParser(prog="run", description=description)
    parser.add_argument("--once", action="store_true", help=once_help)
    once = parser.parse_args().once
    for stop in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(stop, signal.default_int_handler)
    try:
        with Stage(keep_ports=not once) as stage:
            show(stage, once)
            if not once:
                stage.stay()
    except (KeyboardInterrupt, BrokenPipeError):
        sys.exit(130)
    except (ExampleError, OSError) as error:
        sys.exit(f"error: {error}")
