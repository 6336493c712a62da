"""One decision in process: against other engines, and as the policy grows."""

import json
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from statistics import median

from .. import plot, processes, tools
from ..bench import MANY, Bench
from ..findings import Findings, Target, duration, table, times
from ..policies import WORKLOADS, Hosts, Workload
from ..processes import Command

# Whether the requests are allowed, and how many callers make them.
Traffic = tuple[bool, int]

ALLOWED: Traffic = (True, 1)
DENIED: Traffic = (False, 1)
TRAFFIC = {
    ALLOWED: "1 allowed",
    DENIED: "1 denied",
    (True, MANY): "10,000 allowed",
    (False, MANY): "10,000 denied",
}
RIVALS = {"regorus": "regorus", "cedar-policy": "cedar", "cel scan": "cel"}
RIVAL_SIZES = (100, 10_000)


def run(bench: Bench) -> Findings:
    small, large = (compare(bench, Hosts(size)) for size in RIVAL_SIZES)
    leads = {name: small[name, ALLOWED] / small["iamgate", ALLOWED] for name in RIVALS}
    rival_rows = [
        [
            name,
            *(
                duration(at[name, traffic])
                for at in (small, large)
                for traffic in (ALLOWED, DENIED)
            ),
        ]
        for name in ["iamgate", *RIVALS]
    ]

    scaling = {kind.label: scale(bench, kind) for kind in WORKLOADS}
    growth = {
        (label, traffic): seconds[10_000, traffic] / seconds[100, traffic]
        for label, seconds in scaling.items()
        for traffic in TRAFFIC
    }
    scaling_rows = [
        [
            label,
            TRAFFIC[traffic],
            *(duration(scaling[label][size, traffic]) for size in bench.sizes),
            times(ratio),
        ]
        for (label, traffic), ratio in growth.items()
    ]

    targets = [
        Target(
            f"One decision against {name}, 100 bindings",
            f"at least {goal}x as fast",
            times(leads[name]),
            leads[name] >= goal,
        )
        for name, goal in (("cedar-policy", 100), ("regorus", 100), ("cel scan", 10))
    ]
    for callers, requests in ((1, "one request repeated"), (MANY, "10,000 different requests")):
        worst = max(ratio for (_, traffic), ratio in growth.items() if traffic[1] == callers)
        measure = f"One decision at 10,000 bindings against 100, worst workload, {requests}"
        targets.append(Target(measure, "at most 2x", times(worst), worst <= 2))

    rival_header = [
        "Engine",
        *(f"{size:,}, {verdict}" for size in RIVAL_SIZES for verdict in ("allowed", "denied")),
    ]
    scaling_header = [
        "Workload",
        "Requests",
        *(f"{size:,}" for size in bench.sizes),
        "10,000 against 100",
    ]
    drawing = plot.draw(
        {
            name: dict(zip(RIVAL_SIZES, (small[name, ALLOWED], large[name, ALLOWED]), strict=True))
            for name in RIVALS
        },
        {
            f"iamgate, {label}": {size: at[size, ALLOWED] for size in bench.sizes}
            for label, at in scaling.items()
        },
    )
    blocks = {
        "rivals": table(rival_header, rival_rows),
        "scaling": table(scaling_header, scaling_rows, text_columns=2),
    }
    return Findings(blocks, targets, drawing)


def compare(bench: Bench, workload: Hosts) -> dict[tuple[str, Traffic], float]:
    grants = bench.scratch / "grants.json"
    grants.write_text(json.dumps([workload.grant(entry) for entry in range(workload.size)]))
    commands: dict[str, Command] = {"iamgate": [tools.DECIDE, bench.policy(workload)]}
    commands |= {name: [tools.RIVALS, argument, grants] for name, argument in RIVALS.items()}
    with ExitStack() as stack:
        timers = {
            (name, traffic): timer
            for name, command in commands.items()
            for traffic, timer in stopwatch(
                bench, stack, command, workload, [ALLOWED, DENIED]
            ).items()
        }
        return {key: median(samples) for key, samples in bench.interleave(21, timers).items()}


def scale(bench: Bench, kind: type[Workload]) -> dict[tuple[int, Traffic], float]:
    with ExitStack() as stack:
        by_size = {
            size: stopwatch(
                bench, stack, [tools.DECIDE, bench.policy(kind(size))], kind(size), list(TRAFFIC)
            )
            for size in bench.sizes
        }
        timers = {
            (size, traffic): by_size[size][traffic] for traffic in TRAFFIC for size in bench.sizes
        }
        return {key: median(samples) for key, samples in bench.interleave(21, timers).items()}


def stopwatch(
    bench: Bench, stack: ExitStack, command: Command, workload: Workload, kinds: list[Traffic]
) -> dict[Traffic, Callable[[], float]]:
    """Starts an engine, which checks its verdicts. Each function returned times it and gives seconds a decision."""
    files = [bench.requests(workload, *traffic) for traffic in kinds]
    process = stack.enter_context(processes.start([*command, *files], bench.server_core))
    process.read_line()

    def seconds_each(index: int) -> float:
        return float(process.ask(f"{index} 0.05")) / 1e9

    return {traffic: partial(seconds_each, index) for index, traffic in enumerate(kinds)}
