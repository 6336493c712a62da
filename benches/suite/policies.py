"""The workloads: a policy of any size, and requests whose verdicts are known without asking iamgate."""

import json
import random
from abc import ABC, abstractmethod
from collections.abc import Iterable
from datetime import UTC, datetime
from ipaddress import IPv4Address
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

Json = dict[str, Any]

ISSUER = "https://login.example.com"
AUDIENCE = "bench"
TEAMS = 10
STAFF = "staff@example.com"
APP_URL = "https://app.example.com/"
OFFICE_IP = "198.51.100.7"
# The server reads its own clock, so the office is wherever it is noon. Etc/GMT+5 is behind UTC.
OFFICE_ZONE = f"Etc/GMT{datetime.now(UTC).hour - 12:+}"
WEB_ROLE = "roles/iap.httpsResourceAccessor"


class Case(NamedTuple):
    reason: str
    request: Json


def team(number: int) -> str:
    return f"team{number % TEAMS}@example.com"


def email(caller: int) -> str:
    return f"user{caller}@example.com"


def groups(caller: int) -> list[str]:
    return [team(caller), STAFF]


def binding(group: str, expression: str, role: str = WEB_ROLE) -> Json:
    return {
        "role": role,
        "members": [f"group:{group}"],
        "condition": {"title": "bench", "expression": expression},
    }


def allow_policy(bindings: Iterable[Json]) -> str:
    return '{"version": 3, "bindings": [\n' + ",\n".join(map(json.dumps, bindings)) + "\n]}\n"


class Workload(ABC):
    """Entry `n`, a binding or a service, is open to the callers of team `n % TEAMS`."""

    label: str
    tests: str
    """What its conditions test."""
    varied_callers = 10_000

    def __init__(self, size: int) -> None:
        self.size = size

    @abstractmethod
    def write(self, folder: Path, key_set: Path) -> None: ...

    @abstractmethod
    def case(self, entry: int, allowed: bool) -> Case:
        """A request at or near this entry. A denied one misses by as little as it can."""

    def cases(self, allowed: bool, callers: int) -> dict[int, Case]:
        """By caller. A single one asks for the last entry; many ask for entries all over the policy."""
        if callers == 1:
            entries = {TEAMS - 1: self.size - 1}
        else:
            chance = random.Random(self.size)
            entries = {
                caller: chance.randrange(0, self.size, TEAMS) + caller % TEAMS
                for caller in range(callers)
            }
        cases = {}
        for caller, entry in entries.items():
            reason, request = self.case(entry, allowed)
            who = {
                "principal": f"user:{email(caller)}",
                "groups": groups(caller),
                "sourceIp": OFFICE_IP,
            }
            cases[caller] = Case(reason, who | request)
        return cases


def write_settings(folder: Path, key_set: Path, resources: Iterable[Json], **rest: object) -> None:
    issuer = {
        "issuer": ISSUER,
        "audiences": [AUDIENCE],
        "jwksFile": "keys.json",
        "emailDomains": ["example.com"],
    }
    settings = {"version": 1, "identity": {"issuers": [issuer]}, **rest}
    lines = [f"{key}: {json.dumps(value)}" for key, value in settings.items()]
    lines += ["resources:", *(f"  - {json.dumps(resource)}" for resource in resources)]
    folder.mkdir()
    (folder / "keys.json").write_bytes(key_set.read_bytes())
    (folder / "iamgate.yaml").write_text("\n".join(lines) + "\n")


class OneResource(Workload):
    resource: ClassVar[Json] = {
        "name": "projects/bench/iap_web/compute/services/app",
        "hosts": ["*"],
    }

    @abstractmethod
    def binding(self, entry: int) -> Json: ...

    def bindings(self) -> list[Json]:
        return [self.binding(entry) for entry in range(self.size)]

    def write(self, folder: Path, key_set: Path) -> None:
        write_settings(folder, key_set, [self.resource | {"allowPolicy": "policy.json"}])
        (folder / "policy.json").write_text(allow_policy(self.bindings()))


def by_binding(allowed: bool, **request: object) -> Case:
    return Case("granted" if allowed else "no_binding", request)


class Hosts(OneResource):
    label = "hosts"
    tests = "host, path prefix"

    def grant(self, entry: int) -> tuple[str, str, str]:
        return team(entry), f"app{entry}.example.com", f"/api/{entry}/"

    def binding(self, entry: int) -> Json:
        group, host, prefix = self.grant(entry)
        return binding(group, f"request.host == '{host}' && request.path.startsWith('{prefix}')")

    def case(self, entry: int, allowed: bool) -> Case:
        _, host, prefix = self.grant(entry)
        return by_binding(
            allowed, url=f"https://{host}{prefix if allowed else '/api/none/'}orders/17?page=2"
        )


class Paths(OneResource):
    label = "paths"
    tests = "path prefix"

    def binding(self, entry: int) -> Json:
        return binding(STAFF, f"request.path.startsWith('/api/{entry}/')")

    def case(self, entry: int, allowed: bool) -> Case:
        return by_binding(
            allowed,
            url=f"https://app.example.com/api/{entry}{'' if allowed else 'x'}/orders/17?page=2",
        )


class Claims(OneResource):
    label = "claims"
    tests = "a claim's value"

    def binding(self, entry: int) -> Json:
        return binding(STAFF, f"request.auth.claims.team == 't{entry}'")

    def case(self, entry: int, allowed: bool) -> Case:
        return by_binding(
            allowed, url=APP_URL, claims={"team": f"t{entry}{'' if allowed else 'x'}"}
        )


class ClaimLists(OneResource):
    label = "roles"
    tests = "`in` a 200-item claim"
    # Each request holds its whole claim.
    varied_callers = 1_000

    def binding(self, entry: int) -> Json:
        return binding(STAFF, f"'team{entry}' in request.auth.claims.roles")

    def case(self, entry: int, allowed: bool) -> Case:
        roles = [*(f"role{n}" for n in range(199)), f"team{entry}{'' if allowed else 'x'}"]
        return by_binding(allowed, url=APP_URL, claims={"roles": roles})


class Patterns(OneResource):
    label = "patterns"
    tests = "`matches`"

    def binding(self, entry: int) -> Json:
        return binding(STAFF, f"request.path.matches('^/t{entry}/[0-9]+$')")

    def case(self, entry: int, allowed: bool) -> Case:
        return by_binding(allowed, url=f"{APP_URL}t{entry}/17{'' if allowed else '!'}")


class MixedPatterns(Patterns):
    """Patterns of several ordinary forms, for the cost of compiling them."""

    label = "mixed-patterns"
    ENDS = (r"\d+", r"[a-z0-9-]{1,64}", r"\w+(/(edit|history))?", r"[^/]+/items/[0-9a-f]{8}|17")

    def binding(self, entry: int) -> Json:
        end = self.ENDS[entry % len(self.ENDS)]
        return binding(STAFF, f"request.path.matches(r'^/t{entry}/({end})$')")


class Tunnels(OneResource):
    label = "tunnels"
    tests = "network, port"
    resource: ClassVar[Json] = {
        "name": "projects/bench/iap_tunnel/zones/a/instances/all",
        "destinations": ["*"],
    }
    PORTS = (22, 3306, 5432)

    def target(self, entry: int) -> tuple[IPv4Address, int]:
        return IPv4Address("10.0.0.0") + 16 * entry, self.PORTS[entry % len(self.PORTS)]

    def binding(self, entry: int) -> Json:
        network, port = self.target(entry)
        expression = f"inIpRange(destination.ip, '{network}/28') && destination.port == {port}"
        return binding(team(entry), expression, "roles/iap.tunnelResourceAccessor")

    def case(self, entry: int, allowed: bool) -> Case:
        network, port = self.target(entry)
        return by_binding(allowed, destination=f"{network + 5}:{port if allowed else 23}")


class Hierarchy(Workload):
    """Organization, division, folder, project, service. Project `p` is in division `p % DIVISIONS`."""

    label = "hierarchy"
    tests = "hours, level, tags"
    DIVISIONS = 5
    FROZEN = 3
    OUTSIDE = 4
    LEVEL = "accessPolicies/1/accessLevels/office"
    BOUNDARY = "organizations/1/locations/global/principalAccessBoundaryPolicies/divisions"
    MANAGER = "//cloudresourcemanager.googleapis.com/"

    def write(self, folder: Path, key_set: Path) -> None:
        inside = [f"{self.MANAGER}folders/{10 + division}" for division in range(self.OUTSIDE)]
        details = {
            "enforcementVersion": "latest",
            "rules": [{"resources": inside, "effect": "ALLOW"}],
        }
        target = {"principalSet": f"{self.MANAGER}organizations/1"}
        office = {"conditions": [{"ipSubnetworks": ["198.51.100.0/24"]}]}
        write_settings(
            folder,
            key_set,
            [*self.containers(), *self.services()],
            groups={"contractors@example.com": ["user:temp@example.com"]},
            accessLevels=[{"name": self.LEVEL, "title": "Office", "basic": office}],
            boundaryPolicies=[{"name": self.BOUNDARY, "details": details}],
            boundaryBindings=[
                {
                    "target": target,
                    "policyKind": "PRINCIPAL_ACCESS_BOUNDARY",
                    "policy": self.BOUNDARY,
                }
            ],
        )

    def containers(self) -> Iterable[Json]:
        frozen = self.deny("principalSet://goog/public:all", "frozen")
        contractors = self.deny("principalSet://goog/group/contractors@example.com", "prod")
        folders = max(self.DIVISIONS, self.size // 100)
        yield {
            "name": "organizations/1",
            "domains": ["example.com"],
            "tags": {"1/env": "prod"},
            **frozen,
        }
        for number in range(self.DIVISIONS):
            tags = {"tags": {"1/env": "frozen"}} if number == self.FROZEN else {}
            yield {"name": f"folders/{10 + number}", "parent": "organizations/1", **tags}
        for number in range(folders):
            yield {
                "name": f"folders/{100 + number}",
                "parent": f"folders/{10 + number % self.DIVISIONS}",
                **contractors,
            }
        for number in range(self.size // TEAMS):
            parent = f"folders/{100 + number % folders}"
            yield {
                "name": f"projects/app-{number}",
                "parent": parent,
                "tags": {"1/owner": f"team{number % TEAMS}"},
            }

    def services(self) -> Iterable[Json]:
        hours = f"request.time.getHours('{OFFICE_ZONE}')"
        expression = f"{hours} >= 9 && {hours} < 17 && '{self.LEVEL}' in request.auth.access_levels"
        for entry in range(self.size):
            yield {
                "name": f"projects/app-{entry // TEAMS}/iap_web/compute/services/s{entry}",
                "hosts": [f"app{entry}.example.com"],
                "allowPolicy": {"version": 3, "bindings": [binding(team(entry), expression)]},
            }

    @staticmethod
    def deny(principals: str, environment: str) -> Json:
        rule = {
            "deniedPrincipals": [principals],
            "deniedPermissions": ["iap.googleapis.com/webServiceVersions.accessViaIAP"],
            "denialCondition": {
                "title": "bench",
                "expression": f"resource.matchTag('1/env', '{environment}')",
            },
        }
        return {"denyPolicies": [{"rules": [{"denyRule": rule}]}]}

    def case(self, entry: int, allowed: bool) -> Case:
        division = entry // TEAMS % self.DIVISIONS
        closed = {self.FROZEN: "denied_by_rule", self.OUTSIDE: "outside_boundary"}.get(division)
        if allowed and closed:
            entry -= 2 * TEAMS
        request = {"url": f"https://app{entry}.example.com/orders/17?page=2"}
        if allowed:
            return Case("granted", request)
        return (
            Case(closed, request)
            if closed
            else Case("no_binding", request | {"sourceIp": "203.0.113.9"})
        )

    def cases(self, allowed: bool, callers: int) -> dict[int, Case]:
        if callers > 1 or allowed:
            return super().cases(allowed, callers)
        # The last service is outside the boundary, the cheapest denial. Take the dearest: a condition that fails.
        [(caller, (_, request))] = super().cases(True, 1).items()
        return {caller: Case("no_binding", request | {"sourceIp": "203.0.113.9"})}


WORKLOADS: list[type[Workload]] = [Hosts, Paths, Hierarchy, Tunnels]
