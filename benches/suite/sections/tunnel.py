"""Bytes through `iamgate tunnel`, against socat through the same Envoy."""

import socket
import time
from contextlib import ExitStack, suppress
from functools import partial
from statistics import median

from .. import processes, proxy, servers, tools
from ..bench import Bench
from ..findings import Findings, Target, figure, megabytes, table, times
from ..processes import BenchError, Command
from ..servers import Server
from ..tunnel_policy import TunnelPolicy

CHUNK = 1 << 16
OURS, BASELINE = "`iamgate tunnel`", "socat"


def run(bench: Bench) -> Findings:
    source, edge, ours, baseline = processes.free_ports(4)
    destination, via = f"127.0.0.1:{source}", f"127.0.0.1:{edge}"
    policy = TunnelPolicy.create(bench, "tunnel", destination)
    with ExitStack() as stack:

        def start(port: int, command: Command) -> Server:
            process = stack.enter_context(processes.start(command, bench.client_core))
            process.wait_until(lambda: processes.accepts(port))
            return Server(process, port)

        gate = stack.enter_context(servers.iamgate(policy.folder, bench.server_core))
        config = bench.scratch / "tunnel-envoy.yaml"
        flags = ["--listen", via, "--gate", f"127.0.0.1:{gate.port}"]
        generate: Command = [tools.IAMGATE, "envoy", "--policy", policy.folder, *flags]
        config.write_text(processes.output(generate, bench.server_core))
        stack.enter_context(proxy.configured(bench, config, [edge]))

        start(source, socat(source, "OPEN:/dev/zero", "-U"))
        login = f"proxyport={edge},proxyauth=bench:{policy.token}"
        flags = ["--via", f"http://{via}", "--token", policy.token, "--listen", f"127.0.0.1:{ours}"]
        relays = {
            OURS: start(ours, [tools.IAMGATE, "tunnel", destination, *flags]),
            BASELINE: start(baseline, socat(baseline, f"PROXY:127.0.0.1:{destination},{login}")),
        }
        runs = {
            name: partial(download, relay, bench.seconds(1.5)) for name, relay in relays.items()
        }
        rates = bench.interleave(5, runs)
        early, late = memory_when_stalled(relays[OURS], bench.seconds(6))

    ratio = median(a / b for a, b in zip(rates[OURS], rates[BASELINE], strict=True))
    memory = {OURS: f"{megabytes(early)}, {megabytes(late)}", BASELINE: ""}
    rows = [[name, figure(median(rates[name]) / 1e6), memory[name]] for name in relays]
    target = Target(
        "A tunnel: throughput against socat, memory with slow ends",
        "at least 0.8x, flat (1.1x)",
        f"{times(ratio)}, {times(late / early)}",
        ratio >= 0.8 and late <= 1.1 * early,
    )
    header = ["Relay", "MB a second", "Memory with slow ends, halfway and last"]
    return Findings(targets=[target], printed=table(header, rows))


def socat(port: int, target: str, *flags: str) -> Command:
    return ["socat", f"-b{CHUNK}", *flags, f"TCP-LISTEN:{port},bind=127.0.0.1,fork", target]


def connect(relay: Server) -> socket.socket:
    """Returns once the first byte has come through."""
    client = socket.create_connection(("127.0.0.1", relay.port), 30)
    if client.recv(1) != b"\0":
        client.close()
        raise relay.process.failure("did not open the tunnel")
    return client


def download(relay: Server, seconds: float) -> float:
    """Bytes a second."""
    buffer, total = bytearray(16 * CHUNK), 0
    with connect(relay) as client:
        began = time.monotonic()
        while (elapsed := time.monotonic() - began) < seconds:
            if not (count := client.recv_into(buffer)):
                raise BenchError("the tunnel closed during the download")
            total += count
    return total / elapsed


def memory_when_stalled(relay: Server, seconds: float) -> tuple[float, float]:
    """The relay's megabytes halfway and at the end."""
    resident = []
    with connect(relay) as client:
        client.setblocking(False)
        for _ in range(int(seconds * 20)):
            with suppress(BlockingIOError):
                for _ in range(100):
                    client.send(bytes(CHUNK))
            with suppress(BlockingIOError):
                if not client.recv(CHUNK):
                    raise BenchError("the tunnel closed while its ends were slow")
            time.sleep(0.05)
            resident.append(relay.process.megabytes())
    return resident[len(resident) // 2], resident[-1]
