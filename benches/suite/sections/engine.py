"""One decision in process, as the policy grows."""

from contextlib import ExitStack
from statistics import median

from .. import stopwatch, tools
from ..bench import Bench
from ..findings import Findings, Target, duration, table, times
from ..policies import WORKLOADS, ClaimLists, Claims, Patterns, Workload
from ..stopwatch import Traffic

SIZES = (10, 100, 1_000, 10_000)
SHOWN_SIZES = (10, 1_000, 10_000)
KINDS: list[type[Workload]] = [*WORKLOADS, Claims, ClaimLists, Patterns]
REPEATED, VARIED = "repeated", "varied"


def run(bench: Bench) -> Findings:
    seconds = {kind: measure(bench, kind) for kind in KINDS}
    header = [
        "Workload",
        "Condition tests",
        *(f"{size:,}" for size in SHOWN_SIZES),
        "10,000, varied",
    ]
    rows = [
        [
            kind.label,
            kind.tests,
            *(duration(at[REPEATED, size]) for size in SHOWN_SIZES),
            duration(at[VARIED, 10_000]),
        ]
        for kind, at in seconds.items()
    ]
    targets = []
    for requests, few in (REPEATED, 10), (VARIED, 100):
        growth, label = max(
            (at[requests, size] / at[requests, few], kind.label)
            for kind, at in seconds.items()
            for size in (1_000, 10_000)
        )
        name = f"One decision at up to 10,000 bindings against {few}, {requests} requests"
        targets.append(Target(name, "at most 2x", f"{times(growth)} ({label})", growth <= 2))
    worst, label = max((max(at.values()), kind.label) for kind, at in seconds.items())
    targets.append(
        Target("The slowest decision", "under 10 µs", f"{duration(worst)} ({label})", worst < 10e-6)
    )
    return Findings({"scaling": table(header, rows, text_columns=2)}, targets)


def measure(bench: Bench, kind: type[Workload]) -> dict[tuple[str, int], float]:
    """Seconds for the slower verdict, by the kind of requests and the policy's size."""
    callers = {REPEATED: 1, VARIED: kind.varied_callers}
    kinds = [Traffic(allowed, count) for count in callers.values() for allowed in (True, False)]
    with ExitStack() as stack:
        engines = {
            size: stopwatch.start(
                bench, stack, [tools.DECIDE, bench.policy(kind(size))], kind(size), kinds
            )
            for size in SIZES
        }
        timers = {(traffic, size): engines[size][traffic] for traffic in kinds for size in SIZES}
        samples = bench.interleave(11, timers)
    return {
        (requests, size): max(
            median(samples[Traffic(allowed, count), size]) for allowed in (True, False)
        )
        for requests, count in callers.items()
        for size in SIZES
    }
