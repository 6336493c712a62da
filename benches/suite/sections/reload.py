"""Steady load while a policy of 10,000 bindings is replaced every second."""

import json
import time
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from statistics import median

from .. import servers
from ..bench import Bench
from ..findings import Findings, Target, duration, figure, megabytes, table, times
from ..policies import Hosts
from ..processes import BenchError
from ..servers import Iamgate, Sample, Speed

WORKLOAD = Hosts(10_000)


@dataclass
class Reloader:
    server: Iamgate
    policy: Path
    edits: int = 0
    versions: set[str] = field(default_factory=set)
    resident: list[float] = field(default_factory=list)

    def edit(self) -> None:
        """Moves the first binding, which the load does not use, to a host that it never had."""
        self.edits += 1
        head, _, tail = self.policy.read_bytes().partition(b"request.host == '")
        draft = self.policy.with_name(".draft")
        draft.write_bytes(
            b"%srequest.host == 'v%d%s" % (head, self.edits, tail[tail.index(b".") :])
        )
        draft.replace(self.policy)

    def observe(self) -> None:
        status = json.loads(servers.get(self.server.admin_port, "/status")[1])
        if status["lastError"]:
            raise BenchError(f"a reload failed: {status['lastError']}")
        self.versions.add(status["version"])
        self.resident.append(self.server.process.megabytes())


def run(bench: Bench) -> Findings:
    rows, targets = [], []
    for cores in (bench.server_core | bench.spare_core, bench.server_core):
        name = "two cores" if len(cores) == 2 else "one core"
        policy = bench.policy(WORKLOAD, copy=f"reload{len(cores)}")
        with servers.iamgate(policy, cores) as server:
            reloader = Reloader(server, policy / "policy.json")
            reloader.observe()
            runs = {edits: partial(measure, bench, reloader, edits) for edits in (False, True)}
            samples = bench.interleave(5, runs)

        if (reloads := len(reloader.versions) - 1) == 0:
            raise BenchError("the server never reloaded")
        steady, reloading = (
            median(sample.p99 for sample in samples[edits]) for edits in (False, True)
        )
        failed = sum(sample.failed for edits in samples for sample in samples[edits])
        resident = reloader.resident[1:]
        early, late = median(resident[: len(resident) // 2]), median(resident[len(resident) // 2 :])
        memory = f"{megabytes(early)}, {megabytes(late)}"
        rate = Speed.of(samples[True]).rate
        counts = [figure(rate), f"{reloads} of {reloader.edits}", str(failed)]
        rows.append([name, *counts, duration(steady), duration(reloading), memory])
        targets.append(
            Target(
                f"Reloading every second on {name}: failed checks, p99, memory",
                "none, at most 2x, flat (1.1x)",
                f"{failed}, {times(reloading / steady)}, {times(late / early)}",
                failed == 0 and reloading <= 2 * steady and late <= 1.1 * early,
            )
        )
    header = [
        "Server on",
        "Checks a second",
        "Edits served",
        "Failed checks",
        "p99, steady",
        "p99, reloading",
    ]
    return Findings(
        targets=targets, printed=table([*header, "Memory, first and second half"], rows)
    )


def measure(bench: Bench, reloader: Reloader, edits: bool) -> Sample:
    # Found anew each time, or a slow spell of the machine would turn half load into overload.
    rate = servers.drive(bench, reloader.server, bench.checks(WORKLOAD), 1).rate / 2
    seconds = int(bench.seconds(8 if edits else 4))
    with servers.loading(bench, reloader.server, bench.checks(WORKLOAD), seconds, rate) as finish:
        began = time.monotonic()
        for second in range(1, seconds + 1) if edits else ():
            reloader.edit()
            time.sleep(max(0, began + second - time.monotonic()))
            reloader.observe()
        return finish()
