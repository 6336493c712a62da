"""Checks a second on one core, against a server that answers without looking."""

from contextlib import ExitStack
from functools import partial

from .. import servers
from ..bench import Bench
from ..findings import Findings, Target, figure, megabytes, table, times
from ..policies import Hosts
from ..servers import IDLE, Server, Speed, paired_ratio


def run(bench: Bench) -> Findings:
    with ExitStack() as stack:
        running: dict[str, Server] = {IDLE: stack.enter_context(servers.idle(bench.server_core))}
        cases = {IDLE: bench.checks(Hosts(100))}
        for workload in Hosts(100), Hosts(10_000):
            name = f"iamgate, {workload.size:,} bindings"
            running[name] = stack.enter_context(
                servers.iamgate(bench.policy(workload), bench.server_core)
            )
            cases[name] = bench.checks(workload)
        drives = {
            name: partial(servers.drive, bench, it, cases[name], bench.seconds(0.3))
            for name, it in running.items()
        }
        rounds = bench.interleave(63, drives)
        peaks = {name: server.process.peak_megabytes() for name, server in running.items()}

    speeds = {name: Speed.of(samples) for name, samples in rounds.items()}
    ratios = {name: paired_ratio(samples, rounds[IDLE]) for name, samples in rounds.items()}
    rows = [
        [
            name,
            figure(speed.rate),
            times(ratios[name]),
            f"{figure(speed.microseconds)} µs",
        ]
        for name, speed in speeds.items()
    ]
    own = [ratio for name, ratio in ratios.items() if name != IDLE]
    target = Target(
        "gRPC checks a second against the do-nothing server, 100 and 10,000 bindings",
        "at least 0.85x; aim 1.3x",
        ", ".join(map(times, own)),
        min(own) >= 0.85,
    )
    header = ["Server", "Checks a second", "Against do-nothing", "CPU a check"]
    memory = table(["Server", "Peak memory"], ([name, megabytes(it)] for name, it in peaks.items()))
    return Findings({"grpc": table(header, rows)}, [target], memory)
