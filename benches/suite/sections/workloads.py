"""gRPC checks for every workload, size, verdict and number of tokens."""

from functools import partial

from .. import servers
from ..bench import MANY, Bench
from ..findings import Findings, figure, table, times
from ..policies import WORKLOADS, Workload
from ..servers import IDLE, Server, Speed, paired_ratio

TRAFFIC = {
    "Allowed, 1 token": (True, 1),
    "Allowed, 10,000 tokens": (True, MANY),
    "Denied, 1 token": (False, 1),
    "Denied, 10,000 tokens": (False, MANY),
}


def run(bench: Bench) -> Findings:
    with servers.idle(bench.server_core) as idle:
        rows = [measure(bench, kind(size), idle) for kind in WORKLOADS for size in bench.sizes]
    header = ["Workload", "N", "Do-nothing", *TRAFFIC, "Slowest against do-nothing"]
    return Findings(printed=table(header, rows))


def measure(bench: Bench, workload: Workload, idle: Server) -> list[str]:
    drive = partial(servers.drive, bench, seconds=bench.seconds(0.4))
    with servers.iamgate(bench.policy(workload), bench.server_core) as server:
        drives = {IDLE: partial(drive, idle, bench.checks(workload))}
        drives |= {
            name: partial(drive, server, bench.checks(workload, *kind))
            for name, kind in TRAFFIC.items()
        }
        rounds = bench.interleave(5, drives)
    speeds = {name: Speed.of(samples) for name, samples in rounds.items()}
    cells = [f"{figure(speed.rate)} ({figure(speed.microseconds)} µs)" for speed in speeds.values()]
    slowest = min(paired_ratio(rounds[name], rounds[IDLE]) for name in TRAFFIC)
    return [workload.label, f"{workload.size:,}", *cells, times(slowest)]
