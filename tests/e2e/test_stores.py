"""What holds wherever a policy is kept."""

import json

import pytest

from harness.api import WIKI, refused
from harness.checks import web_check
from harness.grants import GRANTS_FILE, entitled, entitlement, reaches
from harness.policy import allow_policy, grant, write
from harness.process import until
from harness.stores import DirectoryStore, KubernetesStore
from harness.tokens import bearer

MIA, BO = "user:mia@example.com", "user:bo@example.com"


@pytest.fixture(params=["directory", "kubernetes"])
def store(request, tmp_path):
    write(tmp_path / "wiki.json", allow_policy(grant(MIA)))
    entitled(tmp_path, entitlement())
    if request.param == "directory":
        return DirectoryStore(tmp_path)
    made = KubernetesStore(tmp_path, request.getfixturevalue("cluster"))
    made.publish()
    return made


@pytest.fixture
def server(serve_api, store):
    return serve_api(store.policy, env=store.env)


@pytest.fixture
def replica(serve, store):
    return serve(store.policy, env=store.env)


def edit(store, file, content):
    write(store.folder / file, content)
    store.publish(file)


def readers(server):
    checks = {who: web_check(headers=bearer(f"{who}@example.com")) for who in ("mia", "bo")}
    return [who for who, check in checks.items() if server.verdict(check) == 200]


def activate(server):
    asked = server.client("mia").grant("request", "ssh")
    assert not reaches(server)
    return server.client("ann").grant("approve", asked["id"])


def test_an_edit_serves(store, server):
    assert readers(server) == ["mia"]
    edit(store, "wiki.json", allow_policy(grant(BO)))
    until(lambda: readers(server) == ["bo"])


def test_a_broken_file_leaves_the_last_good_policy(store, server):
    version = server.status()["version"]
    edit(store, "wiki.json", allow_policy(grant(BO), grant("nobody")))
    assert "wiki.json:" in until(lambda: server.status()["lastError"])
    assert (readers(server), server.status()["version"]) == (["mia"], version)
    assert server.metric("iamgate_stale") == 1
    with refused("FAILED_PRECONDITION"):
        server.client("mia").grant("request", "ssh")

    edit(store, "wiki.json", allow_policy(grant(BO)))
    until(lambda: readers(server) == ["bo"] and server.metric("iamgate_stale") == 0)


def test_a_write_is_stored_and_serves_everywhere(store, server, replica):
    written = server.client("root").add(WIKI, grant(BO))
    assert readers(server) == ["mia", "bo"]
    assert json.loads(store.read("wiki.json")) == written
    until(lambda: replica.status()["version"] == server.status()["version"])
    assert readers(replica) == ["mia", "bo"]


def test_an_old_etag_overwrites_neither_a_write_nor_an_edit(store, server):
    root = server.client("root")
    first = root.get(WIKI)
    second = root.add(WIKI, grant(BO))
    with refused("ABORTED"):
        root.set(WIKI, first)
    edit(store, "wiki.json", allow_policy(grant(BO)))
    with refused("ABORTED"):
        root.set(WIKI, second)
    assert json.loads(store.read("wiki.json")) == allow_policy(grant(BO))


def test_a_grant_opens_outlasts_its_writer_and_closes(serve_api, store, server, replica):
    active = activate(server)
    assert reaches(server)
    server.close()
    until(lambda: reaches(replica))

    restarted = serve_api(store.policy, env=store.env)
    assert reaches(restarted)
    restarted.client("mia").grant("revoke", active["id"])
    assert not reaches(restarted)
    until(lambda: not reaches(replica))
    assert [it["state"] for it in json.loads(store.read(GRANTS_FILE))["grants"]] == ["REVOKED"]


def test_access_is_taken_away_while_a_file_is_broken(store, server, replica):
    active = activate(server)
    until(lambda: reaches(replica))
    edit(store, "wiki.json", "{")
    until(lambda: server.status()["lastError"] and replica.status()["lastError"])

    server.client("ann").grant("revoke", active["id"])
    assert not reaches(server)
    until(lambda: not reaches(replica))
    assert readers(replica) == ["mia"]
    entitled(store.folder, entitlement(), suspended=[MIA])
    store.publish("iamgate.yaml")
    until(lambda: readers(server) == readers(replica) == [])


def test_a_copy_of_the_files_has_the_same_version(serve, store, server, tmp_path_factory):
    activate(server)
    copy = tmp_path_factory.mktemp("copy")
    for file in ("iamgate.yaml", "keys.json", "wiki.json", GRANTS_FILE):
        write(copy / file, store.read(file))
    assert serve(copy).status()["version"] == server.status()["version"]
