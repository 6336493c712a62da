"""What is particular to `kube://`, against a real API server."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.api import WIKI, Refused, managed, refused
from harness.checks import web_check
from harness.grants import GRANTS_FILE, entitled, entitlement, reaches
from harness.policy import allow_policy, app, grant, render, write, write_policy
from harness.process import until
from harness.stores import KubernetesStore
from harness.tokens import bearer

MIA, BO = "user:mia@example.com", "user:bo@example.com"
MIB = 1 << 20


@pytest.fixture
def store(cluster, tmp_path):
    """`ssh` needs Ann's or Cy's approval, and `quick` none."""
    write(tmp_path / "wiki.json", allow_policy(grant(MIA)))
    ssh = entitlement(approvers=["user:ann@example.com", "user:cy@example.com"])
    made = KubernetesStore(
        entitled(tmp_path, ssh, entitlement(name="quick", approvers=None)), cluster
    )
    made.publish()
    return made


@pytest.fixture
def start(serve_api, store):
    """Starts a replica."""
    return lambda: serve_api(store.policy, env=store.env)


def browses(server, who="mia", **request):
    return server.verdict(web_check(headers=bearer(f"{who}@example.com"), **request)) == 200


def last_error(server):
    return until(lambda: server.status()["lastError"])


def stored_grants(store):
    return {it["id"]: it for it in json.loads(store.read(GRANTS_FILE))["grants"]}


def call(server, who, verb, **fields):
    return server.client(who).rpc(f"Grants/{verb}Grant", **fields)


def race(*calls):
    """Each call's answer, or the code of its refusal."""
    together = threading.Barrier(len(calls))

    def outcome(each):
        function, *arguments = each
        together.wait()
        try:
            return function(*arguments)
        except Refused as refusal:
            return str(refusal).split(":")[0]

    with ThreadPoolExecutor(len(calls)) as pool:
        return list(pool.map(outcome, calls))


def test_validate_names_the_config_map_and_key(store):
    assert store.run("validate", "--policy", store.policy).returncode == 0
    write(store.folder / "wiki.json", allow_policy(grant("nobody")))
    store.publish("wiki.json")
    done = store.run("validate", "--policy", store.policy)
    assert done.returncode != 0
    assert f"configmap/{store.name}-wiki/wiki.json:7:" in done.stdout + done.stderr


def test_diff_compares_a_cluster_with_a_directory(store):
    def changes(old, new):
        found = json.loads(store.run("diff", old, new, "--json").stdout)["changes"]
        return {(change["change"], change["request"]["principal"]) for change in found}

    assert changes(store.policy, store.folder) == set()
    write(store.folder / "wiki.json", allow_policy(grant(MIA, BO)))
    assert changes(store.policy, store.folder) == {("gains", BO)}
    assert changes(store.folder, store.policy) == {("loses", BO)}


@pytest.mark.parametrize(
    ("policy", "cause"),
    [
        ("kube://iamgate", "kube://NAMESPACE/NAME"),
        ("kube://iamgate/a,b", "kube://NAMESPACE/NAME"),
        ("kube://iamgate/absent", "iamgate/policy=absent"),
        ("kube://default/main", "forbidden"),
    ],
)
def test_a_wrong_location_is_explained(cluster, tmp_path, policy, cause):
    anywhere = ["--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0"]
    done = KubernetesStore(tmp_path, cluster).run("serve", "--policy", policy, *anywhere)
    assert done.returncode == 2
    assert cause in done.stderr


def test_a_doubled_key_does_not_load_and_stops_no_revocation(cluster, store, start):
    server, replica = start(), start()
    active = call(server, "mia", "Request", entitlement="quick")
    until(lambda: reaches(replica))
    copy = f"{store.name}-copy"
    cluster.apply(store.name, copy, {"wiki.json": render(allow_policy(grant(BO)), ".json")})
    assert f"wiki.json is in two ConfigMaps, {copy} and {store.name}-wiki" in last_error(replica)
    assert (browses(replica), browses(replica, "bo")) == (True, False)
    with refused("FAILED_PRECONDITION"):
        server.client("root").add(WIKI, grant(BO))
    call(server, "mia", "Revoke", id=active["id"])
    assert not reaches(server)
    until(lambda: not reaches(replica))

    cluster.delete(f"{store.name}-wiki")
    until(lambda: browses(replica, "bo"))
    assert not reaches(replica)


def test_a_config_map_that_loses_its_label_is_missed(cluster, store, start):
    server = start()
    cluster.apply(None, f"{store.name}-wiki", {"wiki.json": store.read("wiki.json")})
    assert f"iamgate/policy={store.name}" in last_error(server)
    assert browses(server)
    store.publish("wiki.json")
    until(lambda: server.metric("iamgate_stale") == 0)


def test_binary_data_is_read_and_written(cluster, store, start):
    cluster.delete(f"{store.name}-wiki")
    content = (store.folder / "wiki.json").read_bytes()
    cluster.apply(store.name, f"{store.name}-wiki", {"wiki.json": content, "notes": "kept"})
    server = start()
    assert browses(server)
    written = server.client("root").add(WIKI, grant(BO))
    stored = cluster.read(f"{store.name}-wiki")
    assert (json.loads(stored["wiki.json"]), stored["notes"]) == (written, "kept")


def test_every_page_of_a_list_is_read(serve, cluster, tmp_path):
    names = [f"app{number}" for number in range(60)]
    for name in names:
        write(tmp_path / f"{name}.json", allow_policy(grant(f"user:{name}@example.com")))
    apps = [app(name=it, hosts=[f"{it}.example.com"], allowPolicy=f"{it}.json") for it in names]
    store = KubernetesStore(write_policy(tmp_path, *apps), cluster)
    store.publish()
    server = serve(store.policy, env=store.env)
    assert all(browses(server, name, host=f"{name}.example.com") for name in names)


def test_a_write_fits_to_the_byte_and_no_further(cluster, store, start):
    name, root = f"{store.name}-wiki", start().client("root")
    root.set(WIKI, allow_policy(grant(BO)))
    text = store.read("wiki.json")
    cluster.apply(store.name, name, {"wiki.json": text, "padding": "x" * (MIB - len(text))})
    with refused(f"RESOURCE_EXHAUSTED: .*wiki.json in the ConfigMap {name}.* 1 MiB"):
        root.set(WIKI, allow_policy(grant("user:bob@example.com")))
    assert store.read("wiki.json") == text
    root.set(WIKI, allow_policy(grant("user:cy@example.com")))
    assert len(store.read("wiki.json")) == len(text)


def test_an_immutable_config_map_is_named(cluster, store, start):
    name = f"{store.name}-wiki"
    cluster.apply(store.name, name, {"wiki.json": store.read("wiki.json")}, immutable=True)
    with refused(f"FAILED_PRECONDITION: .*{name} is immutable"):
        start().client("root").add(WIKI, grant(BO))


def test_grants_come_only_from_their_own_config_map(cluster, store, start):
    server = start()
    call(server, "mia", "Request", entitlement="quick")
    cluster.apply(store.name, f"{store.name}-backup", {GRANTS_FILE: store.read(GRANTS_FILE)})
    assert reaches(server)
    cluster.delete(f"{store.name}-grants")
    until(lambda: not reaches(server))
    assert not reaches(start())
    again = call(server, "bo", "Request", entitlement="quick")
    assert list(stored_grants(store)) == [again["id"]]


def test_an_unlabelled_config_map_is_not_taken_for_grants(cluster, store, start):
    cluster.apply(None, f"{store.name}-grants", {"other": "kept"})
    with refused(f"FAILED_PRECONDITION: .*{store.name}-grants exists without the label"):
        call(start(), "mia", "Request", entitlement="quick")
    assert cluster.read(f"{store.name}-grants") == {"other": "kept"}


def test_a_replica_answers_for_what_another_just_wrote(start):
    one, other = start(), start()
    for _ in range(2):
        asked = call(one, "mia", "Request", entitlement="ssh")
        assert other.client("mia").rpc("Grants/ListGrants") == {"grants": [asked]}
        call(one, "ann", "Deny", id=asked["id"])
        asked = call(other, "mia", "Request", entitlement="ssh")
        call(one, "ann", "Approve", id=asked["id"])
        assert call(other, "mia", "Revoke", id=asked["id"])["approver"] == "user:ann@example.com"
    written = one.client("root").add(WIKI, grant(BO))
    assert other.client("root").get(WIKI) == written


def test_of_two_approvals_one_is_recorded(store, start):
    one, other = start(), start()

    def approve(server, who, asked):
        return call(server, who, "Approve", id=asked["id"])

    for _ in range(3):
        asked = call(one, "mia", "Request", entitlement="ssh")
        outcomes = race((approve, one, "ann", asked), (approve, other, "cy", asked))
        [winner] = [outcome for outcome in outcomes if outcome != "FAILED_PRECONDITION"]
        assert stored_grants(store)[asked["id"]]["approver"] == winner["approver"]
        call(other, "mia", "Revoke", id=asked["id"])


def test_a_revocation_that_races_an_approval_holds(store, start):
    one, other = start(), start()

    def decide(server, who, verb, asked):
        return call(server, who, verb, id=asked["id"])

    for _ in range(4):
        asked = call(one, "mia", "Request", entitlement="ssh")
        approved, revoked = race(
            (decide, one, "ann", "Approve", asked), (decide, other, "mia", "Revoke", asked)
        )
        record = stored_grants(store)[asked["id"]]
        assert revoked["state"] == record["state"] == "REVOKED"
        assert ("approver" in record) == (approved != "FAILED_PRECONDITION")
        until(lambda: not reaches(one) and not reaches(other))


def test_racing_writes_to_two_keys_of_one_config_map_both_hold(serve_api, cluster, tmp_path):
    blog = f"{WIKI}-blog"
    write(tmp_path / "blog.json", {})
    managed(tmp_path, {"name": blog, "hosts": ["blog.example.com"], "allowPolicy": "blog.json"})
    store = KubernetesStore(tmp_path, cluster)
    cluster.apply(store.name, store.name, {it.name: it.read_text() for it in tmp_path.iterdir()})
    one, other = (serve_api(store.policy, env=store.env).client("root") for _ in range(2))
    for number in range(5):
        binding = grant(f"user:{number}@example.com")
        written = race((one.add, WIKI, binding), (other.add, blog, binding))
        stored = cluster.read(store.name)
        assert [json.loads(stored[file]) for file in ("wiki.json", "blog.json")] == written


def test_while_the_api_server_is_away_the_last_policy_serves(cluster, store, start):
    server = start()
    root = server.client("root")
    lasting = call(server, "bo", "Request", entitlement="quick")
    call(server, "mia", "Request", entitlement="quick", duration="3s")
    assert reaches(server)
    cluster.stop()
    assert "Kubernetes API server" in last_error(server)
    assert server.metric("iamgate_stale") == 1
    assert server.admin("/readyz").status == 200
    with refused("UNAVAILABLE"):
        root.add(WIKI, grant(BO))
    with refused("UNAVAILABLE"):
        call(server, "bo", "Revoke", id=lasting["id"])
    for verb in "Revoke", "Approve":
        with refused("UNAVAILABLE"):
            call(server, "bo", verb, id="made-on-another-replica")
    until(lambda: not reaches(server))
    assert (browses(server), reaches(server, "bo")) == (True, True)

    cluster.start()
    write(store.folder / "wiki.json", allow_policy(grant(BO)))
    store.publish("wiki.json")
    until(lambda: browses(server, "bo") and server.metric("iamgate_stale") == 0)
    call(server, "bo", "Revoke", id=lasting["id"])
    assert not reaches(server, "bo")
