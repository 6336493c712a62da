"""Child processes, ports and waiting."""

import contextlib
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Self, TypeVar

ROOT = Path(__file__).resolve().parents[3]
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target"))
BINARY = Path(os.environ.get("IAMGATE_BIN", TARGET / "debug" / "iamgate")).resolve()
# Only a failing test waits this long, so it can be generous to a busy machine.
PATIENCE = 30.0

T = TypeVar("T")


def environment(extra: Mapping[str, str] | None = None) -> dict[str, str]:
    """Ours, without what would configure iamgate or send loopback traffic to a proxy."""
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("IAMGATE_", "OTEL_")) and not name.lower().endswith("_proxy")
    }
    return {**kept, **(extra or {})}


def iamgate(*arguments: object, stdin: str = "") -> subprocess.CompletedProcess[str]:
    """Runs one command to its end."""
    command = [str(BINARY), *map(str, arguments)]
    done = subprocess.run(
        command, input=stdin, capture_output=True, text=True, timeout=60, env=environment()
    )
    assert "panicked" not in done.stderr, done.stderr
    return done


def program(name: str) -> str:
    """The path of a program on PATH, or of the one that scripts/setup installed."""
    ours = [*ROOT.glob(".tools/conda/*/bin"), *ROOT.glob(".tools/debian/*/usr/*bin")]
    folders = [*os.get_exec_path(), "/usr/sbin", *map(str, ours)]
    path = shutil.which(name, path=os.pathsep.join(folders))
    assert path, f"{name} is missing: run scripts/setup"
    return path


def free_port() -> int:
    """A port left in TIME_WAIT: a server may bind it, but the kernel hands it to nobody else."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port: int = listener.getsockname()[1]
        with socket.create_connection(("127.0.0.1", port)):
            listener.accept()[0].close()
    return port


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def until(probe: Callable[[], T | None], seconds: float = PATIENCE) -> T:
    """The first true result of `probe`. An OSError means "not yet"."""
    deadline = time.monotonic() + seconds
    while True:
        with contextlib.suppress(OSError):
            if result := probe():
                return result
        assert time.monotonic() < deadline, f"still not so after {seconds} s"
        time.sleep(0.02)


def throughout(probe: Callable[[], object], seconds: float) -> None:
    """Asserts that `probe` stays true, for tests that something does not happen."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        assert probe()
        time.sleep(0.02)


class Process:
    """A child whose output is kept, and shown by pytest when the test fails."""

    def __init__(
        self,
        command: Sequence[object],
        env: Mapping[str, str] | None = None,
        cwd: Path | None = None,
    ) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="iamgate-test-")
        self.scratch = Path(self._folder.name)
        with (self.scratch / "out").open("wb") as out, (self.scratch / "err").open("wb") as err:
            self.process = subprocess.Popen(
                [str(word) for word in command],
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                env=environment(env),
                cwd=cwd,
            )

    @property
    def stdout(self) -> str:
        return (self.scratch / "out").read_text(errors="replace")

    @property
    def stderr(self) -> str:
        return (self.scratch / "err").read_text(errors="replace")

    def wait_for(self, probe: Callable[[], T | None], seconds: float = PATIENCE) -> T:
        """Like `until`, but gives up as soon as the child exits, and leaves no child on failure."""

        def while_running() -> T | None:
            assert self.process.poll() is None, f"exited early:\n{self.stderr}"
            return probe()

        try:
            return until(while_running, seconds)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self.process.kill()
        self.process.wait()
        if self.scratch.exists():
            log = self.stderr
            self._folder.cleanup()
            print(log[-8000:], file=sys.stderr, end="")
            assert "panicked" not in log

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
