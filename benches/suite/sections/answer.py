"""What each part of an allow costs Envoy, in instructions, which a busy machine does not blur."""

import re
from contextlib import ExitStack

from .. import gates, processes, servers
from ..bench import Bench
from ..findings import Findings, figure, table, times
from ..gates import Entrance, Gate
from ..policies import Hosts
from ..processes import BenchError

REQUESTS = 1280
BASELINE = "do-nothing server: OK and nothing else"
IDLE_FLAGS = {
    BASELINE: [],
    "the same with iamgate's headers": ["--headers"],
    "the same with iamgate's headers and metadata": ["--headers", "--metadata"],
}


def run(bench: Bench) -> Findings:
    with ExitStack() as stack:
        enter = stack.enter_context
        compared = {
            name: Gate.asking(enter(servers.idle(bench.spare_core, *flags)))
            for name, flags in IDLE_FLAGS.items()
        }
        workload = Hosts(10_000)
        iamgate = enter(servers.iamgate(bench.policy(workload), bench.spare_core))
        compared["iamgate"] = Gate.asking(iamgate, workload)
        compared["iamgate, with Envoy set to drop the metadata"] = Gate.asking(
            iamgate, workload, enable_dynamic_metadata_ingestion=False
        )
        callgrind = ["valgrind", "--tool=callgrind", f"--callgrind-out-file={bench.scratch}/counts"]
        entrances = enter(gates.opened(bench, compared, callgrind))
        counts = {name: instructions(bench, entrance) for name, entrance in entrances.items()}

    rows = [
        [name, figure(count), times(counts[BASELINE] / count)] for name, count in counts.items()
    ]
    header = ["Answer from", "Envoy's instructions a request", "Requests for the same work"]
    return Findings(printed=table(header, rows))


def instructions(bench: Bench, entrance: Entrance) -> float:
    """Of Envoy, in user space, for one request."""

    def tell_callgrind(action: str) -> None:
        pid = str(entrance.envoy.process.child.pid)
        processes.output(["callgrind_control", action, pid], bench.client_core)

    entrance.drive(REQUESTS // 10)
    tell_callgrind("--zero")
    requests = entrance.drive(REQUESTS).checks
    tell_callgrind("--dump")
    for dump in bench.scratch.glob("counts.*"):
        total = re.search(rb"^summary: (\d+)", dump.read_bytes(), re.MULTILINE)
        dump.unlink()
        if total:
            return int(total[1]) / requests
    raise BenchError("callgrind wrote no counts")
