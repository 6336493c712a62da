"""Engines that time their own decisions, on command."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple

from . import processes
from .bench import Bench
from .policies import Workload
from .processes import Command


class Traffic(NamedTuple):
    allowed: bool
    callers: int


def start(
    bench: Bench, stack: ExitStack, command: Command, workload: Workload, kinds: Iterable[Traffic]
) -> dict[Traffic, Callable[[], float]]:
    """Starts an engine, which checks its verdicts. Each function returned times it and gives seconds a decision."""
    files = {traffic: bench.requests(workload, *traffic) for traffic in kinds}
    process = stack.enter_context(processes.start([*command, *files.values()], bench.server_core))
    process.read_line()

    def seconds_each(index: int) -> float:
        return float(process.ask(f"{index} 0.02")) / 1e9

    return {traffic: partial(seconds_each, index) for index, traffic in enumerate(files)}
