"""What the decision log and the signed assertion cost."""

import os
from contextlib import ExitStack
from functools import partial

from .. import processes, servers
from ..bench import MANY, Bench
from ..findings import Findings, Target, figure, table, times
from ..policies import Hosts
from ..processes import BenchError, Command
from ..servers import Iamgate, Sample, Speed, paired_ratio

CALLERS = {1: "1 token", MANY: "10,000 tokens"}
DEFAULTS = "defaults"
LOG = "`--decision-log` to a file"
ASSERTION = "`--assertion-key`"


def run(bench: Bench) -> Findings:
    workload = Hosts(100)
    log, key = bench.scratch / "decisions.jsonl", bench.scratch / "assertion.pem"
    curve = ["-algorithm", "EC", "-pkeyopt", "ec_paramgen_curve:P-256"]
    processes.output(["openssl", "genpkey", *curve, "-out", key], bench.client_core)
    flags: dict[str, Command] = {
        DEFAULTS: [],
        LOG: ["--decision-log", log],
        ASSERTION: ["--assertion-key", key],
    }
    cases = {callers: bench.checks(workload, callers=callers) for callers in CALLERS}

    with ExitStack() as stack:
        running = {
            name: stack.enter_context(
                servers.iamgate(bench.policy(workload), bench.server_core, *own)
            )
            for name, own in flags.items()
        }

        def drive(server: Iamgate, callers: int) -> Sample:
            sample = servers.drive(bench, server, cases[callers], bench.seconds(0.3))
            if server is running[LOG]:
                if log.stat().st_size == 0:
                    raise BenchError("the decision log is empty")
                # Or the kernel would write it out during the next contender's turn.
                os.truncate(log, 0)
            return sample

        drives = {
            (name, callers): partial(drive, it, callers)
            for callers in CALLERS
            for name, it in running.items()
        }
        rounds = bench.interleave(21, drives)
        lost = running[LOG].metric("iamgate_decision_log_lost_total") / running[LOG].metric(
            "iamgate_decisions_total"
        )

    ratios = {key: paired_ratio(own, rounds[DEFAULTS, key[1]]) for key, own in rounds.items()}
    rows = []
    for (name, callers), samples in rounds.items():
        speed, ratio = Speed.of(samples), times(ratios[name, callers])
        rows.append(
            [name, CALLERS[callers], figure(speed.rate), ratio, f"{figure(speed.microseconds)} µs"]
        )
    header = ["Server", "Traffic", "Checks a second", "Against defaults", "CPU a check"]
    logging, signing = (min(ratios[name, it] for it in CALLERS) for name in (LOG, ASSERTION))
    summary = (
        f"With {LOG}, throughput is {times(logging)} of the default and {lost:.1%} of lines are lost. "
        f"With {ASSERTION} it is {times(signing)}."
    )
    target = Target(
        "Checks a second with the decision log", "at least 0.85x", times(logging), logging >= 0.85
    )
    return Findings({"features": summary}, [target], table(header, rows, text_columns=2))
