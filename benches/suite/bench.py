"""What the sections share: cores, run lengths, and the policies, tokens and cases on disk."""

import json
import os
import time
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from pathlib import Path
from typing import TypeVar

from . import processes, tools
from .policies import AUDIENCE, ISSUER, Case, Workload, email, groups

K = TypeVar("K")
V = TypeVar("V")

MANY = 10_000


class Bench:
    def __init__(self, scratch: Path, quick: bool) -> None:
        self.scratch = scratch
        self.quick = quick
        self.sizes = [100, 10_000] if quick else [100, 10_000, 100_000]
        # From the two ends of the list, since neighbours are often threads of one core.
        cores = sorted(os.sched_getaffinity(0))
        self.server_core = {cores[0]}
        self.client_core = {cores[-1]}
        self.spare_core = {cores[len(cores) // 2]}
        os.sched_setaffinity(0, self.client_core)

    def seconds(self, full: float) -> float:
        return full / 2 if self.quick else full

    def interleave(self, rounds: int, contenders: Mapping[K, Callable[[], V]]) -> dict[K, list[V]]:
        """Runs each contender once a round, so that a slow spell of the machine falls on all of them."""
        samples: dict[K, list[V]] = {name: [] for name in contenders}
        for _ in range(1 if self.quick else rounds):
            for name, measure in contenders.items():
                samples[name].append(measure())
        return samples

    @cached_property
    def tokens(self) -> list[str]:
        """By caller. Minting them also writes the key set."""
        now = int(time.time())
        common = {
            "iss": ISSUER,
            "aud": AUDIENCE,
            "iat": now,
            "exp": now + 3600,
            "email_verified": True,
        }
        own = (
            {"sub": str(caller), "email": email(caller), "groups": groups(caller)}
            for caller in range(MANY)
        )
        claims = "".join(json.dumps(common | one, separators=(",", ":")) + "\n" for one in own)
        return processes.output(
            [tools.WIRE, "mint", self.scratch / "keys.json"], self.server_core, claims
        ).split()

    def policy(self, workload: Workload, copy: str = "shared") -> Path:
        """A section that edits the policy names its own copy."""
        folder = self.scratch / f"{workload.label}-{workload.size}-{copy}"
        if not folder.exists():
            _ = self.tokens
            workload.write(folder, self.scratch / "keys.json")
        return folder

    def requests(self, workload: Workload, allowed: bool, callers: int) -> Path:
        """Cases for an engine."""
        name = f"{workload.label}-{workload.size}-{allowed}-{callers}.requests"
        return self.write_cases(name, workload.cases(allowed, callers).values())

    def checks(self, workload: Workload, allowed: bool = True, callers: int = 1) -> Path:
        """Cases for a server: each with its caller's token."""
        cases = workload.cases(allowed, callers).items()
        signed = (
            Case(reason, request | {"token": self.tokens[caller]})
            for caller, (reason, request) in cases
        )
        return self.write_cases(
            f"{workload.label}-{workload.size}-{allowed}-{callers}.checks", signed
        )

    def write_cases(self, name: str, cases: Iterable[Case]) -> Path:
        path = self.scratch / name
        path.write_text("".join(f"{reason}\t{json.dumps(request)}\n" for reason, request in cases))
        return path
