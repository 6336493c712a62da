"""`iamgate validate` on policies of awkward shapes, each against a plain one."""

import json
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import median
from typing import NamedTuple

from ..bench import Bench
from ..cost import cost
from ..findings import Findings, duration, megabytes, table, times
from ..policies import STAFF, WEB_ROLE, Hosts, Json, allow_policy, email

MIB = 1 << 20
CONFIG = "iamgate.yaml"
Files = dict[str, str]


class Shape(NamedTuple):
    name: str
    against: str
    files: Files
    plain: Files
    is_refused: bool = False


def run(bench: Bench) -> Findings:
    rows = []
    for number, shape in enumerate(shapes()):
        odd = write(bench.scratch / f"shape-{number}", shape.files)
        plain = write(bench.scratch / f"shape-{number}-plain", shape.plain)
        runs = {
            odd: partial(cost, bench, ["validate", "--policy", odd], shape.is_refused),
            plain: partial(cost, bench, ["validate", "--policy", plain]),
        }
        (seconds, peak), (plain_seconds, plain_peak) = (
            [median(values) for values in zip(*samples, strict=True)]
            for samples in bench.interleave(3, runs).values()
        )
        time = f"{duration(seconds)} ({times(seconds / plain_seconds)})"
        memory = f"{megabytes(peak)} ({times(peak / plain_peak)})"
        rows.append([shape.name, shape.against, time, memory])
    header = ["Policy", "Against", "CPU time", "Peak memory"]
    return Findings(printed=table(header, rows, text_columns=2))


def shapes() -> Iterator[Shape]:
    rule = {"deniedPermissions": ["iap.googleapis.com/webServiceVersions.accessViaIAP"]}
    rules = [{"denyRule": rule | {"deniedPrincipals": [f"user:{email(n)}"]}} for n in range(1080)]
    for kind, use, text in (
        ("allow", {"allowPolicy": "shared.json"}, hosts_policy(160_000)),
        ("deny", {"denyPolicies": ["shared.json"]}, json.dumps({"rules": rules})),
    ):
        file = {"shared.json": text}
        yield Shape(
            f"1,600 resources share a 160 KB {kind} policy",
            "one has it",
            file | tree({}, [use] * 1600),
            file | tree({}, [use, *[{}] * 1599]),
        )

    tagged = [{"tags": {"1/own": str(n)}} for n in range(10_000)]
    many, one = ({"tags": {f"1/key{n}": "a" for n in range(count)}} for count in (999, 1))
    yield Shape(
        "999 tags over 10,000 tagged resources", "one tag", tree(many, tagged), tree(one, tagged)
    )

    unknown = [{"role": f"roles/unknown{n}", "members": [f"group:{STAFF}"]} for n in range(1000)]
    deleted = [{"role": WEB_ROLE, "members": [f"deleted:user:{email(0)}?uid=1"]}] * 1000
    warned = {"_notes": ["é" * 512] * (16 << 10), "bindings": unknown + deleted}
    line, indented = (json.dumps(warned, indent=it, ensure_ascii=False) for it in (None, 1))
    yield Shape(
        "2,000 warnings on a line of 16 MiB", "indented", {"p.json": line}, {"p.json": indented}
    )

    for name, file_name, text in (
        ("8 MiB of YAML flow list", "p.yaml", "bindings: []\n_x:\n- [" + "a," * 4 * MIB + "a]\n"),
        ("60 MiB of JSON zeros", "p.json", '{"_x": [' + "0," * 30 * MIB + "0]}"),
    ):
        plain = {"p.json": hosts_policy(2 * MIB)}
        yield Shape(f"{name}, refused", "2 MiB of bindings", {file_name: text}, plain, True)


def hosts_policy(size: int) -> str:
    """An allow policy of a little under that many bytes."""
    longest = len(json.dumps(Hosts(1).binding(size))) + 2
    return allow_policy(Hosts(size // longest).bindings())


def tree(root: Json, children: list[Json]) -> Files:
    resources = [{"name": "projects/a", **root}]
    resources += [{"name": f"projects/a/{n}", **child} for n, child in enumerate(children)]
    return {CONFIG: json.dumps({"version": 1, "resources": resources})}


def write(folder: Path, files: Files) -> Path:
    folder.mkdir(exist_ok=True)
    for name, text in files.items():
        (folder / name).write_text(text, encoding="utf-8")
    return folder if CONFIG in files else folder / next(iter(files))
