"""Measures iamgate against its baselines and prints Markdown tables."""

import argparse
import os
import signal
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from . import page, tools
from .bench import Bench
from .findings import Findings, targets_table
from .processes import BenchError, note
from .sections import (
    answer,
    diff,
    engine,
    envoy,
    features,
    flood,
    grpc,
    propagation,
    reload,
    review,
    rivals,
    sessions,
    shapes,
    startup,
    tunnel,
    watch,
    workloads,
)

SECTIONS: dict[str, Callable[[Bench], Findings]] = {
    "grpc": grpc.run,
    "workloads": workloads.run,
    "engine": engine.run,
    "rivals": rivals.run,
    "envoy": envoy.run,
    "answer": answer.run,
    "startup": startup.run,
    "shapes": shapes.run,
    "reload": reload.run,
    "propagation": propagation.run,
    "flood": flood.run,
    "features": features.run,
    "sessions": sessions.run,
    "tunnel": tunnel.run,
    "watch": watch.run,
    "diff": diff.run,
    "review": review.run,
}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="benches/run",
        description=__doc__,
        epilog="IAMGATE_BIN names a binary to measure instead of building one; engine and rivals always build "
        "the library. The exit status is 1 after a wrong verdict or an error, but not after a missed target.",
    )
    parser.add_argument(
        "sections", nargs="*", metavar="SECTION", help=f"{', '.join(SECTIONS)} (default: all)"
    )
    parser.add_argument(
        "--quick", action="store_true", help="short, single rounds and no policy of 100,000"
    )
    parser.add_argument(
        "--write", action="store_true", help="put the figures in docs/performance.md"
    )
    parser.add_argument(
        "--no-build", action="store_true", help="use the binaries of the last build"
    )
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.sections if name not in SECTIONS]:
        parser.error(f"no section {unknown[0]!r}; choose from {', '.join(SECTIONS)}")
    if sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2:
        parser.error("the benchmarks need Linux and two cores")
    return arguments


def run_sections(bench: Bench, names: list[str], write: bool) -> int:
    targets = []
    failed = []
    for name in names:
        note(f"measuring {name}")
        start = time.monotonic()
        try:
            findings = SECTIONS[name](bench)
        except BenchError as error:
            note(f"{name} failed: {error}")
            failed.append(name)
            continue
        parts = filter(None, [*findings.blocks.values(), findings.printed])
        print(f"## {name}", *parts, sep="\n\n", end="\n\n", flush=True)
        note(f"{name} took {time.monotonic() - start:.0f} s")
        targets += findings.targets
        if write:
            page.write(findings, f"benches/run {name}{' --quick' if bench.quick else ''}")
    if targets:
        print("## targets", targets_table(targets), sep="\n\n")
    if failed:
        note(f"failed: {', '.join(failed)}")
    return 1 if failed else 0


def main() -> int:
    arguments = parse_arguments()
    names = arguments.sections or list(SECTIONS)
    # Unwinding stops the servers and removes the scratch directory.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    try:
        if not arguments.no_build:
            in_process = {"engine", "rivals"}
            if not in_process.issuperset(names):
                tools.build_iamgate()
            tools.build_programs(with_decide=not in_process.isdisjoint(names))
            if "rivals" in names:
                tools.build_rivals()
        if {"envoy", "answer", "sessions", "tunnel"} & set(names):
            tools.install_envoy()
        if "envoy" in names or "answer" in names:
            tools.install("h2load", package="nghttp2-client")
        if "tunnel" in names:
            tools.install("socat", package="socat")
        if "propagation" in names:
            tools.install_cluster()
        if "answer" in names:
            tools.install("callgrind_control", package="valgrind")
        with tempfile.TemporaryDirectory(prefix="iamgate-bench-") as scratch:
            return run_sections(Bench(Path(scratch), arguments.quick), names, arguments.write)
    except BenchError as error:
        note(str(error))
        return 1


if __name__ == "__main__":
    sys.exit(main())
