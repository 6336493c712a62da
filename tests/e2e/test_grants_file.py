"""Entitlements and the grants file, as a policy reads them."""

import hashlib
import json
import shutil
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from harness.api import refused
from harness.grants import GRANTS_FILE, entitled, entitlement, reaches, tunnel_role, write_grants
from harness.policy import TUNNEL, write
from harness.process import iamgate, until

# Never edit this file: every later release must read it.
VERSION_1 = Path(__file__).parent / "fixtures" / "grants-version-1.json"
ACTIVE, PENDING, DENIED, _ = json.loads(VERSION_1.read_text())["grants"]


def check(policy, who="mia", at="10:30:00"):
    """The exit status: 0 allowed, 1 denied, 2 the policy does not load."""
    request = ["--principal", f"user:{who}@example.com", "--destination", "prod:22"]
    return iamgate("check", "--policy", policy, *request, "--time", f"2026-06-10T{at}Z")


def from_now(**offset):
    return (datetime.now(UTC) + timedelta(**offset)).isoformat()


def test_format_version_1_opens(tmp_path):
    shutil.copy(VERSION_1, entitled(tmp_path, entitlement()) / GRANTS_FILE)
    assert [check(tmp_path, who).returncode for who in ("mia", "bo", "cy", "di")] == [0, 1, 1, 1]
    edges = ("09:59:59.999", "10:00:00", "10:59:59.999", "11:00:00")
    assert [check(tmp_path, at=time).returncode for time in edges] == [1, 0, 0, 1]


@pytest.mark.parametrize("condition", ["false || true", "true // ends in a comment", "!false"])
def test_no_condition_escapes_the_window(tmp_path, condition):
    digest = hashlib.sha256(condition.encode()).hexdigest()[:32]
    entitled(tmp_path, entitlement(roles=[tunnel_role(condition)]))
    write_grants(tmp_path, {**ACTIVE, "roles": [{"role": TUNNEL, "conditionDigest": digest}]})
    times = ("09:00:00", "10:30:00", "12:00:00")
    assert [check(tmp_path, at=time).returncode for time in times] == [1, 0, 1]


def test_diff_sees_a_grant(tmp_path):
    old, new = (entitled(tmp_path / name, entitlement()) for name in ("old", "new"))
    write_grants(new, {**ACTIVE, "startTime": from_now(), "endTime": from_now(hours=1)})
    changes = json.loads(iamgate("diff", old, new, "--json").stdout)["changes"]
    found = {(change["change"], change["request"]["principal"]) for change in changes}
    assert found == {("gains", "user:mia@example.com")}


@pytest.mark.parametrize(
    ("edit", "status"),
    [
        ({"endTime": "2036-01-01T00:00:00Z", "startTime": "2026-06-10T08:00:00Z"}, 1),
        ({"durationSeconds": 99999, "startTime": "2026-06-10T08:00:00Z"}, 1),
        ({"roles": [{"role": TUNNEL}]}, 1),
        ({"resource": "projects/shop"}, 1),
        ({"entitlement": "other"}, 1),
        ({"requester": "allUsers"}, 2),
        ({"requester": "group:eng@example.com"}, 2),
        ({"startTime": None}, 2),
        ({"endTime": "soon"}, 2),
        ({"state": "APPROVED"}, 2),
        ({"revoked": True}, 2),
    ],
)
def test_an_edited_grant_gives_no_more_than_its_entitlement(tmp_path, edit, status):
    write_grants(entitled(tmp_path, entitlement()), {**ACTIVE, **edit})
    done = check(tmp_path)
    assert done.returncode == status
    assert (f"{GRANTS_FILE}:4:" in done.stderr) == (status == 2)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        (VERSION_1.read_text()[:900], "not valid JSON"),
        ({"version": 2, "entries": []}, "no format version"),
        ({"grants": [ACTIVE]}, "version"),
        ({"version": 1, "grants": [ACTIVE, {**DENIED, "id": ACTIVE["id"]}]}, "two grants"),
    ],
    ids=["empty", "cut", "newer", "unversioned", "repeated"],
)
def test_a_broken_file_stops_the_policy_from_loading(tmp_path, content, cause):
    write(entitled(tmp_path, entitlement()) / GRANTS_FILE, content)
    done = check(tmp_path)
    assert done.returncode == 2
    assert cause in done.stderr


def test_a_broken_file_is_not_overwritten_and_deleting_it_ends_all(serve_api, tmp_path):
    server = serve_api(entitled(tmp_path, entitlement(approvers=None)))
    server.client("mia").grant("request", "ssh")
    file = write(tmp_path / GRANTS_FILE, "{")
    with refused("FAILED_PRECONDITION"):
        server.client("bo").grant("request", "ssh")
    assert (file.read_text(), reaches(server, "bo")) == ("{", False)
    file.unlink()
    until(lambda: not reaches(server))


def test_a_request_expires(serve_api, tmp_path):
    write_grants(entitled(tmp_path, entitlement()), {**PENDING, "endTime": from_now(seconds=-1)})
    server = serve_api(tmp_path)
    with refused("FAILED_PRECONDITION: .*EXPIRED"):
        server.client("ann").grant("approve", PENDING["id"])
    asked = server.client("bo").grant("request", "ssh")
    start, end = (datetime.fromisoformat(asked[name]) for name in ("requestTime", "endTime"))
    assert end - start == timedelta(hours=24)


def test_the_file_stays_bounded(serve_api, tmp_path):
    def ids_after_a_request(who, *grants):
        file = write_grants(tmp_path, *grants)
        asked = server.client(who).grant("request", "ssh")["id"]
        return [it["id"] for it in json.loads(file.read_text())["grants"] if it["id"] != asked]

    server = serve_api(entitled(tmp_path, entitlement()))
    old, recent = ({**DENIED, "id": f"d{n}", "endTime": from_now(days=-n)} for n in (8, 6))
    assert ids_after_a_request("mia", old, recent) == ["d6"]
    many = [{**DENIED, "id": f"m{n}", "endTime": from_now(minutes=-n)} for n in range(1010)]
    assert ids_after_a_request("mia", *many) == [grant["id"] for grant in many[:1000]]
    waiting = [{**PENDING, "id": f"p{n}", "endTime": from_now(hours=1)} for n in range(2000)]
    with refused("RESOURCE_EXHAUSTED"):
        ids_after_a_request("mia", *waiting)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"name": "a b"}, "not an entitlement's name"),
        ({"name": "other"}, "two entitlements"),
        ({"resource": "projects/shops"}, 'did you mean "projects/shop"'),
        ({"eligible": []}, "eligible is empty"),
        ({"eligible": ["mia"]}, "not a member"),
        ({"approvers": []}, "approvers is empty"),
        ({"approver": ["user:ann@example.com"]}, 'did you mean "approvers"'),
        ({"roles": []}, "roles is empty"),
        ({"roles": [tunnel_role("destination.prt == 22")]}, "prt"),
        ({"maxDuration": None}, "maxDuration"),
        *(({"maxDuration": text}, "not a duration") for text in ("60", "0s", "-1h", "721h")),
    ],
)
def test_a_mistake_in_an_entitlement_is_an_error(tmp_path, changes, cause):
    done = check(entitled(tmp_path, entitlement(name="other"), entitlement(**changes)))
    assert done.returncode == 2
    assert cause in done.stderr


@pytest.mark.parametrize("value", ["", "null"])
def test_blank_approvers_do_not_waive_approval(tmp_path, value):
    config = entitled(tmp_path, entitlement(approvers="HERE")) / "iamgate.yaml"
    write(config, config.read_text().replace("HERE", value))
    done = check(tmp_path)
    assert done.returncode == 2
    assert "expected a list" in done.stderr
    assert "approvers:" in done.stderr
