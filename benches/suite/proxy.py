"""One Envoy worker that answers every authorized request itself, and load on it."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from . import processes, tools
from .bench import Bench
from .policies import Hosts, Json
from .processes import BenchError, Command
from .servers import Sample, Server

CONNECTIONS = 64
GROUP_HEADER = "x-group"


class Visit(NamedTuple):
    path: str
    headers: dict[str, str]


def ext_authz_filter(authorizer: Server, **settings: object) -> Json:
    service = {"envoy_grpc": {"cluster_name": str(authorizer.port)}, "timeout": "10s"}
    return _extension("filters.http.ext_authz.v3.ExtAuthz", grpc_service=service, **settings)


def rbac_filter(workload: Hosts) -> Json:
    """The workload's grants, with the group taken on trust from a header."""
    policies = {}
    for entry in range(workload.size):
        group, host, prefix = workload.grant(entry)
        rules = [_header_is(":authority", host), {"url_path": {"path": {"prefix": prefix}}}]
        # Envoy tries policies in the order of their names.
        policies[f"{entry:06}"] = {
            "permissions": [{"and_rules": {"rules": rules}}],
            "principals": [_header_is(GROUP_HEADER, group)],
        }
    return _extension("filters.http.rbac.v3.RBAC", rules={"action": "ALLOW", "policies": policies})


@contextmanager
def envoy(
    bench: Bench, chains: list[list[Json]], authorizers: Iterable[Server], launcher: Command = ()
) -> Iterator[list[Server]]:
    """A listener for each chain of filters. They share a process, and so its luck with memory."""
    ports = processes.free_ports(len(chains))
    resources = {
        "listeners": list(map(_listener, ports, chains)),
        "clusters": list(map(_cluster, {authorizer.port for authorizer in authorizers})),
    }
    config = bench.scratch / "envoy.json"
    config.write_text(json.dumps({"static_resources": resources}))
    with configured(bench, config, ports, launcher) as listeners:
        yield listeners


@contextmanager
def configured(
    bench: Bench, config: Path, ports: list[int], launcher: Command = ()
) -> Iterator[list[Server]]:
    """An Envoy with that file, whose listeners are on `ports`."""
    flags = ["--concurrency", "1", "--disable-hot-restart", "--log-level", "error"]
    with processes.start(
        [*launcher, tools.ENVOY, "--config-path", config, *flags], bench.server_core
    ) as process:
        process.wait_until(lambda: all(map(processes.accepts, ports)))
        yield [Server(process, port) for port in ports]


def drive(
    bench: Bench, proxy: Server, accounted: Server, visit: Visit, requests: int, rate: float = 0
) -> Sample:
    """Sends about that many requests with h2load. The sample's CPU time is that of `accounted`."""
    log = bench.scratch / "h2load.log"
    log.unlink(missing_ok=True)
    count = max(1, requests // CONNECTIONS) * CONNECTIONS
    command = [
        "h2load",
        "--h1",
        f"--clients={CONNECTIONS}",
        f"--requests={count}",
        f"--log-file={log}",
    ]
    command += [
        f"--header={':authority' if name == 'host' else name}: {value}"
        for name, value in visit.headers.items()
    ]
    if rate:
        # Connections open one by one, or their timers would fire together, in bursts.
        command += [f"--rps={rate / CONNECTIONS}", "--rate=1", "--rate-period=1ms"]
    cpu_before = accounted.process.cpu_seconds()
    summary = processes.output(
        [*command, f"http://127.0.0.1:{proxy.port}{visit.path}"], bench.client_core
    )
    cpu_seconds = accounted.process.cpu_seconds() - cpu_before

    finished = re.search(r"finished in \S+ ([\d.]+) req/s", summary)
    if not finished or f"status codes: {count} 2xx" not in summary:
        raise BenchError(f"not every request through Envoy was allowed\n{summary}")
    latencies = sorted(int(line.split()[2]) / 1e6 for line in log.read_text().splitlines())
    return Sample(
        count, count / float(finished[1]), cpu_seconds, p99=latencies[len(latencies) * 99 // 100]
    )


def _listener(port: int, filters: list[Json]) -> Json:
    route = {"match": {"prefix": "/"}, "direct_response": {"status": 200}}
    manager = _extension(
        "filters.network.http_connection_manager.v3.HttpConnectionManager",
        stat_prefix="bench",
        use_remote_address=True,
        route_config={"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": [route]}]},
        http_filters=[*filters, _extension("filters.http.router.v3.Router")],
    )
    return {"address": _address(port), "filter_chains": [{"filters": [manager]}]}


def _cluster(port: int) -> Json:
    options = _extension(
        "upstreams.http.v3.HttpProtocolOptions", explicit_http_config={"http2_protocol_options": {}}
    )
    endpoints = [{"lb_endpoints": [{"endpoint": {"address": _address(port)}}]}]
    return {
        "name": str(port),
        "load_assignment": {"cluster_name": str(port), "endpoints": endpoints},
        "typed_extension_protocol_options": {options["name"]: options["typed_config"]},
    }


def _extension(kind: str, **fields: object) -> Json:
    name = f"envoy.extensions.{kind}"
    return {"name": name, "typed_config": {"@type": f"type.googleapis.com/{name}", **fields}}


def _address(port: int) -> Json:
    return {"socket_address": {"address": "127.0.0.1", "port_value": port}}


def _header_is(name: str, value: str) -> Json:
    return {"header": {"name": name, "string_match": {"exact": value}}}
