"""Builds policies and writes them to disk."""

import json
from pathlib import Path
from typing import Any

import yaml

from .tokens import AUDIENCE, ISSUER, KEY, key_set

WEB = "roles/iap.httpsResourceAccessor"
TUNNEL = "roles/iap.tunnelResourceAccessor"
ADMIN = "roles/iap.admin"

Document = dict[str, Any]


def grant(*members: str, when: str | None = None, role: str = WEB) -> Document:
    """A role binding."""
    condition = {"condition": {"title": "Under test", "expression": when}} if when else {}
    return {"role": role, "members": list(members), **condition}


def allow_policy(*bindings: Document) -> Document:
    return {"version": 3, "bindings": list(bindings)}


def app(*bindings: Document, name: str = "wiki", **fields: object) -> Document:
    """A resource. Unless `fields` say how it is selected, it has every host and destination."""
    is_selected = fields.keys() & {"hosts", "destinations", "workloads"}
    everything = {} if is_selected else {"hosts": ["*"], "destinations": ["*"]}
    return {"name": name, **everything, "allowPolicy": allow_policy(*bindings), **fields}


def issuer(**changes: object) -> Document:
    """The issuer that `tokens.token` speaks for."""
    return {"issuer": ISSUER, "audiences": [AUDIENCE], "jwksFile": "keys.json", **changes}


def render(document: object, suffix: str = ".yaml") -> str:
    if suffix == ".json":
        return json.dumps(document, indent=1)
    # Through JSON, so that a value used twice is written twice and not as an alias.
    return yaml.safe_dump(json.loads(json.dumps(document)), sort_keys=False)


def write(path: Path, document: object) -> Path:
    """Writes text as it is and anything else as JSON or YAML, by renaming a finished file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_name(f".{path.name}.tmp")
    unfinished.write_text(document if isinstance(document, str) else render(document, path.suffix))
    unfinished.replace(path)
    return path


def write_policy(
    folder: Path, *resources: Document, identity: Document | None = None, **top: object
) -> Path:
    """Writes iamgate.yaml, trusting `issuer()` unless `identity` lists issuers."""
    if not (folder / "keys.json").exists():
        write(folder / "keys.json", key_set(KEY))
    trusted = {"issuers": [issuer()], **(identity or {})}
    manifest = {"version": 1, "identity": trusted, "resources": list(resources), **top}
    write(folder / "iamgate.yaml", manifest)
    return folder
