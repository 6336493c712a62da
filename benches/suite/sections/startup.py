"""Time from starting the server to `/readyz`, and its memory by then."""

from functools import partial
from statistics import median
from typing import NamedTuple

from .. import servers
from ..bench import Bench
from ..findings import Findings, Target, duration, megabytes, table, times
from ..policies import Hierarchy, Hosts, MixedPatterns, Workload

# The quickest to read and the slowest.
KINDS: dict[str, type[Workload]] = {"hosts, in JSON": Hosts, "hierarchy, in YAML": Hierarchy}
PATTERNS = ("patterns", 1_000)


class Start(NamedTuple):
    seconds: float
    peak: float


def run(bench: Bench) -> Findings:
    launches = {
        (label, size): partial(launch, bench, kind(size))
        for label, kind in KINDS.items()
        for size in bench.sizes
    }
    launches[PATTERNS] = partial(launch, bench, MixedPatterns(PATTERNS[1]))
    starts = {
        key: Start(
            median(start.seconds for start in samples), median(start.peak for start in samples)
        )
        for key, samples in bench.interleave(5, launches).items()
    }
    labels = list(KINDS)
    cells = {
        key: f"{duration(start.seconds)}, {megabytes(start.peak)}" for key, start in starts.items()
    }
    rows = [[label, *(cells[label, size] for size in bench.sizes)] for label in labels]

    seconds = max(starts[label, 10_000].seconds for label in labels)
    peak = max(starts[label, 10_000].peak for label in labels)
    targets = [
        Target(
            "Time to ready at 10,000, worst workload",
            "about 0.3 s (0.33 s)",
            duration(seconds),
            seconds <= 0.33,
        ),
        Target(
            "Peak memory at 10,000, worst workload", "at most 60 MB", megabytes(peak), peak <= 60
        ),
        Target(
            "Time to ready and peak memory with 1,000 different patterns",
            "at most 1 s, 100 MB",
            cells[PATTERNS],
            starts[PATTERNS].seconds <= 1 and starts[PATTERNS].peak <= 100,
        ),
    ]
    if 100_000 in bench.sizes:
        slower = max(
            starts[label, 100_000].seconds / starts[label, 10_000].seconds for label in labels
        )
        larger = max(starts[label, 100_000].peak / starts[label, 10_000].peak for label in labels)
        measure = "Time to ready and peak memory at 100,000 against 10,000, worst workload"
        measured = f"{times(slower)}, {times(larger)}"
        targets.append(Target(measure, "linear (at most 12x)", measured, max(slower, larger) <= 12))
    sizes = table(["Workload", *(f"{size:,}" for size in bench.sizes)], rows)
    patterns = f"With 1,000 different patterns: {cells[PATTERNS]}."
    return Findings({"startup": f"{sizes}\n\n{patterns}"}, targets)


def launch(bench: Bench, workload: Workload) -> Start:
    with servers.iamgate(bench.policy(workload), bench.server_core) as server:
        for allowed in (True, False):
            servers.drive(bench, server, bench.checks(workload, allowed), seconds=0)
        return Start(server.seconds_to_ready, server.process.peak_megabytes())
