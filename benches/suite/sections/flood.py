"""A flood of forged tokens, each one new, at a server that has 10,000 good ones cached."""

from .. import servers
from ..bench import MANY, Bench
from ..findings import Findings, Target, figure, megabytes, table, times
from ..policies import Case, Hosts
from ..servers import Speed

VERIFICATIONS = "iamgate_token_verifications_total"
# The load generator writes a new number here in every check.
SERIAL = "#" * 16


def run(bench: Bench) -> Findings:
    workload = Hosts(100)
    good = bench.checks(workload, callers=MANY)
    [(caller, case)] = workload.cases(allowed=True, callers=1).items()
    token = bench.tokens[caller]
    # Inside the signature, so that only the RSA check can tell.
    forgery = token[:-100] + SERIAL + token[-100 + len(SERIAL) :]
    forged = bench.write_cases(
        "forged.checks", [Case("no_binding", case.request | {"token": forgery})]
    )

    with servers.iamgate(bench.policy(workload), bench.server_core) as server:
        before = Speed.of([servers.drive(bench, server, good, bench.seconds(1))])
        memory_before = server.process.megabytes()
        flood = servers.drive(bench, server, forged, bench.seconds(6))
        memory_flooded = server.process.megabytes()
        verified = server.metric(VERIFICATIONS)
        after = Speed.of([servers.drive(bench, server, good, bench.seconds(1))])
        evicted = server.metric(VERIFICATIONS) - verified
        memory_after = server.process.megabytes()

    phases = [
        ("10,000 good tokens", before, memory_before),
        (f"{figure(flood.checks)} forged tokens", Speed.of([flood]), memory_flooded),
        ("the good tokens again", after, memory_after),
    ]
    rows = [
        [name, figure(at.rate), f"{figure(at.microseconds)} µs", megabytes(memory)]
        for name, at, memory in phases
    ]
    growth = memory_flooded / memory_before
    target = Target(
        "A flood of forged tokens: good tokens evicted, memory",
        "none, flat (1.1x)",
        f"{evicted:.0f}, {times(growth)}",
        evicted == 0 and growth <= 1.1,
    )
    summary = (
        f"A new or forged token needs a signature check, which makes a check "
        f"{times(Speed.of([flood]).microseconds / before.microseconds)} as costly. "
        f"{figure(flood.checks)} forged tokens evicted {evicted:,.0f} of 10,000 cached ones."
    )
    header = ["Phase", "Checks a second", "CPU a check", "Memory after"]
    return Findings({"flood": summary}, [target], table(header, rows))
