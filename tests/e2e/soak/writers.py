"""Writes through every replica's API, and holds the replicas to what they acknowledged and served.

Revision N of the wiki's policy admits `since1` to `sinceN` and `onlyN`, so each write both gives
and takes away. It also keeps the signature of every write before it.
"""

import contextlib
import http.client
import itertools
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import grpc

from harness.api import WIKI, ApiServer
from harness.checks import web_check
from harness.grants import reaches
from harness.policy import allow_policy, grant
from harness.process import until
from harness.tokens import bearer

from .fleet import REPLICAS, Fleet

REST_SECONDS = 0.1
# What a conflict, a policy that does not load and an absent API server may answer.
EXPECTED_REFUSALS = {"ABORTED", "FAILED_PRECONDITION", "UNAVAILABLE"}
WATCHED_GRANTS = 6


class Unacknowledged(Exception):
    """A call was refused or cut off."""


def member(who: str) -> str:
    return f"user:{who}@example.com"


def admits(replica: ApiServer, who: str) -> bool:
    return replica.verdict(web_check("/", bearer(f"{who}@example.com"))) == 200


class Writers:
    def __init__(self, fleet: Fleet[ApiServer]) -> None:
        self._fleet = fleet
        self._serial = itertools.count()
        self.outcomes: Counter[str] = Counter()
        self.is_writing = [threading.Event() for _ in range(REPLICAS)]
        # Acknowledged: policy writes by signature, and grants by holder.
        self._signatures: list[str] = []
        self._holders: list[str] = []
        self._kept: list[str] = []
        self._revoked: list[str] = []
        # Served, by address: a replica's successor must not be behind it either.
        self._revisions = [0] * REPLICAS
        self._opened: list[set[str]] = [set() for _ in range(REPLICAS)]
        self._closed: list[set[str]] = [set() for _ in range(REPLICAS)]

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Writes to each replica and watches it during the block, and audits them all after it."""
        stop = threading.Event()

        def repeat(step: Callable[[int], None], index: int) -> None:
            while not stop.wait(REST_SECONDS):
                # Checks fail only at a killed replica's own port; the load counts those through Envoy.
                with contextlib.suppress(Unacknowledged, grpc.RpcError):
                    step(index)

        steps = self._write_policy, self._write_grant, self._watch
        with ThreadPoolExecutor(len(steps) * REPLICAS) as pool:
            loops = [pool.submit(repeat, step, n) for step in steps for n in range(REPLICAS)]
            try:
                yield
            finally:
                stop.set()
                for loop in loops:
                    loop.result()
        self._audit()

    def wait_for_writes(self) -> None:
        """Until one more policy write and one more revocation have been acknowledged."""
        writes, revocations = len(self._signatures), len(self._revoked)
        until(lambda: len(self._signatures) > writes and len(self._revoked) > revocations)

    def summary(self) -> str:
        others = ", ".join(f"{count} {outcome}" for outcome, count in sorted(self.outcomes.items()))
        return (
            f"Acknowledged: {len(self._signatures)} policy writes, {len(self._holders)} grants and "
            f"{len(self._revoked)} revocations. Other calls: {others}."
        )

    def _call(self, index: int, who: str, path: str, body: object) -> Any:
        try:
            reply = self._fleet.replicas[index].client(who).rest(f"/v1/{path}", body)
        except ConnectionRefusedError:
            raise Unacknowledged from None
        except (OSError, http.client.HTTPException):
            self.outcomes["cut off"] += 1
            raise Unacknowledged from None
        if reply.status == 200:
            return reply.json()
        status = reply.json()["error"]["status"]
        assert status in EXPECTED_REFUSALS, f"replica {index}, {path}: {reply.text}"
        self.outcomes[status] += 1
        raise Unacknowledged

    def _read(self, index: int) -> tuple[str, list[str]]:
        """The wiki's etag and members."""
        policy = self._call(index, "root", f"{WIKI}:getIamPolicy", {})
        bindings = policy.get("bindings", [])
        return policy["etag"], [one for binding in bindings for one in binding["members"]]

    def _write_policy(self, index: int) -> None:
        etag, members = self._read(index)
        kept = [one for one in members if not one.startswith("user:only")]
        revision, signature = len(kept) // 2 + 1, f"write{next(self._serial)}"
        added = map(member, (f"since{revision}", f"only{revision}", signature))
        policy = {**allow_policy(grant(*kept, *added)), "etag": etag}
        self.is_writing[index].set()
        try:
            self._call(index, "root", f"{WIKI}:setIamPolicy", {"policy": policy})
        finally:
            self.is_writing[index].clear()
        self._signatures.append(signature)
        assert admits(self._fleet.replicas[index], signature), "answered before serving"

    def _write_grant(self, index: int) -> None:
        """Keeps one grant in four, and revokes the others at once through the next replica."""
        who, neighbour = f"holder{next(self._serial)}", (index + 1) % REPLICAS
        made = self._call(index, who, "grants", {"entitlement": "ssh"})
        self._holders.append(who)
        if len(self._holders) % 4 == 0:
            self._kept.append(who)
            return
        self._call(neighbour, who, f"grants/{made['id']}:revoke", {})
        self._revoked.append(who)
        assert not reaches(self._fleet.replicas[neighbour], who), f"{who} outlasted a revocation"

    def _watch(self, index: int) -> None:
        replica, older = self._fleet.replicas[index], f"replica {index} went back"
        if revision := self._revisions[index]:
            assert admits(replica, f"since{revision}"), f"{older} from revision {revision}"
            assert not admits(replica, f"only{revision - 1}"), f"{older} from revision {revision}"
        while admits(replica, f"since{self._revisions[index] + 1}"):
            self._revisions[index] += 1
        for who in self._holders[-WATCHED_GRANTS:]:
            if reaches(replica, who):
                assert who not in self._closed[index], f"{older} to the grant of {who}"
                self._opened[index].add(who)
            elif who in self._opened[index]:
                self._closed[index].add(who)

    def _audit(self) -> None:
        def have_agreed() -> bool:
            statuses = [replica.status() for replica in self._fleet.replicas]
            is_stale = any(status["lastError"] for status in statuses)
            return not is_stale and len({status["version"] for status in statuses}) == 1

        # A write that was cut off may still land.
        time.sleep(REST_SECONDS)
        until(have_agreed)
        for index, replica in enumerate(self._fleet.replicas):
            self._watch(index)
            lost = set(map(member, self._signatures)) - set(self._read(index)[1])
            lost |= {who for who in self._kept if not reaches(replica, who)}
            lost |= {who for who in self._revoked if reaches(replica, who)}
            assert not lost, f"replica {index} has lost the writes of {sorted(lost)}"
            assert self._revisions[index] >= len(self._signatures)
