"""How the time of `iamgate diff` grows with the policy and with the number of edits."""

import json
import resource
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from statistics import median

from .. import processes, tools
from ..bench import Bench
from ..findings import Findings, Target, duration, table, times
from ..policies import STAFF, WEB_ROLE, Hierarchy, Hosts, Json, Tunnels, Workload, binding, team
from ..processes import BenchError

SIZE = 10_000
# Ten times the size may cost twice as much for each item, which the processor's caches account for.
LINEAR = 20
# The file, and a text in it with its replacement. Each edit takes access away in one place and gives it in another.
EDITS: dict[type[Workload], tuple[str, str, str]] = {
    Hosts: ("policy.json", "'/api/50/'", "'/moved/'"),
    Hierarchy: ("iamgate.yaml", "group:team0@", "group:team1@"),
    Tunnels: ("policy.json", "'10.0.1.0/28'", "'10.200.0.0/28'"),
}

# From a size, and whether the edit is made, to the files of a policy.
Shape = Callable[[int, bool], dict[str, Json]]


def allow(bindings: Iterable[Json]) -> Json:
    return {"version": 3, "bindings": list(bindings)}


def one_resource(bindings: Iterable[Json], **rest: object) -> dict[str, Json]:
    app = {"name": "projects/app", "hosts": ["*"], "allowPolicy": allow(bindings)}
    return {"iamgate.yaml": {"version": 1, "resources": [app], **rest}}


def service(entry: int, **rest: object) -> Json:
    return {"name": f"projects/app/s{entry}", "hosts": [f"s{entry}.example.com"], **rest}


def patterns(size: int, edited: bool) -> dict[str, Json]:
    return one_resource(
        binding(
            team(0) if edited and entry == 0 else STAFF,
            f"request.path.matches('^/api/{entry}/[a-z]+$')",
        )
        for entry in range(size)
    )


def tags(size: int, edited: bool) -> dict[str, Json]:
    tests = (f"resource.matchTag('1/app', 'a{entry}')" for entry in range(size))
    bindings = (binding(team(entry), test) for entry, test in enumerate(tests))
    services = (service(entry, tags={"1/app": f"a{entry or int(edited)}"}) for entry in range(size))
    resources = [{"name": "projects/app", "allowPolicy": allow(bindings)}, *services]
    return {"iamgate.yaml": {"version": 1, "resources": resources}}


def nested_groups(size: int, edited: bool, is_cycle: bool) -> dict[str, Json]:
    groups = {f"g{n}@example.com": [f"group:g{n + 1}@example.com"] for n in range(size - 1)}
    innermost = ["user:new@example.com" if edited else "user:old@example.com"]
    groups[f"g{size - 1}@example.com"] = innermost + ["group:g0@example.com"] * is_cycle
    return one_resource([{"role": WEB_ROLE, "members": ["group:g0@example.com"]}], groups=groups)


def moved_paths(size: int, edited: bool) -> dict[str, Json]:
    return one_resource(
        binding(team(entry), f"request.path.startsWith('/v{int(edited)}/{entry}/')")
        for entry in range(size)
    )


def shared_file(size: int, edited: bool) -> dict[str, Json]:
    services = [service(entry, allowPolicy="shared.json") for entry in range(size)]
    return {
        "iamgate.yaml": {"version": 1, "resources": [{"name": "projects/app"}, *services]},
        "shared.json": allow([{"role": WEB_ROLE, "members": [f"group:{team(edited)}"]}]),
    }


SHAPES: dict[str, Shape] = {
    "one of N bindings that use `matches`": patterns,
    "one tag among N resources, each with a binding on its own tag": tags,
    "one member of N groups in a chain": partial(nested_groups, is_cycle=False),
    "one member of N groups in a cycle": partial(nested_groups, is_cycle=True),
    "all N bindings of one resource": moved_paths,
    "a file that N resources share": shared_file,
}


def run(bench: Bench) -> Findings:
    writers = {
        f"one of N bindings, {kind.label}": partial(write_workload, bench, kind) for kind in EDITS
    } | {label: partial(write_shape, bench, label) for label in SHAPES}
    size = SIZE // 5 if bench.quick else SIZE
    timers = {
        (label, count): partial(time_diff, bench, *write(count))
        for label, write in writers.items()
        for count in (size // 10, size)
    }
    seconds = {key: median(samples) for key, samples in bench.interleave(3, timers).items()}
    growth = {label: seconds[label, size] / seconds[label, size // 10] for label in writers}
    worst = max(growth.values())
    target = Target(
        "`diff` at ten times the size, worst shape",
        f"linear (at most {LINEAR}x)",
        times(worst),
        worst <= LINEAR,
    )
    rows = [[label, duration(seconds[label, size]), times(growth[label])] for label in writers]
    header = ["Edit", f"CPU time, N = {size:,}", f"Against N = {size // 10:,}"]
    return Findings({"diff": table(header, rows)}, [target])


def write_workload(bench: Bench, kind: type[Workload], size: int) -> list[Path]:
    file, old_text, new_text = EDITS[kind]
    old, new = bench.policy(kind(size)), bench.policy(kind(size), copy="edited")
    (new / file).write_text((old / file).read_text().replace(old_text, new_text, 1))
    return [old, new]


def write_shape(bench: Bench, label: str, size: int) -> list[Path]:
    name = f"diff-{list(SHAPES).index(label)}-{size}"
    folders = [bench.scratch / f"{name}-{side}" for side in ("old", "new")]
    for folder, edited in zip(folders, (False, True), strict=True):
        folder.mkdir()
        for file, content in SHAPES[label](size, edited).items():
            (folder / file).write_text(json.dumps(content, indent=1))
    return folders


def children_cpu_seconds() -> float:
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    return used.ru_utime + used.ru_stime


def time_diff(bench: Bench, old: Path, new: Path) -> float:
    cores = bench.server_core | bench.client_core
    before = children_cpu_seconds()
    printed = processes.output([tools.IAMGATE, "diff", old, new, "--json"], cores, status=1)
    seconds = children_cpu_seconds() - before

    report = json.loads(printed)
    changes = [change["change"] for change in report["changes"]]
    # A pattern gives examples, but no proof.
    is_done = all("interpreter" in reason["message"] for reason in report["reasons"])
    if not is_done or set(changes) != {"gains", "loses"}:
        raise BenchError(
            f"{new.name}: expected a complete diff with a gain and a loss\n{printed[:2000]}"
        )
    requests = "".join(json.dumps(change["request"]) + "\n" for change in report["changes"])
    for policy, allowed_if in ((old, "loses"), (new, "gains")):
        answers = processes.output(
            [tools.IAMGATE, "check", "--policy", policy, "--requests", "-"], cores, requests
        )
        if [json.loads(line)["allowed"] for line in answers.splitlines()] != [
            it == allowed_if for it in changes
        ]:
            raise BenchError(f"{new.name}: `check` does not confirm the diff's requests")
    return seconds
