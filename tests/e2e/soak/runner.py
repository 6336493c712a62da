"""Runs a script's phases under load, within a time limit, and reports."""

import contextlib
import io
import signal
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeVar

from .load import LONGEST_SECONDS, Load

T = TypeVar("T")


def run_phases(subject: T, load: Load, phases: Mapping[str, Callable[[T], None]]) -> bool:
    """Prints a row for each phase, and says whether every request got its verdict."""
    print(
        "| Phase | Seconds | Requests | Wrong allows | Wrong denials | Failed |\n|---|--:|--:|--:|--:|--:|"
    )
    faults = 0
    for name, phase in phases.items():
        with load.running() as tally:
            time.sleep(1)
            phase(subject)
        faults += tally.wrong_allows + tally.wrong_denials + tally.failed
        cells = (f"{value:,.0f}" for value in vars(tally).values())
        print(f"| {name} | {' | '.join(cells)} |")
    return faults == 0


def run_and_exit(script: Callable[[Path], bool]) -> None:
    """`script` gets a scratch folder, and says whether it passed."""
    for stop in (signal.SIGALRM, signal.SIGTERM):
        signal.signal(stop, signal.default_int_handler)
    signal.alarm(LONGEST_SECONDS)
    # The children's logs are full of the errors that we cause; they matter only after a failure.
    logs, has_passed = io.StringIO(), False
    try:
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(logs):
            has_passed = script(Path(folder))
    except KeyboardInterrupt:
        print(f"\nInterrupted, or not done within {LONGEST_SECONDS} s.")
    finally:
        if not has_passed:
            print(logs.getvalue(), file=sys.stderr)
    print("\nPassed." if has_passed else "\nFailed.")
    sys.exit(not has_passed)
