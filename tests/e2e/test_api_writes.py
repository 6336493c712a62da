"""Writes lose nothing: not to each other, to an editor, or to a crash."""

import fcntl
import json
import os
import random
import stat
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.api import PROJECT, WIKI, ApiServer, Refused, audited, managed, refused
from harness.checks import web_check
from harness.policy import TUNNEL, WEB, allow_policy, grant, write
from harness.process import until
from harness.tokens import bearer
from harness.web import connect

MIA, BO = "user:mia@example.com", "user:bo@example.com"


def members(policy):
    return [member for binding in policy.get("bindings", []) for member in binding["members"]]


def test_of_writers_with_one_etag_one_wins(serve_api, tmp_path):
    # Two servers on one directory is a mistake, and must not lose a write either.
    clients = [serve_api(managed(tmp_path)).client("root"), serve_api(tmp_path).client("root")]
    etag = clients[0].get(WIKI)["etag"]

    def attempt(number):
        policy = {"etag": etag, "bindings": [grant(f"user:{number}@example.com")]}
        try:
            return clients[number % 2].set(WIKI, policy)
        except Refused as refusal:
            return str(refusal).split(":")[0]

    with ThreadPoolExecutor(8) as pool:
        [winner] = [outcome for outcome in pool.map(attempt, range(8)) if outcome != "ABORTED"]
    assert json.loads((tmp_path / "wiki.json").read_text()) == winner


def test_writers_that_retry_all_get_through(serve_api, tmp_path):
    root = serve_api(managed(tmp_path)).client("root")
    people = [f"user:{number}@example.com" for number in range(6)]

    def add(member):
        # Each failure is someone else's success.
        for _ in people:
            reply = root.rest(f"/v1/{WIKI}:getIamPolicy").json()
            reply.setdefault("bindings", []).append(grant(member))
            if root.rest(f"/v1/{WIKI}:setIamPolicy", {"policy": reply}).status != 409:
                return

    with ThreadPoolExecutor(len(people)) as pool:
        list(pool.map(add, people))
    assert sorted(members(root.get(WIKI))) == people


def test_an_edit_by_hand_is_not_lost(serve_api, tmp_path):
    root, file = serve_api(managed(tmp_path)).client("root"), tmp_path / "wiki.json"
    before = root.add(WIKI, grant(MIA))
    # The file's own etag stays as it was.
    file.write_text(file.read_text().replace(MIA, BO))
    with refused("ABORTED"):
        root.set(WIKI, before)
    assert members(root.add(WIKI, grant(MIA))) == [BO, MIA]


def test_a_file_that_is_open_for_writing_is_left_alone(serve_api, tmp_path):
    root = serve_api(managed(tmp_path)).client("root")
    for mode in ("a", "w"):
        with (tmp_path / "wiki.json").open(mode) as unfinished:
            with refused("FAILED_PRECONDITION: .*open for writing"):
                root.set(WIKI, allow_policy(grant(BO)))
            unfinished.write("{}" if mode == "w" else "")
    assert members(root.set(WIKI, allow_policy(grant(BO)))) == [BO]


def test_nothing_is_written_over_a_broken_policy(serve_api, tmp_path):
    server = serve_api(managed(tmp_path))
    write(tmp_path / "wiki.json", '{"bindings": "half an edit"}')
    with refused("FAILED_PRECONDITION: the stored policy does not load") as refusal:
        server.client("root").set(WIKI, {})
    assert "half an edit" not in str(refusal.value)
    with refused("PERMISSION_DENIED"):
        server.client("mia").set(WIKI, {})
    assert "half an edit" in (tmp_path / "wiki.json").read_text()


@pytest.mark.parametrize("other", ["wiki.json", "sub/../wiki.json", "soft.json", "hard.json"])
def test_a_shared_file_is_not_written(serve_api, tmp_path, other):
    file = write(tmp_path / "wiki.json", {})
    (tmp_path / "sub").mkdir()
    (tmp_path / "soft.json").symlink_to(file)
    (tmp_path / "hard.json").hardlink_to(file)
    server = serve_api(managed(tmp_path, {"name": f"{PROJECT}/b", "allowPolicy": other}))
    for resource in (WIKI, f"{PROJECT}/b"):
        with refused("FAILED_PRECONDITION: .*shared.*copy of its own"):
            server.client("root").add(resource, grant(BO))


def test_a_policy_without_a_writable_file_says_what_to_do(serve_api, tmp_path):
    root = serve_api(managed(tmp_path, {"name": f"{PROJECT}/bare"})).client("root")
    with refused("FAILED_PRECONDITION: .*inline.*move it"):
        root.add(PROJECT, grant(BO))
    with refused("FAILED_PRECONDITION: .*no policy file; create one"):
        root.add(f"{PROJECT}/bare", grant(BO))
    for path in (tmp_path, tmp_path / "wiki.json"):
        path.chmod(0o555)
        with refused("FAILED_PRECONDITION: .*read-only.*git"):
            root.add(WIKI, grant(BO))
        path.chmod(0o755)
    assert members(root.get(WIKI)) == []


def test_the_mode_and_a_symbolic_link_are_kept(serve_api, tmp_path):
    real = write(tmp_path / "real" / "wiki.json", {})
    real.chmod(0o640)
    (tmp_path / "wiki.json").symlink_to(real)
    serve_api(managed(tmp_path)).client("root").add(WIKI, grant(BO))
    assert (tmp_path / "wiki.json").is_symlink()
    assert members(json.loads(real.read_text())) == [BO]
    assert (stat.S_IMODE(real.stat().st_mode), list(real.parent.iterdir())) == (0o640, [real])


@pytest.mark.parametrize("policy", [".", "iamgate.yaml"])
def test_a_relative_policy_path_works(serve_api, tmp_path, monkeypatch, policy):
    monkeypatch.chdir(managed(tmp_path))
    assert members(serve_api(policy).client("root").add(WIKI, grant(BO))) == [BO]


def test_a_write_is_finished_after_its_client_has_gone(serve_api, tmp_path):
    server = serve_api(managed(tmp_path))
    body = json.dumps({"policy": allow_policy(grant(MIA))})
    head = f"POST /v1/{WIKI}:setIamPolicy HTTP/1.1\r\nhost: api\r\ncontent-length: {len(body)}\r\n"
    authorization = server.client("root").headers["authorization"]
    directory = os.open(tmp_path, os.O_RDONLY)
    # While we hold the lock, the server waits inside the write with the directory open.
    fcntl.flock(directory, fcntl.LOCK_EX)
    with connect(server.api_port) as client:
        client.sendall(f"{head}authorization: {authorization}\r\n\r\n{body}".encode())
        until(lambda: tmp_path in server.open_files())
    os.close(directory)
    until(lambda: server.verdict(web_check("/", bearer())) == 200)


def test_a_kill_during_writes_leaves_the_old_policy_or_the_new(tmp_path):
    managed(tmp_path, file="wiki.yaml")
    delays, acknowledged = random.Random(1), [0]

    def policy(number):
        return allow_policy(*(grant(f"user:{number}@example.com", when="true") for _ in range(50)))

    def keep_writing(root):
        while True:
            root.set(WIKI, policy(acknowledged[-1] + 1))
            acknowledged.append(acknowledged[-1] + 1)

    write(tmp_path / "wiki.yaml", policy(0))
    for _ in range(12):
        with ApiServer(tmp_path) as server, ThreadPoolExecutor(1) as pool:
            root = server.client("root")
            whole = [
                policy(acknowledged[-1] + unacknowledged)["bindings"] for unacknowledged in (0, 1)
            ]
            assert root.get(WIKI)["bindings"] in whole
            writer, count = pool.submit(keep_writing, root), len(acknowledged)
            until(lambda count=count: len(acknowledged) > count)
            time.sleep(delays.uniform(0, 0.1))
            server.process.kill()
            with refused("UNAVAILABLE"):
                writer.result()


def test_a_replica_follows_the_writer(serve, serve_api, tmp_path):
    writer, replica = serve_api(managed(tmp_path)), serve(tmp_path)
    writer.client("root").add(WIKI, grant(MIA))
    until(lambda: replica.status()["version"] == writer.status()["version"])
    assert replica.verdict(web_check("/", bearer())) == 200


def test_changes_and_refusals_are_audited(serve_api, tmp_path):
    log = tmp_path / "audit.jsonl"
    write(tmp_path / "wiki.json", allow_policy(grant(MIA)))
    server = serve_api(managed(tmp_path), "--audit-log", log)
    lead = server.client("lead")
    lead.set(WIKI, allow_policy(grant(BO)))
    with refused("PERMISSION_DENIED"):
        lead.add(WIKI, grant(BO, role=TUNNEL))
    with refused("UNAUTHENTICATED"):
        server.client(None).get(WIKI)
    with refused("PERMISSION_DENIED"):
        lead.get('a\n{"outcome": "changed"}')

    changed, limited, anonymous, _ = audited(log)
    del changed["time"], changed["id"]
    assert changed == {
        "outcome": "changed",
        "method": "SetIamPolicy",
        "principal": "user:lead@example.com",
        "sourceIp": "127.0.0.1",
        "resource": WIKI,
        "modifiedRoles": [WEB],
        "change": {"added": [grant(BO)], "removed": [grant(MIA)]},
        "version": server.status()["version"],
    }
    assert (limited["outcome"], limited["modifiedRoles"]) == ("refused", [TUNNEL])
    assert (anonymous["code"], anonymous["principal"]) == ("UNAUTHENTICATED", None)
    assert lead.jwt not in log.read_text()


def test_a_change_that_cannot_be_audited_is_not_made(serve_api, tmp_path):
    log = tmp_path / "audit.jsonl"
    root = serve_api(managed(tmp_path), "--audit-log", log).client("root")
    log.unlink()
    log.mkdir()
    with refused("FAILED_PRECONDITION: .*audit log"):
        root.add(WIKI, grant(BO))
    assert json.loads((tmp_path / "wiki.json").read_text()) == {}
    log.rmdir()
    assert members(root.add(WIKI, grant(MIA))) == [MIA]
    assert len(audited(log)) == 1


def test_the_servers_log_has_the_audit_at_any_level(serve_api, tmp_path):
    server = serve_api(managed(tmp_path), "--log-level", "error")
    server.client("root").add(WIKI, grant(BO))
    assert '"outcome":"changed"' in server.stderr
