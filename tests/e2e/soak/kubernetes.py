"""Loads and writes to three replicas that share ConfigMaps, while they and the API server fail.

It passes if no check fails or gets a wrong verdict, no acknowledged write or revocation is lost,
no replica goes back to an older policy, and all agree after each fault. It stays on loopback:

    scripts/setup python wrk etcd kube-apiserver && cargo build
    PYTHONPATH=tests/e2e .tools/venv/bin/python -m soak.kubernetes

IAMGATE_BIN names another binary.
"""

import contextlib
import random
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from harness.api import ApiServer, managed
from harness.cluster import Cluster, location
from harness.grants import PROD, entitlement
from harness.policy import allow_policy, app, grant, render
from harness.process import PATIENCE, until

from .fleet import Fleet
from .load import Load
from .runner import run_and_exit, run_phases
from .writers import Writers

POLICY = "shop"
# The ConfigMap that decides the load's requests, and that the faults strike.
PAGES = "shop-pages"
GOOD = render(allow_policy(grant("domain:example.com", when="request.path.startsWith('/pages/')")))
# Either would open /admin if it were served.
MISSPELT = GOOD.replace("condition:", "conditon:")
WIDE_OPEN = render(allow_policy(grant("allUsers")))
REST_MILLISECONDS = 50
FAULT_SECONDS = 1


class Faults:
    def __init__(self, cluster: Cluster, fleet: Fleet[ApiServer]) -> None:
        self._cluster, self._fleet = cluster, fleet
        self.writers = Writers(fleet)

    def steady(self) -> None:
        with self._writing():
            time.sleep(FAULT_SECONDS)

    def kill_replicas(self) -> None:
        with self._writing():
            for index, is_writing in enumerate(self.writers.is_writing):
                assert is_writing.wait(PATIENCE)
                time.sleep(random.uniform(0, 0.02))
                self._fleet.replicas[index].process.kill()
                self._fleet.replace(index)
                time.sleep(FAULT_SECONDS)

    def kill_api_server(self) -> None:
        with self._writing():
            assert self.writers.is_writing[0].wait(PATIENCE)
            self._cluster.stop()
            self._endure()
            self._cluster.start()

    def delete_config_map(self) -> None:
        with self._writing():
            self._cluster.delete(PAGES)
            self._endure()
            self._cluster.apply(POLICY, PAGES, {"pages.yaml": GOOD})

    def break_config_map(self) -> None:
        with self._writing():
            self._cluster.apply(POLICY, PAGES, {"pages.yaml": MISSPELT})
            self._endure()
            self._cluster.apply(POLICY, PAGES, {"pages.yaml": GOOD})

    def double_config_map(self) -> None:
        """The copy of the grants stays, and must not bring back those that are revoked later."""
        with self._writing():
            self._cluster.apply(POLICY, "a-copy-of-grants", self._cluster.read(f"{POLICY}-grants"))
            self._cluster.apply(POLICY, "a-copy", {"pages.yaml": WIDE_OPEN})
            self._endure()
            self._cluster.delete("a-copy")

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        """Writes must succeed both before the block and after it."""
        with self.writers.running():
            self.writers.wait_for_writes()
            yield
            self.writers.wait_for_writes()

    def _endure(self) -> None:
        """Waits until every replica reports the fault, and then a while."""
        replicas = self._fleet.replicas
        until(lambda: all(one.metric("iamgate_stale", subject="policy") for one in replicas))
        time.sleep(FAULT_SECONDS)


def create_policy(cluster: Cluster, folder: Path) -> None:
    ssh = entitlement(eligible=["domain:example.com"], approvers=None)
    pages = app(name="pages", hosts=["*"], allowPolicy="pages.yaml")
    managed(folder, pages, {"name": PROD, "destinations": ["prod"]}, entitlements=[ssh])
    files = {file.name: file.read_text() for file in folder.iterdir()}
    cluster.apply(POLICY, "shop-wiki", {"wiki.json": files.pop("wiki.json")})
    cluster.apply(POLICY, PAGES, {"pages.yaml": GOOD})
    cluster.apply(POLICY, "shop", files)


def survives(folder: Path) -> bool:
    phases: dict[str, Callable[[Faults], None]] = {
        "Steady": Faults.steady,
        "`kill -9` of each replica": Faults.kill_replicas,
        "`kill -9` of the API server": Faults.kill_api_server,
        "A ConfigMap deleted": Faults.delete_config_map,
        "A ConfigMap broken": Faults.break_config_map,
        "A ConfigMap doubled": Faults.double_config_map,
    }
    with (
        Cluster() as cluster,
        Fleet(lambda at: ApiServer(location(POLICY), listen=at, env=cluster.env)) as fleet,
    ):
        create_policy(cluster, folder / "policy")
        fleet.start()
        faults = Faults(cluster, fleet)
        load = Load(folder, fleet.envoy.web_port, REST_MILLISECONDS)
        is_faultless = run_phases(faults, load, phases)
    print(f"\n{faults.writers.summary()}")
    return is_faultless


run_and_exit(survives)
