"""What 10,000 watched connections cost while idle, and how soon a reload ends them."""

import json
import time
from contextlib import ExitStack, closing

from .. import servers
from ..bench import MANY, Bench
from ..findings import Findings, Target, duration, figure, megabytes
from ..policies import email
from ..processes import BenchError
from ..streams import CHECK, Channel, entry, field
from ..tunnel_policy import TunnelPolicy

DESTINATION = "db.internal:22"
STREAMS_PER_CHANNEL = 100
PROCESS = "/envoy.service.ext_proc.v3.ExternalProcessor/Process"


def run(bench: Bench) -> Findings:
    policy = TunnelPolicy.create(bench, "watch", DESTINATION)
    with servers.iamgate(policy.folder, bench.server_core) as server, ExitStack() as stack:
        opening = first_message(allowed_connection(server.port, policy.token))
        channels = []
        for _ in range(MANY // STREAMS_PER_CHANNEL):
            channel = stack.enter_context(closing(Channel(server.port)))
            for _ in range(STREAMS_PER_CHANNEL):
                channel.call(PROCESS, opening)
            for _ in range(STREAMS_PER_CHANNEL):
                channel.reply()
            channels.append(channel)

        seconds, cpu_before = bench.seconds(8), server.process.cpu_seconds()
        time.sleep(seconds)
        percent = 100 * (server.process.cpu_seconds() - cpu_before) / seconds
        memory = server.process.megabytes()
        if (watched := server.metric("iamgate_watched_connections")) != MANY:
            raise BenchError(f"{watched:.0f} connections are watched, not {MANY}")

        began = time.monotonic()
        policy.allow(email(1))
        for channel in channels:
            for _ in range(STREAMS_PER_CHANNEL):
                channel.wait_for_an_end()
        ending = time.monotonic() - began

    cells = [f"{percent:.2f}%", megabytes(memory), duration(ending)]
    target = Target(
        "10,000 watched connections: idle CPU, memory, time to end them all",
        "under 1%, 200 MB, 1 s",
        ", ".join(cells),
        percent < 1 and memory < 200 and ending < 1,
    )
    summary = (
        f"{figure(MANY)} watched connections take {megabytes(memory)}, and {percent:.2f}% of a core while idle. "
        f"An edit that refuses them ends them all in {duration(ending)}."
    )
    return Findings({"watch": summary}, [target])


def allowed_connection(port: int, token: str) -> str:
    """Checks a CONNECT, and gives what the answer's metadata says was allowed."""
    credential = entry(3, "proxy-authorization", f"Bearer {token}")
    http = field(2, field(2, "CONNECT"), credential, field(5, DESTINATION))
    with closing(Channel(port)) as channel:
        channel.call(CHECK, field(1, field(4, http)), is_last=True)
        answer = channel.reply().decode(errors="replace")
    if (start := answer.find('{"requestId"')) < 0:
        raise BenchError(f"the CONNECT was not allowed: {answer!r}")
    return answer[start : json.JSONDecoder().raw_decode(answer, start)[1]]


def first_message(connection: str) -> bytes:
    """A ProcessingRequest with empty request headers and ext_authz's metadata."""
    metadata = entry(1, "connection", field(3, connection))
    return field(2) + field(8, entry(1, "envoy.filters.http.ext_authz", metadata))
