"""What a session cookie costs beside a bearer, when the server has seen both before."""

import json
from functools import partial
from pathlib import Path

from .. import provider, proxy, servers
from ..bench import Bench
from ..findings import Findings, Target, figure, table, times
from ..policies import AUDIENCE, Case, Hosts, allow_policy
from ..servers import Speed, paired_ratio

BEARER = "cached bearer"
SESSION = "session seen before"
MAX_RATIO = 1.2


def run(bench: Bench) -> Findings:
    workload = Hosts(100)
    [(caller, (reason, request))] = workload.cases(True, 1).items()
    with (
        provider.running(bench) as issuer,
        servers.iamgate(_policy(bench, workload, issuer.url), bench.server_core) as server,
    ):
        with proxy.envoy(bench, [[proxy.ext_authz_filter(server)]], [server]) as [envoy]:
            token, cookie = issuer.sign_in(envoy.port, request["url"], caller)
        drives = {}
        for name, credential in {BEARER: {"token": token}, SESSION: {"cookie": cookie}}.items():
            cases = bench.write_cases(f"{name}.checks", [Case(reason, request | credential)])
            drives[name] = partial(servers.drive, bench, server, cases, bench.seconds(0.5))
        rounds = bench.interleave(21, drives)

    ratios = {
        name: paired_ratio(samples, rounds[BEARER], lambda it: it.cpu_seconds / it.checks)
        for name, samples in rounds.items()
    }
    rows = []
    for name, samples in rounds.items():
        speed = Speed.of(samples)
        cpu = f"{figure(speed.microseconds)} µs"
        rows.append([name, figure(speed.rate), cpu, times(ratios[name])])
    header = ["Credential", "Checks a second", "CPU a check", "CPU against a bearer"]
    measure, ratio = "CPU a check with a session, against a cached bearer", ratios[SESSION]
    target = Target(measure, f"at most {MAX_RATIO}x", times(ratio), ratio <= MAX_RATIO)
    return Findings(targets=[target], printed=table(header, rows))


def _policy(bench: Bench, workload: Hosts, issuer: str) -> Path:
    identity = {
        "issuers": [{"issuer": issuer, "audiences": [AUDIENCE], "emailDomains": ["example.com"]}],
        "signIn": {"issuer": issuer, "clientId": AUDIENCE},
    }
    resource = workload.resource | {"allowPolicy": "policy.json"}
    settings = {"version": 1, "identity": identity, "resources": [resource]}
    folder = bench.scratch / "sessions"
    folder.mkdir(exist_ok=True)
    (folder / "iamgate.yaml").write_text(json.dumps(settings))
    (folder / "policy.json").write_text(allow_policy(workload.bindings()))
    return folder
