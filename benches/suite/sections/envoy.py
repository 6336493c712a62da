"""Requests through a real Envoy: without authorization, with its RBAC filter, and with each ext_authz server."""

import math
from contextlib import ExitStack
from functools import partial
from statistics import median

from .. import gates, proxy, servers
from ..bench import Bench
from ..findings import Findings, Target, duration, figure, table, times
from ..gates import Entrance, Gate
from ..policies import Hosts
from ..servers import Speed, paired_ratio

BASELINE = "ext_authz to the do-nothing server"
CONTROL = "a second do-nothing server, to show the noise"
SAME_ANSWER = "a do-nothing server with iamgate's headers and metadata"
IDLE_FLAGS = {BASELINE: [], CONTROL: [], SAME_ANSWER: ["--headers", "--metadata"]}
OWN = {size: f"ext_authz to iamgate, {size:,} bindings" for size in (100, 10_000)}


def run(bench: Bench) -> Findings:
    with ExitStack() as stack:
        entrances = stack.enter_context(gates.opened(bench, start_gates(bench, stack)))

        # h2load is given a count, so that no request is cut off; a trial finds the count that fills the time.
        seconds = 0.4
        drives = {
            name: partial(entrance.drive, int(seconds * trial_rate(entrance)))
            for name, entrance in entrances.items()
        }
        at_full_load = bench.interleave(41, drives)
        speeds = {name: Speed.of(samples) for name, samples in at_full_load.items()}

        half = speeds[BASELINE].rate / 2
        # Many short rounds, since one stall of the machine sets the p99 of the round that it falls in.
        paced = {
            name: partial(entrance.drive, int(half / 2), half)
            for name, entrance in entrances.items()
            if entrance.gate.authorizer
        }
        at_half_load = bench.interleave(91, paced)

    p99 = {name: median(sample.p99 for sample in samples) for name, samples in at_half_load.items()}
    shares = {name: paired_ratio(own, at_full_load[BASELINE]) for name, own in at_full_load.items()}
    tails = {
        name: paired_ratio(own, at_half_load[BASELINE], lambda sample: sample.p99)
        for name, own in at_half_load.items()
    }
    rows = [
        [
            name,
            figure(speed.rate),
            times(shares[name]),
            *(
                [duration(p99[name]), times(tails[name]), f"{figure(speed.microseconds)} µs"]
                if name in p99
                else ["", "", ""]
            ),
        ]
        for name, speed in speeds.items()
    ]
    header = [
        "Authorization",
        "Requests a second",
        "Against do-nothing",
        f"p99 at {figure(half)} a second",
        "Against do-nothing",
        "Server CPU a check",
    ]
    own_shares = [shares[name] for name in OWN.values()]
    own_tails = [tails[name] for name in OWN.values()]
    against = "through Envoy against the do-nothing server, 100 and 10,000 bindings"
    targets = [
        Target(
            f"Requests a second {against}",
            "at least 0.9x",
            ", ".join(map(times, own_shares)),
            min(own_shares) >= 0.9,
        ),
        Target(
            f"p99 at half load {against}",
            "at most 1.1x",
            ", ".join(map(times, own_tails)),
            max(own_tails) <= 1.1,
        ),
    ]
    return Findings({"envoy": table(header, rows), "sizing": sizing(speeds[OWN[10_000]])}, targets)


def start_gates(bench: Bench, stack: ExitStack) -> dict[str, Gate]:
    enter = stack.enter_context
    compared = {"none": Gate([])}
    for workload in map(Hosts, OWN):
        name = f"RBAC filter, {workload.size:,} policies"
        compared[name] = Gate([proxy.rbac_filter(workload)], workload)
    for name, flags in IDLE_FLAGS.items():
        compared[name] = Gate.asking(enter(servers.idle(bench.spare_core, *flags)))
    for size, name in OWN.items():
        server = enter(servers.iamgate(bench.policy(Hosts(size)), bench.spare_core))
        compared[name] = Gate.asking(server, Hosts(size))
    return compared


def trial_rate(entrance: Entrance) -> float:
    rough = Speed.of([entrance.drive(proxy.CONNECTIONS)]).rate
    return Speed.of([entrance.drive(int(rough / 2))]).rate


def sizing(speed: Speed) -> str:
    rows = [
        ["iamgate's CPU a check behind Envoy, 10,000 bindings", f"{figure(speed.microseconds)} µs"],
        ["iamgate cores, half busy", str(math.ceil(2 * speed.microseconds))],
        ["Replicas of two cores, with one spare", str(math.ceil(speed.microseconds) + 1)],
        ["Envoy workers that send that many checks, fully busy", str(math.ceil(1e6 / speed.rate))],
    ]
    return table(["For a million checks a second", ""], rows)
