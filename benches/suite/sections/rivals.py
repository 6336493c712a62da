"""One decision in process, against other engines."""

import json
from contextlib import ExitStack
from statistics import median

from .. import stopwatch, tools
from ..bench import Bench
from ..findings import Findings, Target, duration, table, times
from ..policies import Hosts
from ..processes import Command
from ..stopwatch import Traffic

ALLOWED, DENIED = Traffic(True, 1), Traffic(False, 1)
RIVALS = {"regorus": "regorus", "cedar-policy": "cedar", "cel scan": "cel"}
SIZES = (100, 10_000)


def run(bench: Bench) -> Findings:
    seconds = {size: compare(bench, Hosts(size)) for size in SIZES}
    rows = [[f"{size:,}", *map(duration, at.values())] for size, at in seconds.items()]
    targets = []
    for name, goal in ("cedar-policy", 100), ("regorus", 100), ("cel scan", 10):
        lead = seconds[100][name] / seconds[100]["iamgate"]
        measure = f"One decision against {name}, 100 bindings"
        targets.append(Target(measure, f"at least {goal}x as fast", times(lead), lead >= goal))
    return Findings({"rivals": table(["Bindings", "iamgate", *RIVALS], rows)}, targets)


def compare(bench: Bench, workload: Hosts) -> dict[str, float]:
    """Each engine's seconds for an allowed request. A denied one is only checked."""
    grants = bench.scratch / "grants.json"
    grants.write_text(json.dumps([workload.grant(entry) for entry in range(workload.size)]))
    commands: dict[str, Command] = {"iamgate": [tools.DECIDE, bench.policy(workload)]}
    commands |= {name: [tools.RIVALS, argument, grants] for name, argument in RIVALS.items()}
    with ExitStack() as stack:
        timers = {
            name: stopwatch.start(bench, stack, command, workload, [ALLOWED, DENIED])[ALLOWED]
            for name, command in commands.items()
        }
        return {name: median(samples) for name, samples in bench.interleave(21, timers).items()}
