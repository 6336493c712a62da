"""Two streams of requests: one that must be allowed, and one that must be refused."""

import contextlib
import signal
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from harness.process import PATIENCE, Process
from harness.tokens import Key, token

USERS = 500
CONNECTIONS = 8
LONGEST_SECONDS = 290


@dataclass
class Tally:
    seconds: float = 0
    requests: int = 0
    wrong_allows: int = 0
    wrong_denials: int = 0
    failed: int = 0


class Load:
    def __init__(self, folder: Path, port: int, rest_milliseconds: int = 0) -> None:
        self._port, self._rest = port, rest_milliseconds
        self._files = folder / "allowed.txt", folder / "refused.txt"
        emails = [f"user{n}@example.com" for n in range(USERS)]
        allowed = [f"/pages/{n} {token(email)}" for n, email in enumerate(emails)]
        refused = [
            line
            for email in emails
            for line in (
                f"/admin {token(email)}",
                f"/pages/../admin {token(email)}",
                f"/pages/1 {token(email, exp=1)}",
                f"/pages/1 {token(email, Key())}",
            )
        ]
        for file, lines in zip(self._files, (allowed, refused), strict=True):
            file.write_text("\n".join(lines))

    @contextlib.contextmanager
    def running(self) -> Iterator[Tally]:
        """The tally is filled in when the block ends."""
        tally, started = Tally(), time.monotonic()
        with self._wrk(self._files[0]) as first, self._wrk(self._files[1]) as second:
            yield tally
            allowed, refused = _statuses(first), _statuses(second)
        assert allowed[200] > 0, "no load arrived"
        assert refused[401] > 0 < refused[403], "no load arrived"
        tally.seconds = time.monotonic() - started
        both = allowed + refused
        tally.requests = both.total()
        tally.wrong_allows = refused[200]
        tally.wrong_denials = allowed[401] + allowed[403]
        tally.failed = both.total() - both[200] - both[401] - both[403]

    def _wrk(self, requests: Path) -> Process:
        limits = ["-t1", f"-c{CONNECTIONS}", f"-d{LONGEST_SECONDS}s", "--timeout", "10s"]
        script, url = Path(__file__).with_name("tally.lua"), f"http://127.0.0.1:{self._port}"
        return Process(["wrk", *limits, "-s", script, url, "--", requests, self._rest])


def _statuses(wrk: Process) -> Counter[int]:
    """Stops wrk. Status 0 counts broken connections and time-outs."""
    assert wrk.process.poll() is None, "the load ended early"
    wrk.process.send_signal(signal.SIGINT)
    wrk.process.wait(PATIENCE)
    rows = [line.split() for line in wrk.stdout.splitlines() if line.startswith("tally")]
    return Counter({int(status): int(count) for _, status, count in rows})
