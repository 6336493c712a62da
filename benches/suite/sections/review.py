"""`iamgate access` and a `never` case, on 10,000 bindings and 10,000 people."""

import json
from functools import partial
from pathlib import Path
from statistics import median

from ..bench import Bench
from ..cost import cost
from ..findings import Findings, Target, duration, megabytes, table
from ..policies import TEAMS, WEB_ROLE, Json, email, team

SIZE = 10_000
LOG_BYTES = 1 << 30


def run(bench: Bench) -> Findings:
    folder = bench.scratch / "review"
    folder.mkdir()
    for name, policy in {"one": one_resource(), "many": many_resources()}.items():
        (folder / name).mkdir()
        (folder / name / "iamgate.yaml").write_text(json.dumps(policy, indent=1))
    never = {"resource": "projects/p", "where": "request.path.startsWith('/admin/')"}
    cases = folder / "cases.json"
    cases.write_text(json.dumps([{"name": "admin", "never": never}]))
    questions: dict[str, list[object]] = {
        "who reaches a resource": ["access", "--json", "--resource", "projects/p/s0"],
        "what a person reaches": ["access", "--json", "--principal", f"user:{email(0)}"],
        "one `never`": ["test", cases],
    }
    runs = {
        (question, name): partial(cost, bench, [*command, "--policy", folder / name])
        for question, command in questions.items()
        for name in ("one", "many")
    }
    seconds = {
        key: median(taken for taken, _ in samples)
        for key, samples in bench.interleave(3, runs).items()
    }
    rows = [[it, duration(seconds[it, "one"]), duration(seconds[it, "many"])] for it in questions]
    header = ["Question", "Bindings on one resource", "On 10,000 resources"]
    worst = max(seconds.values())
    target = Target("A review or a proof, worst case", "under 1 s", duration(worst), worst < 1)
    return Findings({"review": f"{table(header, rows)}\n\n{unused(bench, folder)}"}, [target])


def unused(bench: Bench, folder: Path) -> str:
    request = {"principal": f"user:{email(0)}", "url": "https://s0.example.com/api/0/" + "x" * 400}
    line = json.dumps({"allowed": True, "request": request}) + "\n"
    log, size, peaks = folder / "log", LOG_BYTES // (16 if bench.quick else 1), []
    for megabytes_of_log in 1, size >> 20:
        with log.open("w") as file:
            file.writelines(line * ((1 << 20) // len(line)) for _ in range(megabytes_of_log))
        taken, peak = cost(bench, ["access", "--policy", folder / "one", "--unused", log])
        peaks.append(megabytes(peak))
    log.unlink()
    return (
        f"`--unused` reads {size >> 20:,} MiB of log in {duration(taken)} and {peaks[1]}, "
        f"against {peaks[0]} for 1 MiB."
    )


def binding(entry: int) -> Json:
    condition = {"title": "t", "expression": f"request.path.startsWith('/api/{entry}/')"}
    return {"role": WEB_ROLE, "members": [f"group:{team(entry)}"], "condition": condition}


def service(entry: int, bindings: list[Json]) -> Json:
    policy = {"version": 3, "bindings": bindings}
    name, host = f"projects/p/s{entry}", f"s{entry}.example.com"
    return {"name": name, "hosts": [host], "allowPolicy": policy}


def with_people(services: list[Json]) -> Json:
    groups = {team(n): [f"user:{email(it)}" for it in range(n, SIZE, TEAMS)] for n in range(TEAMS)}
    return {"version": 1, "groups": groups, "resources": [{"name": "projects/p"}, *services]}


def one_resource() -> Json:
    return with_people([service(0, [binding(entry) for entry in range(SIZE)])])


def many_resources() -> Json:
    return with_people([service(entry, [binding(entry)]) for entry in range(SIZE)])
