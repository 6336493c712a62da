"""How soon a write through one replica serves on all three, with the policy in Kubernetes."""

import json
import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from http.client import HTTPConnection
from itertools import cycle
from pathlib import Path
from statistics import median
from typing import Any

from .. import processes, servers, tools
from ..bench import MANY, Bench
from ..findings import Findings, Target, duration, table
from ..policies import WEB_ROLE, Json, Paths, allow_policy, email
from ..processes import BenchError
from ..servers import Iamgate
from ..streams import CHECK, Channel, entry, field

REPLICAS = 3
PARTS = 10
PROJECT = "projects/bench"
CALLER = f"user:{email(0)}"
POLL_SECONDS = 0.01


def resource(part: int) -> str:
    return f"{PROJECT}/iap_web/compute/services/part{part}"


def host(part: int) -> str:
    return f"part{part}.example.com"


@dataclass
class Replica:
    server: Iamgate
    api_port: int
    token: str

    def call(self, path: str, body: Json) -> Any:
        headers = {"authorization": f"Bearer {self.token}"}
        with closing(HTTPConnection("127.0.0.1", self.api_port, timeout=30)) as connection:
            connection.request("POST", f"/v1/{path}", json.dumps(body), headers)
            response = connection.getresponse()
            text = response.read().decode()
        if response.status != 200:
            raise BenchError(f"{path} answered {response.status}: {text}")
        return json.loads(text)

    def allows(self) -> bool:
        """Whether the caller may enter the first part."""
        credential = entry(3, "authorization", f"Bearer {self.token}")
        http = field(2, field(2, "GET"), credential, field(4, "/"), field(5, host(0)))
        with closing(Channel(self.server.port)) as channel:
            channel.call(CHECK, field(1, field(4, http)), is_last=True)
            # The status OK is an empty message.
            return channel.reply().startswith(field(1))


Write = Callable[[Replica, bool], None]
"""Lets the caller into the first part, or shuts them out."""


def run(bench: Bench) -> Findings:
    bindings = Paths(MANY).bindings()
    parts = [bindings[part::PARTS] for part in range(PARTS)]
    grants: list[str] = []

    def set_policy(replica: Replica, is_open: bool) -> None:
        added = [{"role": WEB_ROLE, "members": [CALLER]}] if is_open else []
        policy = {"version": 3, "bindings": parts[0] + added}
        replica.call(f"{resource(0)}:setIamPolicy", {"policy": policy})

    def grant_or_revoke(replica: Replica, is_open: bool) -> None:
        if is_open:
            grants.append(replica.call("grants", {"entitlement": "enter"})["id"])
        else:
            replica.call(f"grants/{grants.pop()}:revoke", {})

    writes = {"`setIamPolicy`": set_policy, "a grant or its revocation": grant_or_revoke}
    with running(bench, parts) as replicas:
        samples = {
            name: measure(replicas, write, bench.seconds(15)) for name, write in writes.items()
        }

    rows, p99s = [], []
    for name, pairs in samples.items():
        answers, delays = zip(*pairs, strict=True)
        p99s.append(sorted(delays)[math.ceil(0.99 * len(delays)) - 1])
        times = median(answers), median(delays), p99s[-1]
        rows.append([name, str(len(pairs)), *map(duration, times)])
    target = Target(
        "From a write's answer to three replicas in Kubernetes, p99: a policy, a grant",
        "under 1 s",
        ", ".join(map(duration, p99s)),
        max(p99s) < 1,
    )
    header = ["Write", "Writes", "To the answer", "From then to every replica", "The same, p99"]
    name, _, answer, delay, p99 = rows[0]
    summary = (
        f"In Kubernetes, with 10,000 bindings, {name} answers in {answer}. "
        f"Three replicas serve the change {delay} later (p99: {p99})."
    )
    return Findings({"propagation": summary}, [target], table(header, rows))


def measure(replicas: list[Replica], write: Write, seconds: float) -> list[tuple[float, float]]:
    """For each write, the time to its answer and from then until the last replica serves it."""
    samples = []
    writers, deadline = cycle(replicas), time.monotonic() + seconds
    while time.monotonic() < deadline:
        for is_open in (True, False):
            if any(replica.allows() == is_open for replica in replicas):
                raise BenchError("a verdict changed before the write")
            began = time.monotonic()
            write(next(writers), is_open)
            answered = time.monotonic()
            for replica in replicas:
                while replica.allows() != is_open:
                    if time.monotonic() > answered + processes.PATIENCE_SECONDS:
                        raise replica.server.process.failure("does not serve a write")
                    time.sleep(POLL_SECONDS)
            samples.append((answered - began, time.monotonic() - answered))
    return samples


@contextmanager
def running(bench: Bench, parts: list[list[Json]]) -> Iterator[list[Replica]]:
    cores = bench.server_core | bench.spare_core | bench.client_core
    folder = bench.scratch / "propagation"
    token = write_policy(bench, folder, parts)
    with ExitStack() as stack:
        location, kubeconfig = stack.enter_context(cluster(folder, cores))
        replicas = []
        for _ in range(REPLICAS):
            [port] = processes.free_ports(1)
            flags, env = ["--api", f"127.0.0.1:{port}"], {"KUBECONFIG": kubeconfig}
            server = stack.enter_context(servers.iamgate(location, cores, *flags, env=env))
            replicas.append(Replica(server, port, token))
        yield replicas


@contextmanager
def cluster(folder: Path, cores: set[int]) -> Iterator[list[str]]:
    """Yields the policy's location and the path of a kubeconfig."""
    command = [tools.TEST_PYTHON, tools.ROOT / "benches/hold_cluster.py", folder]
    with processes.start(command, cores, {"PYTHONPATH": str(tools.ROOT / "tests/e2e")}) as holder:
        try:
            yield holder.read_line().strip().split(maxsplit=1)
        finally:
            # Killing it would leave etcd and the API server running.
            holder.child.communicate()


def write_policy(bench: Bench, folder: Path, parts: list[list[Json]]) -> str:
    """Gives the token of the caller, who is an admin and may have a grant."""
    processes.output([tools.IAMGATE, "init", folder], bench.server_core)
    token = processes.output(
        [tools.IAMGATE, "token", "--policy", folder, "--email", email(0)], bench.server_core
    )
    for unused in (".gitignore", "allow.yaml", "dev-key.pem"):
        (folder / unused).unlink()
    admins = {"bindings": [{"role": "roles/iap.admin", "members": [CALLER]}]}
    resources: list[Json] = [{"name": PROJECT, "allowPolicy": admins}]
    for part, bindings in enumerate(parts):
        file = f"part{part}.json"
        (folder / file).write_text(allow_policy(bindings))
        resources.append({"name": resource(part), "hosts": [host(part)], "allowPolicy": file})
    entitlement = {
        "name": "enter",
        "resource": resource(0),
        "eligible": [CALLER],
        "roles": [{"role": WEB_ROLE}],
        "maxDuration": "1h",
    }
    settings = folder / "iamgate.yaml"
    identity = settings.read_text().partition("\nresources:")[0]
    settings.write_text(
        f"{identity}\nresources: {json.dumps(resources)}\nentitlements: {json.dumps([entitlement])}\n"
    )
    return token.strip()
