"""The line written for each check."""

import json
import os
import resource
import signal
from datetime import UTC, datetime, timedelta

import pytest

from harness.checks import connect_check, tcp_check, web_check
from harness.policy import TUNNEL, app, grant, issuer, write_policy
from harness.process import iamgate, until
from harness.server import refusal
from harness.tokens import bearer, token

LOST = "iamgate_decision_log_lost_total"
POOL = "iam.googleapis.com/locations/global/workforcePools/partners"
PARTNERS, GOOGLE = "https://partners.example.org", "https://accounts.google.com"


@pytest.fixture
def policy(tmp_path):
    rule = {
        "deniedPrincipals": ["principalSet://goog/group/suspended@example.com"],
        "deniedPermissions": ["iap.googleapis.com/*.*"],
    }
    wiki = app(
        grant("user:mia@example.com", when="request.path.startsWith('/pages/')"),
        grant("domain:example.com", when="request.path == '/staff'"),
        grant("group:ops@example.com", f"principalSet://{POOL}/attribute.team/red"),
        grant("allUsers", when="request.method == 'PUT' && request.headers['x-team'] == 'red'"),
        grant("allUsers", when="request.auth.claims.level == 3 || origin.region_code == 'NO'"),
        grant("allUsers", when="inIpRange(origin.ip, '203.0.113.0/24') || destination.port == 81"),
        grant("allUsers", when="api.getAttribute('wiki.test/tier', '') == 'gold'"),
        grant(
            "principalSet://mesh.test/*",
            "user:mia@example.com",
            role=TUNNEL,
            when="destination.port == 22",
        ),
        name="projects/wiki",
        hosts=["wiki.example.com"],
        destinations=["*"],
        denyPolicies=[{"rules": [{"denyRule": rule}]}],
    )
    identity = {
        "issuers": [
            issuer(emailDomains=["example.com"]),
            issuer(issuer=GOOGLE, emailDomains=["example.com"]),
            issuer(issuer=PARTNERS, pool=POOL, attributes={"team": "team"}),
        ],
        "cookie": "session",
        "trustDomains": ["mesh.test"],
        "trustedProxies": ["192.0.2.0/24"],
    }
    groups = {"suspended@example.com": []}
    return write_policy(tmp_path / "policy", wiki, identity=identity, groups=groups)


@pytest.fixture
def log(tmp_path):
    return tmp_path / "decisions.log"


def records(log, count):
    until(lambda: log.read_text().count("\n") >= count)
    return [json.loads(line) for line in log.read_text().splitlines()]


def numbered(server, numbers):
    for number in numbers:
        assert server.verdict(web_check(request_id=str(number))) == 401


def test_a_line_says_who_asked_and_what_decided(serve, policy, log):
    server = serve(policy, "--decision-log", log)
    server.ask(web_check("/pages/a", bearer(), request_id="r-1"))
    server.ask(web_check("/pages/a", bearer(groups=["suspended@example.com"])))
    granted, denied = records(log, 2)
    assert (granted["allowed"], granted["status"], granted["reason"]) == (True, 200, "granted")
    assert (granted["requestId"], granted["resource"]) == ("r-1", "projects/wiki")
    assert granted["version"] == server.status()["version"]
    assert granted["request"]["principal"] == "user:mia@example.com"
    assert abs(datetime.fromisoformat(granted["time"]) - datetime.now(UTC)) < timedelta(minutes=5)
    assert (denied["allowed"], denied["reason"]) == (False, "denied_by_rule")
    assert granted["rule"] != denied["rule"]
    assert "iamgate.yaml" in json.dumps(denied["rule"])


def test_the_id_that_a_refused_client_is_given_finds_its_line(serve, policy, log):
    body = serve(policy, "--decision-log", log).ask(web_check()).body
    assert records(log, 1)[0]["requestId"] == json.loads(body)["requestId"]


def test_every_kind_of_check_replays_to_the_same_verdict(serve, policy, log):
    allowed = [
        web_check("/pages/a?q=1", bearer()),
        web_check("/pages/a/../b", bearer(), host="WIKI.example.com.:1"),
        web_check("/", bearer("li@example.com", groups=["ops@example.com"])),
        web_check("/", bearer(iss=PARTNERS, team="red")),
        web_check("/staff", bearer(iss=GOOGLE, hd="example.com")),
        web_check("/", {"x-team": "red"}, method="PUT", raw=True),
        web_check("/", bearer(level=3)),
        web_check("/", metadata={"regionCode": "NO"}),
        web_check("/", {"x-forwarded-for": "203.0.113.5"}, source="192.0.2.1"),
        web_check("/", port=81),
        web_check(
            "/",
            host="other.test",
            route={"resource": "projects/wiki/a", "api.wiki.test/tier": "gold"},
        ),
        tcp_check(port=22, peer="spiffe://mesh.test/backup"),
        connect_check("db.internal:22", {"proxy-authorization": f"Bearer {token()}"}),
    ]
    refused = [
        web_check("/pages/../admin", bearer()),
        web_check("/admin;/pages/a", bearer()),
        web_check("/pages/a", bearer(groups=7)),
        web_check("/pages/a", bearer(exp=1, level=3)),
        web_check("/pages/a", bearer(), route={"permission": "wiki.pages.delete"}),
        web_check("/staff", bearer(iss=GOOGLE)),
        web_check("/staff ", bearer()),
        web_check("/", [("x-team", "red"), ("x-team", "blue")], method="PUT", raw=True),
        web_check("/", host="other.test"),
        web_check("/pages/%zz", bearer()),
        web_check("/pages/a", bearer(), host="x@wiki.example.com"),
        web_check("?/pages/a", bearer()),
        tcp_check(port=23, peer="spiffe://mesh.test/backup"),
        connect_check("db.internal:22"),
        connect_check("db.internal"),
        b"",
        b"\x80",
    ]
    server = serve(policy, "--decision-log", log)
    statuses = [server.verdict(check) for check in allowed + refused]
    assert [status == 200 for status in statuses] == [True] * len(allowed) + [False] * len(refused)

    logged = records(log, len(statuses))
    assert [record["status"] for record in logged] == statuses
    requests = "".join(json.dumps(record["request"]) + "\n" for record in logged)
    replay = iamgate("check", "--policy", policy, "--requests", "-", stdin=requests)
    assert replay.returncode == 0, replay.stderr
    for record, line in zip(logged, replay.stdout.splitlines(), strict=True):
        again = json.loads(line)
        assert (again["status"], again["reason"]) == (record["status"], record["reason"]), record


def test_nothing_secret_is_written_anywhere(serve, policy, log):
    server = serve(policy, "--decision-log", log, "--log-level", "debug")
    good, expired = token(phone="SECRET"), token(exp=1)
    headers = {"cookie": f"csrf=SECRET; session={good}", "x-api-key": "SECRET", "x-team": "red"}
    for path in ("/pages/a?key=SECRET#SECRET", "/%zz?key=SECRET"):
        server.ask(web_check(path, headers))
        server.ask(web_check(path, {"authorization": f"Bearer {expired}"}))
    assert records(log, 4)[0]["request"]["headers"] == {"x-team": "red"}
    written = log.read_text() + server.stderr + server.admin("/metrics").text
    for secret in ("SECRET", good.split(".")[2], expired.split(".")[2]):
        assert secret not in written


def test_a_policy_that_reads_credentials_does_not_get_them_logged(serve, tmp_path, log):
    reads_all = "request.headers.exists(name, request.headers[name] == 'SECRET')"
    server = serve(
        write_policy(tmp_path, app(grant("allUsers", when=reads_all))), "--decision-log", log
    )
    server.ask(
        web_check(
            "/?SECRET", dict.fromkeys(["cookie", "authorization", "proxy-authorization"], "SECRET")
        )
    )
    assert "SECRET" not in str(records(log, 1))


def test_a_client_cannot_add_lines(serve, policy, log):
    forged = '"}\n{"allowed":true}\n\x1b[2J'
    server = serve(policy, "--decision-log", log)
    server.ask(web_check("/", {"x-team": forged}, request_id=forged))
    [record] = records(log, 1)
    assert record["request"]["headers"]["x-team"] == forged


def test_a_dash_is_standard_output_and_holds_nothing_else(serve, policy):
    server = serve(policy, "--decision-log=-")
    numbered(server, [1])
    assert json.loads(until(lambda: server.stdout))["requestId"] == "1"


def test_a_restart_appends_and_a_stop_loses_nothing(serve, policy, log):
    for first in (0, 100):
        server = serve(policy, "--decision-log", log, "--shutdown-delay", 0)
        numbered(server, range(first, first + 100))
        server.process.terminate()
        assert server.process.wait(30) == 0
    assert [int(record["requestId"]) for record in records(log, 0)] == list(range(200))


@pytest.mark.parametrize("hang_up", [False, True], ids=["rename", "rename and SIGHUP"])
def test_rotation_loses_no_line(serve, policy, log, hang_up):
    server, old, sent = serve(policy, "--decision-log", log), log.with_suffix(".1"), [0]
    numbered(server, sent)
    log.rename(old)
    if hang_up:
        server.process.send_signal(signal.SIGHUP)

    def goes_to_the_new_file():
        sent.append(len(sent))
        numbered(server, sent[-1:])
        return log.read_text()

    until(goes_to_the_new_file)
    later = records(log, len(sent) - len(records(old, 0)))
    assert [int(record["requestId"]) for record in records(old, 0) + later] == sent


def test_rotation_by_truncating_leaves_no_hole(serve, policy, log):
    server = serve(policy, "--decision-log", log)
    numbered(server, [1])
    records(log, 1)
    os.truncate(log, 0)
    numbered(server, [2])
    assert [record["requestId"] for record in records(log, 1)] == ["2"]


def test_a_full_disk_loses_lines_counts_them_and_recovers(serve, policy, log):
    # A limit on file size stands in for the full disk, once its signal is ignored.
    launcher = ["sh", "-c", 'trap "" XFSZ; exec "$@"', "sh"]
    server = serve(policy, "--decision-log", log, launcher=launcher)
    unlimited = resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (10_000, unlimited[1]))
    numbered(server, range(200))
    until(lambda: server.metric(LOST) + log.read_text().count("\n") >= 200)
    assert 0 < server.metric(LOST) <= 200

    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, unlimited)
    numbered(server, ["afterwards"])
    until(lambda: "afterwards" in log.read_text() and log.read_text().endswith("\n"))
    assert json.loads(log.read_text().splitlines()[-1])["requestId"] == "afterwards"


def test_a_stuck_disk_holds_up_neither_checks_nor_the_exit(serve, policy, log):
    os.mkfifo(log)
    with os.fdopen(os.open(log, os.O_RDONLY | os.O_NONBLOCK)):
        server = serve(policy, "--decision-log", log, "--shutdown-delay", 0)
        wordy = web_check("/", {"x-team": "a" * 30_000}).SerializeToString()
        for _ in range(200):
            assert {server.verdict(wordy) for _ in range(100)} == {401}
            if server.metric(LOST):
                break
        assert server.metric(LOST)
        server.process.terminate()
        assert server.process.wait(30) == 0


def test_a_log_that_cannot_be_opened_is_fatal(policy, tmp_path):
    assert "absent" in refusal(policy, "--decision-log", tmp_path / "absent" / "decisions.log")


def test_going_through_all_headers_logs_only_the_values_that_are_named(serve, tmp_path, log):
    when = "request.headers.exists(name, name == 'x-team' && request.headers[name] == 'red')"
    server = serve(write_policy(tmp_path, app(grant("allUsers", when=when))), "--decision-log", log)
    assert server.verdict(web_check("/", {"x-team": "red", "x-api-key": "hunter2"})) == 200
    until(lambda: log.read_text().endswith("\n"))
    headers = json.loads(log.read_text())["request"]["headers"]
    assert headers == {"x-team": "red", "x-api-key": "[withheld]"}
