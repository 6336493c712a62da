"""Three replicas behind an Envoy that reaches them as examples/envoy/envoy.yaml says."""

import contextlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Generic, TypeVar

import yaml

from harness.envoy import Envoy
from harness.process import PATIENCE, ROOT, until
from harness.server import Server
from harness.web import fetch

REPLICAS = 3

S = TypeVar("S", bound=Server)


class Fleet(contextlib.ExitStack, Generic[S]):
    def __init__(self, launch: Callable[[str | None], S]) -> None:
        """`launch` starts a replica at an address, or at a free one."""
        super().__init__()
        self._launch = launch
        self.replicas: list[S] = []

    def start(self) -> None:
        self.replicas = [self._start_replica(None) for _ in range(REPLICAS)]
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

    def _start_replica(self, address: str | None) -> S:
        replica = self._launch(address)
        self.callback(replica.close)
        return replica

    def replace(self, index: int) -> None:
        """Starts a new replica at the address of one that has been told to stop."""
        old = self.replicas[index]
        old.process.wait(PATIENCE)
        new = self.replicas[index] = self._start_replica(old.address)
        healthy = "/stats?filter=cluster.iamgate.membership_healthy"
        until(lambda: fetch(self.envoy.admin_port, healthy).text.split()[-1] == str(REPLICAS))
        until(lambda: new.metric("iamgate_decisions_total") > 0)

    def resident_megabytes(self) -> list[float]:
        reports = (Path(f"/proc/{one.process.pid}/status").read_text() for one in self.replicas)
        return [int(re.findall(r"VmRSS:\s+(\d+)", report)[0]) / 1000 for report in reports]
