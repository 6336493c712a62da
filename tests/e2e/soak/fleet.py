"""Three replicas behind an Envoy that reaches them as examples/envoy/envoy.yaml says."""

import contextlib
import re
from pathlib import Path

import yaml

from harness.envoy import Envoy
from harness.process import PATIENCE, ROOT, until
from harness.server import Server
from harness.web import fetch

REPLICAS = 3


class Fleet(contextlib.ExitStack):
    def __init__(self, policy: Path) -> None:
        super().__init__()
        self._policy = policy
        self.replicas: list[Server] = []

    def start(self) -> None:
        self.replicas = [self.enter_context(Server(self._policy)) for _ in range(REPLICAS)]
        example = yaml.safe_load((ROOT / "examples/envoy/envoy.yaml").read_text())[
            "static_resources"
        ]
        manager = example["listeners"][0]["filter_chains"][0]["filters"][0]["typed_config"]
        filters = {one["name"]: one["typed_config"] for one in manager["http_filters"]}
        authz, cluster = filters["envoy.filters.http.ext_authz"], example["clusters"][0]
        envoy = Envoy(
            *(replica.address for replica in self.replicas),
            authz={name: authz[name] for name in ("grpc_service", "status_on_error")},
            upstream={
                name: cluster[name]
                for name in ("connect_timeout", "health_checks", "circuit_breakers")
            },
            routes=[{"match": {"prefix": "/"}, "direct_response": {"status": 200}}],
        )
        self.envoy = self.enter_context(envoy)

    def replace(self, index: int) -> None:
        """Starts a new replica at the address of one that has been told to stop."""
        old = self.replicas[index]
        old.process.wait(PATIENCE)
        new = self.replicas[index] = self.enter_context(Server(self._policy, listen=old.address))
        healthy = "/stats?filter=cluster.iamgate.membership_healthy"
        until(lambda: fetch(self.envoy.admin_port, healthy).text.split()[-1] == str(REPLICAS))
        until(lambda: new.metric("iamgate_decisions_total") > 0)

    def resident_megabytes(self) -> list[float]:
        reports = (Path(f"/proc/{one.process.pid}/status").read_text() for one in self.replicas)
        return [int(re.findall(r"VmRSS:\s+(\d+)", report)[0]) / 1000 for report in reports]
