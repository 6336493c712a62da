"""What one run of a command of iamgate costs."""

import sys
from collections.abc import Sequence

from . import processes, tools, usage
from .bench import Bench
from .processes import BenchError


def cost(bench: Bench, arguments: Sequence[object], status: int = 0) -> tuple[float, float]:
    """CPU seconds and peak megabytes."""
    command = list(map(str, [sys.executable, "-I", usage.__file__, tools.IAMGATE, *arguments]))
    actual, seconds, kilobytes = processes.output(command, bench.server_core).split()
    if int(actual) != status:
        raise BenchError(f"iamgate {' '.join(map(str, arguments))} exited with {actual}")
    return float(seconds), int(kilobytes) * 1024 / 1e6
