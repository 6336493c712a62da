"""A policy with one entitlement, `ssh`, that engineers may request and Ann approves."""

from pathlib import Path
from typing import Any

from .api import PROJECT, managed
from .checks import connect_check
from .policy import TUNNEL, Document, write
from .server import Server
from .tokens import bearer

PROD = f"{PROJECT}/iap_tunnel/zones/a/instances/prod"
GRANTS_FILE = "iamgate-grants.json"


def tunnel_role(when: str = "destination.port == 22") -> Document:
    return {"role": TUNNEL, "condition": {"expression": when}}


def entitlement(**changes: object) -> Document:
    """A change to None leaves that key out."""
    usual = {"name": "ssh", "resource": PROD, "roles": [tunnel_role()], "maxDuration": "1h"}
    people = {"eligible": ["group:eng@example.com"], "approvers": ["user:ann@example.com"]}
    return {
        key: value for key, value in {**usual, **people, **changes}.items() if value is not None
    }


def entitled(
    folder: Path, *entitlements: Document, denied: Document | None = None, **top: Any
) -> Path:
    prod = {"name": PROD, "destinations": ["prod"], "denyPolicies": [denied] if denied else []}
    groups = {"eng@example.com": [f"user:{who}@example.com" for who in ("mia", "bo", "ann")]}
    return managed(folder, prod, entitlements=list(entitlements), groups=groups, **top)


def write_grants(folder: Path, *grants: Document) -> Path:
    return write(folder / GRANTS_FILE, {"version": 1, "grants": list(grants)})


def reaches(server: Server, who: str = "mia", destination: str = "prod:22") -> bool:
    return server.verdict(connect_check(destination, bearer(f"{who}@example.com"))) == 200
