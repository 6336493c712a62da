"""What the console answers: recent decisions, trials, the week, and what is live."""

import json
import os
import subprocess

import pytest

from harness.checks import connect_check, web_check
from harness.policy import allow_policy, app, grant, write, write_policy
from harness.process import BINARY, environment, iamgate, until
from harness.tokens import bearer

MIA = "user:mia@example.com"
URL = "https://wiki.example.com/"
PUBLIC = grant("allUsers", when="request.path == '/public'")


def ids(page):
    return [entry["record"]["requestId"] for entry in page["items"]]


def test_the_console_is_off_unless_asked_for(serve, tmp_path):
    assert "console" not in serve(write_policy(tmp_path, app())).status()["listeners"]


def test_decisions_are_filtered_by_caller_resource_and_verdict(start_console, tmp_path):
    apps = app(grant(MIA)), app(name="payroll", hosts=["pay.example.com"])
    console = start_console(write_policy(tmp_path, *apps))
    console.ask(web_check("/", bearer(), request_id="one"))
    console.ask(web_check("/", bearer(), host="pay.example.com", request_id="two"))
    console.ask(web_check("/", bearer("noor@example.com"), request_id="three"))
    console.ask(connect_check("db.internal:5432", request_id="four"))

    assert ids(console.get("decisions")) == ["four", "three", "two", "one"]
    assert ids(console.get("decisions", caller="MIA@")) == ["two", "one"]
    assert ids(console.get("decisions", caller="anonymous")) == ["four"]
    assert ids(console.get("decisions", resource="payroll")) == ["two"]
    assert ids(console.get("decisions", resource="db.internal")) == ["four"]
    assert ids(console.get("decisions", verdict="allowed")) == ["one"]
    assert ids(console.get("decisions", verdict="refused", caller="mia")) == ["two"]


def test_an_id_finds_every_decision_that_carries_it(start_console, tmp_path):
    console = start_console(write_policy(tmp_path, app(grant(MIA))))
    for email, request_id in [("noor", "abc"), ("mia", "abc"), ("mia", "abcd")]:
        console.ask(web_check("/", bearer(f"{email}@example.com"), request_id=request_id))

    found = console.get("decisions", id=" abc ", verdict="allowed")["items"]
    assert [entry["caller"] for entry in found] == [MIA, "user:noor@example.com"]
    assert ids(console.get("decisions", id="ab")) == ["abcd", "abc", "abc"]
    assert console.post("decision", {"number": 1}).status == 404


def test_floods_are_bounded_and_spare_the_refusal_of_a_person(start_console, tmp_path):
    console = start_console(write_policy(tmp_path, app(PUBLIC)))
    console.ask(web_check("/private", bearer(), request_id="locked-out"))
    for path in ["/public", "/scanned"]:
        check = web_check(path).SerializeToString()
        for _ in range(1100):
            console.ask(check)

    assert console.decision("locked-out")["entry"]["caller"] == MIA
    assert console.get("decisions", verdict="allowed")["total"] == 1000
    page = console.get("decisions", verdict="refused", offset=50)
    assert (page["total"], len(page["items"])) == (1001, 50)


def test_a_huge_request_keeps_its_verdict_and_is_not_replayed(start_console, tmp_path):
    console = start_console(write_policy(tmp_path, app(PUBLIC)))
    console.ask(web_check("/" + "a" * 500_000, bearer(), request_id="huge"))

    decision = console.decision("huge")
    assert (decision["entry"]["record"]["reason"], decision["today"]) == ("no_binding", None)
    assert decision["entry"]["caller"] == MIA
    assert len(json.dumps(decision)) < 2000


def test_no_token_cookie_or_query_is_kept(start_console, tmp_path):
    console = start_console(
        write_policy(tmp_path, app(grant(MIA, when="size(request.headers) > 0")))
    )
    headers = {**bearer(), "cookie": "session=hidden-cookie"}
    console.ask(web_check("/?key=hidden-query", headers, request_id="one"))

    kept = json.dumps(console.decision("one")["entry"])
    assert "hidden-" not in kept
    assert headers["authorization"][-20:] not in kept


AWKWARD = [
    'it\'s "quoted" $HOME `echo x` $(echo y); a|b&c',
    "-dash",
    "back\\slash\\' \\\\",
    "two\nlines\r\t\x1b[31m\x7f\x85\u2028\u202e\ufeff",
    "a@example.com,b@example.com",
    "[x] #y: {z} *é 😀",
]


@pytest.mark.parametrize("text", AWKWARD)
@pytest.mark.parametrize("is_allowed", [True, False])
def test_the_copied_command_and_test_case_run(start_console, tmp_path, text, is_allowed):
    literal = json.dumps(text, ensure_ascii=False).replace("\x7f", "\\x7f")
    when = f'request.auth.claims.note == {literal} && request.path == "/it\'s/$x"'
    policy = write_policy(tmp_path / "the 'policy'", app(grant(MIA, when=when)))
    console = start_console(policy)
    request = {
        "principal": MIA,
        "groups": [text, "eng@example.com"],
        "claims": {"note": text if is_allowed else text + "!", "large": 2**63 + 1},
        "url": URL + "it's/$x",
        "workload": text,
    }
    answer = console.get("try", request=request)
    assert answer["explanation"]["allowed"] is is_allowed

    def shell(script):
        path = {"PATH": f"{BINARY.parent}{os.pathsep}{os.environ['PATH']}"}
        command = ["sh", "-c", script]
        return subprocess.run(command, capture_output=True, text=True, env=environment(path))

    done = shell(answer["command"] + " --json")
    assert done.returncode == (0 if is_allowed else 1), done.stderr
    assert json.loads(done.stdout)["summary"] == answer["explanation"]["summary"]
    assert answer["command"].replace(" \\\n", "").isprintable()

    # The verdict does not depend on every field, so see what the shell hands over.
    words = shell("""iamgate() { printf '%s\\0' "$@"; }\n""" + answer["command"]).stdout.split("\0")
    rest = json.loads(words[words.index("--request") + 1])
    assert rest["claims"] == request["claims"]
    assert rest.get("workload") == text or {text, f"--workload={text}"} & set(words)

    done = iamgate("test", "--policy", policy, write(tmp_path / "cases.yaml", answer["testCase"]))
    assert done.returncode == 0, done.stdout + done.stderr
    assert f"expect: {'allow' if is_allowed else 'deny'}" in answer["testCase"]


@pytest.mark.parametrize(
    ("question", "message"),
    [
        ({"request": {"sourceIp": "here"}}, "not an IP address"),
        ({"request": {"time": "noon"}}, "RFC 3339"),
        ({"request": {}, "rest": "{"}, "not valid JSON"),
        ({"request": {}, "rest": "[]"}, "not a JSON object"),
        ({"request": {}, "rest": '{"claim": {}}'}, 'the nearest is "claims"'),
    ],
)
def test_a_bad_trial_names_its_fault(start_console, tmp_path, question, message):
    reply = start_console(write_policy(tmp_path, app())).post("try", question)
    assert reply.status == 400
    assert message in reply.json()["error"]


def test_a_line_of_the_decision_log_can_be_tried(start_console, tmp_path):
    log = tmp_path / "decisions.log"
    console = start_console(write_policy(tmp_path / "p", app(grant(MIA))), "--decision-log", log)
    console.ask(web_check("/", bearer()))
    line = until(log.read_text)

    assert console.get("try", request={}, rest=line)["explanation"]["allowed"]
    other = console.get("try", request={"principal": "user:noor@example.com"}, rest=line)
    assert not other["explanation"]["allowed"]


def week(console, zone="UTC", time="2030-06-12T12:00:00Z", **rest):
    request = json.dumps({"principal": MIA, "url": URL, "time": time})
    return console.get("week", request=request, zone=zone, **rest)


def windows(answer):
    return {
        day["date"][5:]: [f"{window['from']}-{window['until']}" for window in day["windows"]]
        for day in answer["days"]
        if day["windows"]
    }


def between(start, end):
    return f"request.time >= timestamp('{start}') && request.time < timestamp('{end}')"


def test_the_week_is_judged_in_the_chosen_zone(start_console, tmp_path):
    hours = "request.time.getHours('Europe/Berlin')"
    when = f"{hours} >= 9 && {hours} < 17 && request.time.getDayOfWeek('Europe/Berlin') == 1"
    console = start_console(write_policy(tmp_path, app(grant(MIA, when=when))))

    assert windows(week(console, "Europe/Berlin")) == {"06-10": ["09:00-17:00"]}
    assert windows(week(console, "Asia/Kathmandu")) == {"06-10": ["12:45-20:45"]}
    assert windows(week(console, shift=1)) == {"06-17": ["07:00-15:00"]}
    overnight = {"06-10": ["19:00-24:00"], "06-11": ["00:00-03:00"]}
    assert windows(week(console, "Pacific/Auckland")) == overnight
    assert week(console)["askedHour"] == 2 * 24 + 12
    assert console.post("week", {"request": "{}", "zone": "Mars/Olympus"}).status == 400


def test_the_week_hides_no_short_window_or_gap(start_console, tmp_path):
    blink = between("2030-06-11T10:20:05Z", "2030-06-11T10:20:05.250Z")
    day = between("2030-06-13T00:00:00Z", "2030-06-14T00:00:00Z")
    seconds = "request.time.getSeconds() in [10, 11] && "
    seconds += between("2030-06-15T08:00:00Z", "2030-06-15T08:02:00Z")
    rule = {
        "deniedPrincipals": ["principalSet://goog/public:all"],
        "deniedPermissions": ["iap.googleapis.com/*.*"],
        "denialCondition": {"expression": between("2030-06-13T03:00:10Z", "2030-06-13T03:00:20Z")},
    }
    bindings = [grant(MIA, when=when) for when in [blink, day, seconds]]
    resource = app(*bindings, denyPolicies=[{"rules": [{"denyRule": rule}]}])
    answer = week(start_console(write_policy(tmp_path, resource, denyConditions="any")))

    assert windows(answer) == {
        "06-11": ["10:20:05-10:20:05.250"],
        "06-13": ["00:00-03:00:10", "03:00:20-24:00"],
        "06-15": ["08:00:10-08:00:12", "08:01:10-08:01:12"],
    }
    part = {"allowed": True, "refused": True, "time": "2030-06-11T10:20:05Z"}
    assert answer["days"][1]["hours"][10] == part
    assert not answer["isSampled"]


def test_the_week_follows_a_change_of_the_clocks(start_console, tmp_path):
    resource = app(grant(MIA, when="request.time.getFullYear() == 2030"))
    console = start_console(write_policy(tmp_path, resource))
    spring = week(console, "Europe/Berlin", "2030-03-27T12:00:00Z")
    autumn = week(console, "Europe/Berlin", "2030-10-23T12:00:00Z")

    assert spring["days"][6]["hours"][2] == {"allowed": False, "refused": False, "time": None}
    for answer in [spring, autumn]:
        assert list(windows(answer).values()) == [["00:00-24:00"]] * 7


def test_the_week_sees_through_levels_and_admits_when_it_samples(start_console, tmp_path):
    name = "accessPolicies/1/accessLevels/stand_up"
    expression = "request.time.getHours() * 60 + request.time.getMinutes() == 570"
    level = {"name": name, "custom": {"expr": {"expression": expression}}}
    bindings = grant(MIA, when=f"'{name}' in request.auth.access_levels"), PUBLIC
    console = start_console(write_policy(tmp_path, app(*bindings), accessLevels=[level]))

    answer = week(console)
    assert list(windows(answer).values()) == [["09:30-09:31"]] * 7
    assert answer["isSampled"]
    assert console.get("try", request={"principal": MIA, "url": URL})["readsTime"]
    assert not console.get("try", request={"url": URL})["readsTime"]


def test_ten_thousand_bindings_and_resources_come_a_page_at_a_time(start_console, tmp_path):
    people = [f"user:p{number}@example.com" for number in range(10_000)]
    bindings = [grant(one, when=f"request.path == '/{n}'") for n, one in enumerate(people)]
    write(tmp_path / "root.json", allow_policy(*bindings, grant(*people)))
    apps = [{"name": f"org/app{n}", "hosts": [f"*.app{n}.example.com"]} for n in range(10_000)]
    root = {"name": "org", "allowPolicy": "root.json"}
    write(tmp_path / "iamgate.yaml", json.dumps({"version": 1, "resources": [root, *apps]}))
    console = start_console(tmp_path)

    def names(**question):
        return [row["name"] for row in console.get("resources", **question)["items"]]

    assert names() == ["org", *(f"org/app{number}" for number in range(99))]
    assert names(offset=10**9) == ["org/app9999"]
    assert names(closed=["org"]) == ["org"]
    assert names(search="APP9876") == names(search="www.app9876.example.com") == ["org/app9876"]
    assert names(search="p77@") == ["org"]

    rules = {"resource": "org/app5", "kind": "bindings"}
    page = console.get("rules", **rules, offset=25)
    assert (page["total"], len(page["items"])) == (10_001, 25)
    assert page["items"][0]["expression"] == "request.path == '/25'"
    assert page["items"][0]["inheritedFrom"] == "org"
    _, crowd = console.get("rules", **rules, search="p9876@")["items"]
    members = dict(crowd["facts"])["Members"]
    assert (members["shown"][0], members["more"]) == (people[9876], 9970)


def test_a_bare_policy_shows_its_one_resource(start_console, tmp_path):
    console = start_console(write(tmp_path / "allow.json", allow_policy(PUBLIC)))
    [row] = console.get("resources")["items"]
    assert console.get("rules", resource=row["name"], kind="bindings")["total"] == 1


def test_warnings_include_lints_and_follow_the_version(start_console, tmp_path):
    expired = grant(MIA, when="request.time < timestamp('2001-01-01T00:00:00Z')")
    console = start_console(write_policy(tmp_path, app(expired, grant(MIA, role="roles/odd"))))
    codes = [warning["code"] for warning in console.get("warnings")["items"]]
    assert codes == ["expired", "unknown-role"]

    with console.reloading():
        write_policy(tmp_path, app(grant(MIA)))
    assert console.get("warnings")["total"] == 0
