"""`iamgate diff` of an edit to one binding among 10,000."""

import json
import time
from functools import partial
from pathlib import Path
from statistics import median

from .. import processes, tools
from ..bench import Bench
from ..findings import Findings, Target, duration, table
from ..policies import Hierarchy, Hosts, Paths, Tunnels, Workload
from ..processes import BenchError

SIZE = 10_000
# The file, and a text in it with its replacement. Each edit takes access away in one place and gives it in another.
EDITS: dict[type[Workload], tuple[str, str, str]] = {
    Hosts: ("policy.json", "'/api/5000/'", "'/moved/'"),
    Paths: ("policy.json", "'/api/5000/'", "'/moved/'"),
    Hierarchy: ("iamgate.yaml", "group:team0@", "group:team1@"),
    Tunnels: ("policy.json", "'10.1.0.0/28'", "'10.200.0.0/28'"),
}


def run(bench: Bench) -> Findings:
    timers = {}
    for kind, (file, old_text, new_text) in EDITS.items():
        old, new = bench.policy(kind(SIZE)), bench.policy(kind(SIZE), copy="edited")
        (new / file).write_text((old / file).read_text().replace(old_text, new_text, 1))
        timers[kind.label] = partial(time_diff, bench, old, new)
    seconds = {label: median(samples) for label, samples in bench.interleave(3, timers).items()}
    worst = max(seconds.values())
    target = Target(
        "`diff` of one binding among 10,000, worst workload",
        "under 1 s",
        duration(worst),
        worst < 1,
    )
    rows = [[label, duration(taken)] for label, taken in seconds.items()]
    return Findings({"diff": table(["Workload", "Time"], rows)}, [target])


def time_diff(bench: Bench, old: Path, new: Path) -> float:
    cores = bench.server_core | bench.client_core
    began = time.monotonic()
    printed = processes.output([tools.IAMGATE, "diff", old, new, "--json"], cores, status=1)
    seconds = time.monotonic() - began

    report = json.loads(printed)
    changes = [change["change"] for change in report["changes"]]
    if not report["complete"] or set(changes) != {"gains", "loses"}:
        raise BenchError(
            f"{new.name}: expected a complete diff with a gain and a loss\n{printed[:2000]}"
        )
    requests = "".join(json.dumps(change["request"]) + "\n" for change in report["changes"])
    for policy, allowed_if in ((old, "loses"), (new, "gains")):
        answers = processes.output(
            [tools.IAMGATE, "check", "--policy", policy, "--requests", "-"], cores, requests
        )
        if [json.loads(line)["allowed"] for line in answers.splitlines()] != [
            it == allowed_if for it in changes
        ]:
            raise BenchError(f"{new.name}: `check` does not confirm the diff's requests")
    return seconds
