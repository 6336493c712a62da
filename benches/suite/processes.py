"""Child processes that are pinned to cores, accounted for and always stopped."""

import os
import re
import select
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO

Command = Sequence[str | Path]

PATIENCE_SECONDS = 120


class BenchError(Exception):
    """A wrong verdict, or a program that did not do its part."""


@dataclass
class Process:
    child: subprocess.Popen[bytes]
    stderr: IO[bytes]
    name: str

    def cpu_seconds(self) -> float:
        """User and system time of all its threads."""
        # The id that clock_getcpuclockid(3) gives, which Python does not wrap.
        return time.clock_gettime(~self.child.pid << 3 | 2)

    def megabytes(self, field: str = "VmRSS") -> float:
        found = re.search(
            rf"{field}:\s+(\d+) kB", Path(f"/proc/{self.child.pid}/status").read_text()
        )
        if not found:
            raise self.failure("has exited")
        return int(found[1]) * 1024 / 1e6

    def peak_megabytes(self) -> float:
        return self.megabytes("VmHWM")

    def read_line(self) -> str:
        stdout = self.child.stdout
        assert stdout
        if not select.select([stdout], [], [], PATIENCE_SECONDS)[0]:
            raise self.failure("does not answer")
        if not (line := stdout.readline()):
            raise self.failure("has exited")
        return line.decode()

    def ask(self, line: str) -> str:
        assert self.child.stdin
        self.child.stdin.write(f"{line}\n".encode())
        return self.read_line()

    def wait_until(self, is_ready: Callable[[], object]) -> None:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while time.monotonic() < deadline:
            if self.child.poll() is not None:
                raise self.failure("has exited")
            with suppress(OSError):
                if is_ready():
                    return
            time.sleep(0.002)
        raise self.failure("did not become ready")

    def failure(self, what: str) -> BenchError:
        self.stderr.seek(0)
        return BenchError(f"{self.name} {what}\n{self.stderr.read(4000).decode(errors='replace')}")


@contextmanager
def start(
    command: Command, cores: set[int], env: Mapping[str, str] | None = None
) -> Iterator[Process]:
    with tempfile.TemporaryFile() as stderr:
        pipe = subprocess.PIPE
        with subprocess.Popen(
            _pinned(command, cores),
            env={**os.environ, **(env or {})},
            bufsize=0,
            stdin=pipe,
            stdout=pipe,
            stderr=stderr,
        ) as child:
            try:
                yield Process(child, stderr, Path(command[0]).name)
            finally:
                child.kill()


def output(command: Command, cores: set[int], stdin: str = "", status: int = 0) -> str:
    name = Path(command[0]).name
    try:
        done = subprocess.run(
            _pinned(command, cores),
            input=stdin,
            capture_output=True,
            text=True,
            timeout=PATIENCE_SECONDS,
            check=False,
        )
    except subprocess.TimeoutExpired as error:
        raise BenchError(f"{name} did not end within {PATIENCE_SECONDS} s") from error
    if done.returncode != status:
        raise BenchError(
            f"{name} exited with {done.returncode}, not {status}\n{done.stderr[:4000]}"
        )
    return done.stdout


def _pinned(command: Command, cores: set[int]) -> Command:
    # The caller's IAMGATE_* variables would otherwise change what is measured.
    unset = [f"--unset={name}" for name in os.environ if name.startswith("IAMGATE_")]
    return ["env", *unset, "taskset", "--cpu-list", ",".join(map(str, cores)), *command]


def free_ports(count: int) -> list[int]:
    probes = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    ports = [probe.getsockname()[1] for probe in probes]
    for probe in probes:
        probe.close()
    return ports


def accepts(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def note(text: str) -> None:
    print(f"benches: {text}", file=sys.stderr, flush=True)
