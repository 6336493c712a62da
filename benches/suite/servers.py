"""The two ext_authz servers, and load on them."""

import json
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from http.client import HTTPConnection
from pathlib import Path
from statistics import median

from . import processes, tools
from .bench import Bench
from .processes import BenchError, Process

IDLE = "do-nothing server"


@dataclass
class Server:
    process: Process
    port: int


@dataclass
class Iamgate(Server):
    admin_port: int
    seconds_to_ready: float

    def metric(self, name: str) -> float:
        """The sum over all its labels."""
        lines = [line.split() for line in get(self.admin_port, "/metrics")[1].splitlines() if line]
        values = [float(words[-1]) for words in lines if words[0].partition("{")[0] == name]
        if not values:
            raise BenchError(f"/metrics has no {name}")
        return sum(values)


@dataclass
class Sample:
    checks: float
    seconds: float
    cpu_seconds: float
    p99: float = 0
    failed: int = 0

    @property
    def rate(self) -> float:
        return self.checks / self.seconds


def paired_ratio(
    own: Sequence[Sample],
    baseline: Sequence[Sample],
    measure: Callable[[Sample], float] = lambda sample: sample.rate,
) -> float:
    """The median of each round's ratio: the machine's speed drifts less within a round than between rounds."""
    return median(measure(a) / measure(b) for a, b in zip(own, baseline, strict=True))


@dataclass
class Speed:
    """The medians of several samples."""

    rate: float
    microseconds: float

    @classmethod
    def of(cls, samples: Sequence[Sample]) -> "Speed":
        rate = median(sample.rate for sample in samples)
        return cls(rate, median(1e6 * sample.cpu_seconds / sample.checks for sample in samples))


@contextmanager
def idle(cores: set[int], *flags: str) -> Iterator[Server]:
    [port] = processes.free_ports(1)
    with processes.start([tools.WIRE, "idle", f"127.0.0.1:{port}", *flags], cores) as process:
        process.wait_until(lambda: processes.accepts(port))
        yield Server(process, port)


@contextmanager
def iamgate(
    policy: Path | str, cores: set[int], *flags: str | Path, env: Mapping[str, str] | None = None
) -> Iterator[Iamgate]:
    port, admin = processes.free_ports(2)
    listeners = ["--listen", f"127.0.0.1:{port}", "--admin", f"127.0.0.1:{admin}"]
    began = time.monotonic()
    with processes.start(
        [tools.IAMGATE, "serve", "--policy", policy, "--threads", "1", *listeners, *flags],
        cores,
        env,
    ) as it:
        it.wait_until(lambda: get(admin, "/readyz")[0] == 200)
        yield Iamgate(it, port, admin, time.monotonic() - began)


@contextmanager
def loading(
    bench: Bench, server: Server, cases: Path, seconds: float, rate: float | None = None
) -> Iterator[Callable[[], Sample]]:
    """Enters once every case got its verdict and the load has begun. Yields a function that waits for its end."""
    pace = ["--rate", str(rate)] if rate else []
    with processes.start(
        [tools.WIRE, "load", str(server.port), cases, str(seconds), *pace], bench.client_core
    ) as load:
        load.read_line()
        cpu_before = server.process.cpu_seconds()

        def finish() -> Sample:
            summary = json.loads(load.read_line())
            return Sample(cpu_seconds=server.process.cpu_seconds() - cpu_before, **summary)

        yield finish


def drive(
    bench: Bench, server: Server, cases: Path, seconds: float, rate: float | None = None
) -> Sample:
    with loading(bench, server, cases, seconds, rate) as finish:
        sample = finish()
    if sample.failed:
        raise BenchError(
            f"{sample.failed} of {sample.checks} verdicts were wrong under load, for {cases.name}"
        )
    return sample


def get(port: int, path: str, headers: dict[str, str] | None = None) -> tuple[int, str]:
    with closing(HTTPConnection("127.0.0.1", port, timeout=30)) as connection:
        connection.request("GET", path, headers=headers or {})
        response = connection.getresponse()
        return response.status, response.read().decode()
