"""The ways for Envoy to authorize that are compared, each on a listener of one Envoy."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from urllib.parse import urlsplit

from . import proxy, servers
from .bench import Bench
from .policies import Hosts, Json, team
from .processes import BenchError, Command
from .proxy import Visit
from .servers import Sample, Server


@dataclass
class Gate:
    filters: list[Json]
    workload: Hosts | None = None
    """What it enforces. Without one it allows everything."""
    authorizer: Server | None = None

    @classmethod
    def asking(cls, server: Server, workload: Hosts | None = None, **settings: object) -> "Gate":
        return cls([proxy.ext_authz_filter(server, **settings)], workload, server)


@dataclass
class Entrance:
    bench: Bench
    gate: Gate
    envoy: Server

    def visit(self, allowed: bool) -> Visit:
        [(caller, case)] = (self.gate.workload or Hosts(100)).cases(allowed, 1).items()
        url = urlsplit(case.request["url"])
        headers = {
            "host": url.netloc,
            "authorization": f"Bearer {self.bench.tokens[caller]}",
            proxy.GROUP_HEADER: team(caller),
        }
        return Visit(f"{url.path}?{url.query}", headers)

    def drive(self, requests: int, rate: float = 0) -> Sample:
        accounted = self.gate.authorizer or self.envoy
        return proxy.drive(self.bench, self.envoy, accounted, self.visit(True), requests, rate)


@contextmanager
def opened(
    bench: Bench, gates: Mapping[str, Gate], launcher: Command = ()
) -> Iterator[dict[str, Entrance]]:
    """Enters once each gate has given the right verdicts."""
    chains = [gate.filters for gate in gates.values()]
    authorizers = [gate.authorizer for gate in gates.values() if gate.authorizer]
    with proxy.envoy(bench, chains, authorizers, launcher) as listeners:
        entrances = {
            name: Entrance(bench, gates[name], listener)
            for name, listener in zip(gates, listeners, strict=True)
        }
        for name, entrance in entrances.items():
            _check_verdicts(name, entrance)
        yield entrances


def _check_verdicts(name: str, entrance: Entrance) -> None:
    visits = map(entrance.visit, (True, False))
    statuses = [servers.get(entrance.envoy.port, *visit)[0] for visit in visits]
    expected = [200, 403 if entrance.gate.workload else 200]
    if statuses != expected:
        raise BenchError(f"{name}: Envoy answered {statuses}, not {expected}")
