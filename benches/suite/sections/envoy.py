"""Requests through a real Envoy: without authorization, with its RBAC filter, and with each ext_authz server."""

import math
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from statistics import median
from urllib.parse import urlsplit

from .. import proxy, servers
from ..bench import Bench
from ..findings import Findings, Target, duration, figure, table, times
from ..policies import Hosts, team
from ..processes import BenchError
from ..proxy import Visit
from ..servers import Sample, Server, Speed

BASELINE = "ext_authz to the do-nothing server"
SAME_ANSWER = "the same, sending iamgate's headers and metadata"
OWN = {size: f"ext_authz to iamgate, {size:,} bindings" for size in (100, 10_000)}


@dataclass
class Setup:
    envoy: Server
    workload: Hosts
    authorizer: Server | None = None
    denies: bool = True


def run(bench: Bench) -> Findings:
    with ExitStack() as stack:
        setups = start_all(bench, stack)
        for name, setup in setups.items():
            check_verdicts(bench, name, setup)

        # h2load is given a count, so that no request is cut off; a trial finds the count that fills the time.
        seconds = bench.seconds(2)
        counts = {name: int(seconds * trial_rate(bench, setup)) for name, setup in setups.items()}
        drives = {
            name: partial(drive, bench, setup, counts[name]) for name, setup in setups.items()
        }
        speeds = {name: Speed.of(samples) for name, samples in bench.interleave(7, drives).items()}

        half = speeds[BASELINE].rate / 2
        paced = {
            name: partial(drive, bench, setups[name], int(half * seconds), half)
            for name in [BASELINE, SAME_ANSWER, *OWN.values()]
        }
        p99 = {
            name: median(sample.p99 for sample in samples)
            for name, samples in bench.interleave(15, paced).items()
        }

    rows = [
        [
            name,
            figure(speed.rate),
            *(
                [f"{figure(speed.microseconds)} µs", duration(p99[name])]
                if name in p99
                else ["", ""]
            ),
        ]
        for name, speed in speeds.items()
    ]
    header = [
        "Authorization",
        "Requests a second",
        "Server CPU a check",
        f"p99 at {figure(half)} a second",
    ]
    rates = [speeds[name].rate / speeds[BASELINE].rate for name in OWN.values()]
    tails = [p99[name] / p99[BASELINE] for name in OWN.values()]
    against = "through Envoy against the do-nothing server, 100 and 10,000 bindings"
    targets = [
        Target(
            f"Requests a second {against}",
            "at least 0.9x",
            ", ".join(map(times, rates)),
            min(rates) >= 0.9,
        ),
        Target(
            f"p99 at half load {against}",
            "at most 1.1x",
            ", ".join(map(times, tails)),
            max(tails) <= 1.1,
        ),
    ]
    return Findings({"envoy": table(header, rows), "sizing": sizing(speeds[OWN[10_000]])}, targets)


def start_all(bench: Bench, stack: ExitStack) -> dict[str, Setup]:
    enter = stack.enter_context
    ext_authz = [proxy.ext_authz_filter()]
    setups = {"none": Setup(enter(proxy.envoy(bench, [])), Hosts(100), denies=False)}
    for workload in map(Hosts, OWN):
        envoy = enter(proxy.envoy(bench, [proxy.rbac_filter(workload)]))
        setups[f"RBAC filter, {workload.size:,} policies"] = Setup(envoy, workload)
    for name, flags in ((BASELINE, []), (SAME_ANSWER, ["--with-identity"])):
        idle = enter(servers.idle(bench.spare_core, *flags))
        envoy = enter(proxy.envoy(bench, ext_authz, idle))
        setups[name] = Setup(envoy, Hosts(100), idle, denies=False)
    for size, name in OWN.items():
        server = enter(servers.iamgate(bench.policy(Hosts(size)), bench.spare_core))
        setups[name] = Setup(enter(proxy.envoy(bench, ext_authz, server)), Hosts(size), server)
    return setups


def visit(bench: Bench, workload: Hosts, allowed: bool) -> Visit:
    [(caller, case)] = workload.cases(allowed, 1).items()
    url = urlsplit(case.request["url"])
    headers = {
        "host": url.netloc,
        "authorization": f"Bearer {bench.tokens[caller]}",
        proxy.GROUP_HEADER: team(caller),
    }
    return Visit(f"{url.path}?{url.query}", headers)


def check_verdicts(bench: Bench, name: str, setup: Setup) -> None:
    statuses = [
        servers.get(setup.envoy.port, *visit(bench, setup.workload, allowed))[0]
        for allowed in (True, False)
    ]
    expected = [200, 403 if setup.denies else 200]
    if statuses != expected:
        raise BenchError(f"{name}: Envoy answered {statuses}, not {expected}")


def trial_rate(bench: Bench, setup: Setup) -> float:
    rough = Speed.of([drive(bench, setup, proxy.CONNECTIONS)]).rate
    return Speed.of([drive(bench, setup, int(rough / 2))]).rate


def drive(bench: Bench, setup: Setup, requests: int, rate: float = 0) -> Sample:
    allowed = visit(bench, setup.workload, allowed=True)
    return proxy.drive(bench, setup.envoy, setup.authorizer or setup.envoy, allowed, requests, rate)


def sizing(speed: Speed) -> str:
    rows = [
        ["iamgate's CPU a check behind Envoy, 10,000 bindings", f"{figure(speed.microseconds)} µs"],
        ["iamgate cores, half busy", str(math.ceil(2 * speed.microseconds))],
        ["Replicas of two cores, with one spare", str(math.ceil(speed.microseconds) + 1)],
        ["Envoy workers that send that many checks, fully busy", str(math.ceil(1e6 / speed.rate))],
    ]
    return table(["For a million checks a second", ""], rows)
