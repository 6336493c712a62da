"""Loads three replicas through Envoy while they restart, die and reload."""

import argparse
import signal
import time
from collections.abc import Callable
from pathlib import Path

from harness.policy import allow_policy, app, grant, render, write, write_policy
from harness.process import until
from harness.server import Server

from .fleet import Fleet
from .load import Load
from .runner import run_and_exit, run_phases

BINDINGS = 100
# Memory is flat if it ends within this much of what it was a quarter of the way in.
GROWTH = 1.15


def policy_text(revision: int) -> str:
    """Every revision lets staff into /pages/, nobody into /admin, and anyone into /revision/N."""
    filler = (
        grant(f"user:other{n}@example.com", when=f"request.path == '/{revision}/{n}'")
        for n in range(BINDINGS - 2)
    )
    marker = grant("allUsers", when=f"request.path == '/revision/{revision}'")
    staff = grant("domain:example.com", when="request.path.startsWith('/pages/')")
    return render(allow_policy(*filler, marker, staff))


def broken(text: str, revision: int) -> str:
    """Spoils the staff's condition. A reader that skipped it would open /admin."""
    before, _, after = text.rpartition("  condition:")
    mistakes = [
        f"  conditon:{after}",
        "  condition:\n",
        f"  condition:{after.replace('request.path', 'request.pth')}",
        f"  condition:{after.replace(')', '')}",
    ]
    return before + mistakes[revision // 10 % len(mistakes)]


def rolling_restart(fleet: Fleet[Server]) -> None:
    for index, replica in enumerate(list(fleet.replicas)):
        replica.process.terminate()
        fleet.replace(index)
        assert replica.process.returncode == 0


def kill_one(fleet: Fleet[Server]) -> None:
    fleet.replicas[0].process.kill()
    time.sleep(5)
    fleet.replace(0)


def reload_once(fleet: Fleet[Server], file: Path, template: str, revision: int) -> None:
    """Edits the file and waits for each replica. Every tenth edit is broken."""
    is_broken = revision % 10 == 5
    text = template.replace("/0/", f"/{revision}/").replace("/revision/0", f"/revision/{revision}")
    before = fleet.replicas[0].status()["version"]
    save = write if revision % 4 < 2 else Path.write_text
    save(file, broken(text, revision) if is_broken else text)
    # Left to itself a replica waits for the file to rest, which would make this run too long.
    if revision % 7:
        for replica in fleet.replicas:
            replica.process.send_signal(signal.SIGHUP)

    def have_all_noticed() -> bool:
        statuses = [replica.status() for replica in fleet.replicas]
        versions = {status["version"] for status in statuses}
        if is_broken:
            assert versions == {before}, "a broken policy was loaded"
            return all(status["lastError"] for status in statuses)
        return (
            len(versions) == 1
            and before not in versions
            and not any(status["lastError"] for status in statuses)
        )

    until(have_all_noticed)
    assert fleet.envoy.get(f"/revision/{revision}").status == (401 if is_broken else 200)


def soak(folder: Path, reloads: int) -> bool:
    template = policy_text(0)
    file = write(folder / "policy" / "allow.yaml", template)
    memory: dict[int, list[float]] = {}

    def reload_many(fleet: Fleet[Server]) -> None:
        for revision in range(1, reloads + 1):
            reload_once(fleet, file, template, revision)
            if revision % (reloads // 4) == 0:
                memory[revision] = fleet.resident_megabytes()

    phases: dict[str, Callable[[Fleet[Server]], None]] = {
        "Steady": lambda _: time.sleep(5),
        "Rolling restart": rolling_restart,
        "`kill -9` of one": kill_one,
        f"{reloads:,} reloads": reload_many,
    }
    policy = write_policy(file.parent, app(allowPolicy=file.name))
    with Fleet(lambda address: Server(policy, listen=address)) as fleet:
        fleet.start()
        is_faultless = run_phases(fleet, Load(folder, fleet.envoy.web_port), phases)

    print("\n| After reload | Resident MB of each replica |\n|--:|---|")
    for revision, sizes in memory.items():
        print(f"| {revision:,} | {', '.join(f'{size:.1f}' for size in sizes)} |")
    first, *_, last = (sum(sizes) for sizes in memory.values())
    return is_faultless and last <= first * GROWTH


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/soak", description=__doc__)
    parser.add_argument("--reloads", type=int, default=1000, help="at least 4 (default 1000)")
    reloads = parser.parse_args().reloads
    if reloads < 4:
        parser.error("--reloads must be at least 4")
    run_and_exit(lambda folder: soak(folder, reloads))


main()
