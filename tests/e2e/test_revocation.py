"""Taking access away waits for no log and no unrelated file."""

import contextlib
import fcntl
import json
import os
import signal

import pytest

from harness.api import PROJECT, WIKI, audited, managed, refused
from harness.checks import web_check
from harness.grants import GRANTS_FILE, PROD, entitled, entitlement, reaches
from harness.policy import ADMIN, allow_policy, app, grant, write, write_policy
from harness.process import iamgate, throughout, until
from harness.tokens import bearer

MIA, BO, ANN = (f"user:{who}@example.com" for who in ("mia", "bo", "ann"))


def browses(server, who, **claims):
    return server.verdict(web_check(headers=bearer(f"{who}@example.com", **claims))) == 200


@contextlib.contextmanager
def full_pipe(path):
    """A named pipe whose reader never reads."""
    os.mkfifo(path)
    pipe = os.open(path, os.O_RDWR | os.O_NONBLOCK)
    os.write(pipe, b"x" * fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, 4096))
    yield path
    os.close(pipe)


def test_someone_suspended_can_do_nothing(serve_api, tmp_path):
    admins = [grant(ANN, role=ADMIN), grant(ANN)]
    server = serve_api(entitled(tmp_path, entitlement(), admins=admins))
    ann, asked = server.client("ann"), server.client("mia").grant("request", "ssh")
    with server.reloading():
        entitled(tmp_path, entitlement(), admins=admins, suspended=[ANN])
    for call in (
        lambda: ann.grant("approve", asked["id"]),
        lambda: ann.grant("request", "ssh"),
        lambda: ann.grant("list"),
        lambda: ann.get(PROJECT),
        lambda: ann.held(PROJECT, "iap.web.getIamPolicy"),
    ):
        with refused("PERMISSION_DENIED: .* is suspended"):
            call()
    request = ["--principal", ANN, "--url", "https://wiki.example.com/", "--explain"]
    explained = iamgate("check", "--policy", tmp_path, *request).stdout
    assert "denied_by_rule" in explained
    assert '"Suspended"' in explained


def test_a_suspended_requester_is_not_approved(serve_api, tmp_path):
    server = serve_api(entitled(tmp_path, entitlement()))
    asked = server.client("mia").grant("request", "ssh")
    with server.reloading():
        entitled(tmp_path, entitlement(), suspended=[MIA])
    with refused("FAILED_PRECONDITION: .*no longer eligible"):
        server.client("ann").grant("approve", asked["id"])


def test_a_suspended_group_covers_unknown_groups_and_shows_in_diff(serve, tmp_path):
    wiki, groups = app(grant("domain:example.com")), {"gone@example.com": [BO]}
    old = write_policy(tmp_path / "old", wiki, groups=groups)
    new = write_policy(tmp_path / "new", wiki, groups=groups, suspended=["group:gone@example.com"])
    server = serve(new)
    seen = [browses(server, "mia"), browses(server, "bo"), browses(server, "mia", hasgroups=True)]
    assert seen == [True, False, False]
    changes = json.loads(iamgate("diff", old, new, "--json").stdout)["changes"]
    assert {change["change"] for change in changes} == {"loses"}


@pytest.mark.parametrize("broken", ["wiki.json", "iamgate.yaml"])
def test_a_grant_is_revoked_beside_a_broken_file(serve_api, serve, tmp_path, broken):
    writer, replica = serve_api(entitled(tmp_path, entitlement(approvers=None))), serve(tmp_path)
    mia, bo = writer.client("mia"), writer.client("bo")
    asked, _ = mia.grant("request", "ssh"), bo.grant("request", "ssh")
    until(lambda: reaches(replica, "bo"))
    whole = (tmp_path / broken).read_text()
    write(tmp_path / broken, "bindings: [oops")
    until(lambda: writer.status()["lastError"] and replica.status()["lastError"])

    assert mia.grant("revoke", asked["id"])["state"] == "REVOKED"
    assert not reaches(writer)
    until(lambda: not reaches(replica))
    assert reaches(replica, "bo")
    assert replica.status()["lastError"]
    assert replica.status()["version"] == writer.status()["version"]
    with refused("FAILED_PRECONDITION"):
        mia.grant("request", "ssh")

    write(tmp_path / broken, whole)
    until(lambda: not replica.status()["lastError"])
    assert (reaches(replica), reaches(replica, "bo")) == (False, True)


def test_a_grant_is_revoked_while_another_file_is_held_open(serve_api, serve, tmp_path):
    writer = serve_api(entitled(tmp_path, entitlement(approvers=None)))
    asked, replica = writer.client("mia").grant("request", "ssh"), serve(tmp_path)
    with (tmp_path / "wiki.json").open("w"):
        until(lambda: replica.status()["waitingFor"])
        writer.client("mia").grant("revoke", asked["id"])
        assert not reaches(writer)
        until(lambda: not reaches(replica))


def test_a_new_grant_waits_until_the_policy_loads(serve_api, serve, tmp_path):
    serve_api(entitled(tmp_path / "other", entitlement(approvers=None))).client("mia").grant(
        "request", "ssh"
    )
    replica = serve(entitled(tmp_path / "policy", entitlement(approvers=None)))
    write(tmp_path / "policy" / "wiki.json", "{")
    write(tmp_path / "policy" / GRANTS_FILE, (tmp_path / "other" / GRANTS_FILE).read_text())
    until(lambda: replica.status()["lastError"])
    throughout(lambda: not reaches(replica), 0.5)


@pytest.mark.parametrize("mistake", ["resorces: []", "tagKeys: [oops", "roles: [missing.yaml]"])
def test_a_suspension_applies_beside_a_mistake(serve, tmp_path, mistake):
    def edit(*members, **top):
        write_policy(tmp_path / "draft", app(grant(*members)), **top)
        write(
            tmp_path / "iamgate.yaml", (tmp_path / "draft" / "iamgate.yaml").read_text() + mistake
        )

    server = serve(write_policy(tmp_path, app(grant(MIA, BO, ANN))))
    suspended = ["no member", MIA, "group:gone@example.com"]
    edit("allUsers", suspended=suspended, groups={"gone@example.com": [BO]})
    until(lambda: not browses(server, "mia"))
    assert [browses(server, who) for who in ("bo", "ann", "eve")] == [False, True, False]
    edit("allUsers", suspended=[ANN])
    until(lambda: not browses(server, "ann"))
    assert not browses(server, "mia")
    write_policy(tmp_path, app(grant(MIA)))
    until(lambda: browses(server, "mia"))


def test_a_full_standard_error_holds_nothing_up(serve, tmp_path):
    policy, shadow = (
        write_policy(tmp_path / name, app(grant(MIA))) for name in ("policy", "shadow")
    )
    with full_pipe(tmp_path / "pipe") as pipe:
        launcher = ["sh", "-c", 'exec "$@" 2>"$0"', pipe]
        server = serve(policy, "--shadow", shadow, "--shutdown-delay", 0, launcher=launcher)
        for member, who in ((BO, "bo"), (ANN, "ann")):
            with server.reloading():
                write_policy(policy, app(grant(member)))
            assert (browses(server, who), browses(server, "mia")) == (True, False)
        server.process.send_signal(signal.SIGTERM)
        assert server.process.wait(30) == 0


@pytest.mark.parametrize("fault", ["unwritable", "stalled"])
def test_access_is_taken_away_without_the_audit_log(serve_api, tmp_path, fault):
    log = tmp_path / "audit.jsonl"
    write(tmp_path / "policy" / "wiki.json", allow_policy(grant(MIA, BO)))
    server = serve_api(
        entitled(tmp_path / "policy", entitlement(approvers=None)), "--audit-log", log
    )
    mia, root = server.client("mia"), server.client("root")
    asked = mia.grant("request", "ssh")
    log.unlink()
    with full_pipe(log) if fault == "stalled" else contextlib.nullcontext(log.mkdir()):
        assert mia.grant("revoke", asked["id"])["state"] == "REVOKED"
        assert root.set(WIKI, allow_policy(grant(BO)))["bindings"] == [grant(BO)]
        assert server.metric("iamgate_audit_log_failures_total") == 2
        with refused("FAILED_PRECONDITION: .*audit log"):
            mia.grant("request", "ssh")
    assert not reaches(server)


def test_room_is_kept_for_a_revocation(serve_api, tmp_path):
    server = serve_api(entitled(tmp_path, entitlement(approvers=None)))
    assert server.client("mia").grant("request", "ssh")["resource"] == PROD
    reserve = (tmp_path / f".{GRANTS_FILE}.iamgate-reserve").stat()
    assert reserve.st_blocks * 512 > (tmp_path / GRANTS_FILE).stat().st_size + 4096


def test_refusals_cannot_fill_the_audit_log(serve_api, tmp_path):
    log = tmp_path / "audit.jsonl"
    server = serve_api(managed(tmp_path / "policy"), "--audit-log", log)
    for who, status in ((None, 401), ("eve", 403)):
        route = f"/v1/{'a' * 1000}:getIamPolicy"
        assert {server.client(who).rest(route).status for _ in range(50)} == {status}
    assert (len(audited(log)), server.metric("iamgate_audit_log_skipped_total")) == (60, 40)
