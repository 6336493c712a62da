"""Requests through a real Envoy: without authorization, with its RBAC filter, and with each ext_authz server."""

from contextlib import ExitStack
from functools import partial

from .. import gates, proxy, servers
from ..bench import Bench
from ..findings import Findings, Target, figure, table, times
from ..gates import Entrance, Gate
from ..policies import Hosts
from ..servers import IDLE, Speed, paired_ratio

OWN = "iamgate, 10,000 bindings"


def run(bench: Bench) -> Findings:
    with ExitStack() as stack:
        entrances = stack.enter_context(gates.opened(bench, start_gates(bench, stack)))

        # h2load is given a count, so that no request is cut off; a trial finds the count that fills the time.
        seconds = 0.3
        drives = {
            name: partial(entrance.drive, int(seconds * trial_rate(entrance)))
            for name, entrance in entrances.items()
        }
        at_full_load = bench.interleave(45, drives)
        speeds = {name: Speed.of(samples) for name, samples in at_full_load.items()}

        half = speeds[IDLE].rate / 2
        # Many short rounds, since one stall of the machine sets the p99 of the round that it falls in.
        paced = {name: partial(entrances[name].drive, int(half / 2), half) for name in (IDLE, OWN)}
        at_half_load = bench.interleave(31, paced)

    shares = {name: paired_ratio(own, at_full_load[IDLE]) for name, own in at_full_load.items()}
    tail = paired_ratio(at_half_load[OWN], at_half_load[IDLE], lambda sample: sample.p99)
    rows = [[name, figure(speed.rate), times(shares[name])] for name, speed in speeds.items()]
    rates = table(["Authorization", "Requests a second", "Against do-nothing"], rows)
    cost = (
        f"Here a check takes {figure(speeds[OWN].microseconds)} µs of iamgate's CPU. "
        f"At half load, the p99 is {times(tail)} the do-nothing server's."
    )
    against = "through Envoy against the do-nothing server"
    targets = [
        Target(
            f"Requests a second {against}", "at least 0.9x", times(shares[OWN]), shares[OWN] >= 0.9
        ),
        Target(f"p99 at half load {against}", "at most 1.1x", times(tail), tail <= 1.1),
    ]
    return Findings({"envoy": f"{rates}\n\n{cost}"}, targets)


def start_gates(bench: Bench, stack: ExitStack) -> dict[str, Gate]:
    small, large = Hosts(100), Hosts(10_000)
    compared = {"none": Gate([])}
    for workload in small, large:
        name = f"RBAC filter, {workload.size:,} policies"
        compared[name] = Gate([proxy.rbac_filter(workload)], workload)
    compared[IDLE] = Gate.asking(stack.enter_context(servers.idle(bench.spare_core)))
    server = stack.enter_context(servers.iamgate(bench.policy(large), bench.spare_core))
    return compared | {OWN: Gate.asking(server, large)}


def trial_rate(entrance: Entrance) -> float:
    rough = Speed.of([entrance.drive(proxy.CONNECTIONS)]).rate
    return Speed.of([entrance.drive(int(rough / 2))]).rate
