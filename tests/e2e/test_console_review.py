"""The console's review of people and resources, and what it says of grants and open connections."""

import contextlib
import json
import queue
import re
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from envoy.service.ext_proc.v3.external_processor_pb2 import ProcessingRequest
from envoy.service.ext_proc.v3.external_processor_pb2_grpc import ExternalProcessorStub
from playwright.sync_api import expect

from harness.api import ApiServer, deny
from harness.checks import connect_check, web_check
from harness.console import Console
from harness.grants import GRANTS_FILE, write_grants
from harness.page import assert_legible, failing_on_faults
from harness.policy import TUNNEL, allow_policy, app, grant, write, write_policy
from harness.process import PATIENCE, iamgate, until
from harness.tokens import bearer

MIA, BO, ANN, EVE = (f"user:{name}@example.com" for name in ["mia", "bo", "ann", "eve"])
STAFF, ENG = "group:staff@example.com", "group:eng@example.com"
ZONE = "Asia/Kathmandu"

expect.set_options(timeout=PATIENCE * 1000)


class ConsoleWithApi(Console, ApiServer):
    pass


@pytest.fixture
def page(browser):
    with contextlib.closing(browser.new_context(timezone_id=ZONE)) as context:
        yield context.new_page()


@pytest.fixture(autouse=True)
def no_faults(page):
    yield from failing_on_faults(page)


def write_company(folder, **top):
    """Staff reach the wiki, except Eve. Engineers reach the database, and may ask for ssh."""
    left = deny("principal://goog/subject/eve@example.com", "iap.googleapis.com/*.*")
    wiki = app(
        grant(STAFF),
        grant("domain:partner.example", when="request.path.startsWith('/shared/')"),
        name="org/wiki",
        hosts=["wiki.example.com"],
        denyPolicies=[left],
    )
    database = grant(ENG, role=TUNNEL, when="destination.port == 5432")
    prod = app(database, name="org/prod", destinations=["prod"])
    ssh = {
        "name": "ssh",
        "resource": "org/prod",
        "roles": [{"role": TUNNEL, "condition": {"expression": "destination.port == 22"}}],
        "maxDuration": "90m",
        "eligible": [ENG],
        "approvers": [ANN],
    }
    groups = {"staff@example.com": [ENG, ANN, EVE], "eng@example.com": [MIA, BO]}
    top = {"groups": groups, "entitlements": [ssh], **top}
    return write_policy(folder, {"name": "org"}, wiki, prod, **top)


@pytest.fixture
def company(tmp_path):
    with ConsoleWithApi(write_company(tmp_path)) as console:
        yield console


@pytest.fixture
def hold(company):
    """`hold(check)` has the connection watched, as Envoy would, and gives what closes it."""
    with contextlib.ExitStack() as streams:

        def open_stream(check):
            message = ProcessingRequest(request_headers={})
            metadata = message.metadata_context.filter_metadata["envoy.filters.http.ext_authz"]
            metadata["connection"] = company.ask(check).metadata["connection"]
            messages = queue.SimpleQueue()
            messages.put(message)
            streams.callback(messages.put, None)
            replies = ExternalProcessorStub(company.channel).Process(iter(messages.get, None))
            streams.callback(replies.cancel)
            next(replies)
            return replies.cancel

        yield open_stream


def region(page, name):
    return page.get_by_role("region", name=name)


def texts(*patterns):
    return [re.compile(pattern, re.DOTALL) for pattern in patterns]


def local_clock(time):
    return datetime.fromisoformat(time).astimezone(ZoneInfo(ZONE)).strftime("at %H:%M")


@pytest.mark.parametrize(
    ("kind", "name"),
    [("resource", "org/wiki"), ("resource", "org/prod"), ("principal", MIA), ("principal", ENG)],
)
def test_the_rows_are_those_of_the_command(company, kind, name):
    def brief(rows):
        keys = ["principal", "resource", "permission", "when", "entitlement"]
        return [([row.get(key) for key in keys], [it["line"] for it in row["via"]]) for row in rows]

    printed = iamgate("access", "--policy", company.policy, f"--{kind}", name, "--json").stdout
    answer = company.get("access", **{kind: name})
    assert brief(answer["items"]) == brief(json.loads(printed)["access"]) != []
    assert answer["isComplete"]


def test_a_search_for_a_person_finds_what_they_reach_through_groups(page, company):
    page.goto(company.url + "#live")
    search, tree = page.get_by_label("Search by name"), page.locator("#tree")
    search.fill("eve@example.com")
    expect(tree).to_have_text("eve@example.com can reach no resource.")
    search.fill("Anyone@partner.example")
    expect(tree.locator(".node")).to_have_text(texts("org/wiki"))
    search.fill("mia@example.com")
    expect(tree.locator(".node")).to_have_text(texts("org/wiki", "org/prod"))

    tree.get_by_role("link", name="mia@example.com").click()
    expect(region(page, "Can reach").locator(".entry")).to_have_text(
        texts(
            f"org/wiki.*web always.*through {ENG} . {STAFF} . iamgate.yaml:",
            "org/prod.*tunnel conditional.*if destination.port == 5432",
            "org/prod.*on request.*asking for “ssh”.*if destination.port == 22",
        )
    )
    expect(region(page, "Entitlements")).to_contain_text(re.compile("ssheligible.*1 h 30 min"))


def test_groups_open_and_show_who_is_refused_all_the_same(page, company):
    page.goto(company.url + "#live?resource=org/wiki")
    access = region(page, "Who can reach it")
    staff = access.locator(".entry", has=page.get_by_label(f"Members of {STAFF}"))
    staff.get_by_role("button").click()
    members = texts("eng@.*always", "ann@.*always", "eve@.*no access")
    expect(staff.locator(".entry")).to_have_text(members)
    staff.get_by_label(f"Members of {ENG}").click()
    expect(staff.locator(".entry .entry")).to_have_text(texts("bo@.*always", "mia@.*always"))
    page.get_by_label(f"Members of {STAFF}").click()
    expect(staff.locator(".inside").first).to_be_hidden()

    page.get_by_label("Filter by text").fill("eve@example.com")
    expect(access.locator("h3")).to_have_text("Who can reach it none")
    expect(region(page, "Deny rules").locator(".rule")).to_have_count(1)


def test_anyone_can_be_looked_up_with_the_groups_of_their_token(page, company):
    page.goto(company.url + "#people")
    search, rows = page.get_by_label("Search, or type"), region(page, "Can reach").locator(".entry")
    search.fill("eng")
    page.locator("#persons").get_by_role("link", name=ENG).click()
    expect(region(page, "Members").locator(".entry")).to_have_text(texts("bo@", "mia@"))

    search.fill("zoe@example.com")
    search.press("Enter")
    expect(region(page, "Can reach").locator("h3")).to_have_text("Can reach none")
    page.get_by_label("Groups in their token").fill("staff@example.com")
    page.get_by_role("button", name="Apply").click()
    expect(rows).to_have_text(texts("org/wiki"))

    company.ask(web_check("/", bearer("zoe@example.com", groups=[ENG[6:]]), request_id="zoe"))
    page.goto(company.url + "#why?id=zoe")
    page.locator("#decision").get_by_role("link", name="zoe@").click()
    expect(rows).to_have_count(3)
    with company.reloading():
        write_company(company.policy, suspended=["user:zoe@example.com"])
    expect(page.locator("#person")).to_contain_text("Suspended")
    expect(rows).to_have_count(0)

    page.goto(company.url + "#people?principal=zoe")
    expect(page.locator("#person").get_by_role("alert")).to_contain_text("is not a member")


def test_a_request_is_followed_from_pending_to_past(page, company):
    words = "<img src=x onerror=alert(1)> Disk full"
    asked = company.client("mia").grant("request", "ssh", "--justification", words)
    for view in ["live", "live?resource=org", "people?principal=eng@example.com"]:
        page.goto(f"{company.url}#{view}")
        expect(region(page, "Pending requests")).to_contain_text(words)
    assert company.get("pending", resource="org/wiki")["total"] == 0
    assert company.get("pending", principal=BO)["total"] == 0

    page.goto(f"{company.url}#people?principal={MIA}")
    approved = company.client("ann").grant("approve", asked["id"])
    expect(region(page, "Active grants")).to_contain_text("Approved byann@example.com")
    expect(region(page, "Pending requests")).to_have_text("Pending requests none")
    end = local_clock(approved["endTime"])
    by_grant = re.compile(f"{asked['id']}, which ends.* {end}.*if destination.port == 22")
    expect(region(page, "Can reach")).to_contain_text(by_grant)

    company.client("ann").grant("revoke", asked["id"], "--reason", "<script>Done</script>")
    expect(region(page, "Past grants")).to_contain_text(re.compile("Revoked.*ann@.*<script>Done"))
    expect(page.locator("main img, main script")).to_have_count(0)


def test_a_refusal_names_the_grant_that_would_have_allowed_it(page, company):
    mia, ann = company.client("mia"), company.client("ann")

    def refuse(request_id, destination="prod:22", who="mia"):
        check = connect_check(destination, bearer(f"{who}@example.com"), request_id=request_id)
        assert company.verdict(check) == 403

    def says(request_id, pattern):
        page.goto(f"{company.url}#why?id={request_id}")
        expect(page.locator(".verdict")).to_contain_text(f"Request id{request_id}")
        expect(page.locator(".cause")).to_have_text(re.compile(pattern))
        expect(page.locator(".changed")).to_have_count(0)

    refuse("before")
    asked = mia.grant("request", "ssh")
    refuse("waiting")
    says("waiting", r"request for “ssh”, made .*, waits for approval\.$")
    says("before", r"^No binding grants it.*eligible to ask for “ssh”\.$")

    start = local_clock(ann.grant("approve", asked["id"])["startTime"])
    says("waiting", f"was still waiting for approval. It was approved.* {start}")
    assert company.verdict(connect_check("prod:22", bearer(), request_id="inside")) == 200
    end = local_clock(ann.grant("revoke", asked["id"])["endTime"])
    refuse("revoked")
    says("revoked", f"grant of “ssh” was revoked.* {end} .* by ann@example.com. They are eligible")
    page.goto(company.url + "#why?id=inside")
    expect(page.locator(".changed")).to_contain_text(re.compile("Allowed.*Refused.*was revoked"))

    refuse("port", "prod:23")
    refuse("other", who="bo")
    says("port", r"^No binding grants it.*false\.$")
    says("other", "^No binding grants it.*eligible")

    ann.grant("deny", mia.grant("request", "ssh")["id"])
    refuse("denied")
    says("denied", "request for “ssh” was denied")
    mia.grant("revoke", mia.grant("request", "ssh")["id"])
    refuse("withdrawn")
    says("withdrawn", "request for “ssh” was withdrawn")

    with company.reloading():
        write_company(company.policy, suspended=[MIA])
    refuse("suspended")
    says("suspended", "^The deny rule")


@pytest.mark.parametrize(("state", "words"), [("ACTIVE", "ended"), ("PENDING", "lapsed")])
def test_a_grant_that_ran_out_says_when_in_the_zone_of_the_viewer(page, company, state, words):
    company.client("mia").grant("request", "ssh")
    [stored] = json.loads((company.policy / GRANTS_FILE).read_text())["grants"]
    start = datetime.now(UTC) - timedelta(days=2)
    end = (start + timedelta(minutes=30)).isoformat()
    times = {"requestTime": start.isoformat(), "endTime": end}
    if state == "ACTIVE":
        times["startTime"] = start.isoformat()
    with company.reloading():
        write_grants(company.policy, {**stored, **times, "state": state})
    company.ask(connect_check("prod:22", bearer(), request_id="late"))
    page.goto(company.url + "#why?id=late")
    expect(page.locator(".cause")).to_contain_text(re.compile(f"{words} on .* {local_clock(end)}"))


def test_a_new_policy_is_loud_only_if_the_verdict_changed(page, company):
    for name in ["mia", "zoe", "bo"]:
        company.ask(web_check("/", bearer(f"{name}@example.com"), request_id=name))
    with company.reloading():
        write_company(company.policy, suspended=[BO, "user:zoe@example.com"])

    for name, note in [("mia", "gives the same verdict"), ("zoe", "replay: A deny rule applies")]:
        page.goto(f"{company.url}#why?id={name}")
        expect(page.locator(".unchanged")).to_contain_text(note)
        expect(page.locator(".changed")).to_have_count(0)
    expect(page.locator(".cause")).to_have_text("No binding grants it.")
    page.goto(company.url + "#why?id=bo")
    expect(page.locator(".changed h3")).to_have_text("The policy has changed since")


def test_watched_connections_are_listed_until_they_end(page, company, hold):
    upgrade = {**bearer("bo@example.com"), "connection": "upgrade", "upgrade": "websocket"}
    close = hold(web_check("/live?key=hidden", upgrade))
    hold(connect_check("prod:5432", bearer(), request_id="tunnel"))
    tunnel, socket = "mia@.*Tunnel to prod:5432", "bo@.*WebSocket to wiki.example.com/liveorg"
    connections = region(page, "Open connections")
    for view, shown in {
        f"people?principal={MIA}": [tunnel],
        "live?resource=org/wiki": [socket],
        "live?resource=org": [tunnel, socket],
    }.items():
        page.goto(f"{company.url}#{view}")
        expect(connections.locator(".entry")).to_have_text(texts(*shown))

    close()
    until(lambda: company.get("status")["connections"] == 1)
    connections.get_by_role("button", name="Refresh").click()
    expect(connections.locator(".entry")).to_have_text(texts(tunnel))
    connections.get_by_role("link", name="Why was it allowed?").click()
    expect(page.locator(".verdict h2")).to_have_text("Allowed")

    write_company(company.policy, suspended=[MIA])
    until(lambda: company.get("connections")["total"] == 0)
    page.locator("#refresh").click()
    page.get_by_role("link", name="connection closed").click()
    expect(page.locator(".cause")).to_contain_text("The open connection was closed")


def test_many_connections_come_a_page_at_a_time_newest_first(company, hold):
    for number in range(260):
        hold(connect_check("prod:5432", bearer(), request_id=str(number)))
    pages = [company.get("connections", offset=offset) for offset in range(0, 260, 25)]
    found = [int(item["requestId"]) for page in pages for item in page["items"]]
    assert (found, pages[0]["total"]) == (list(reversed(range(260))), 260)


def test_answers_stay_small_with_ten_thousand_people_and_bindings(start_console, tmp_path):
    people = [f"user:p{number:04}@example.com" for number in range(10_000)]
    bindings = [grant(people[0], when=f"request.path == '/{n}'") for n in range(30)]
    bindings += [grant(person, when="request.path == '/own'") for person in people]
    write(tmp_path / "wiki.json", allow_policy(*bindings, grant(STAFF, when="request.path == '/'")))
    wiki = {"name": "wiki", "hosts": ["*"], "allowPolicy": "wiki.json"}
    manifest = {"version": 1, "resources": [wiki], "groups": {STAFF[6:]: people}}
    console = start_console(write(tmp_path / "iamgate.yaml", json.dumps(manifest)).parent)

    answers = [
        first := console.get("access", resource="wiki"),
        last := console.get("access", resource="wiki", offset=10**9),
        one := console.get("access", principal=people[0]),
        members := console.get("members", resource="wiki", principal=STAFF, offset=9990),
        named := console.get("people"),
    ]
    assert all(len(json.dumps(answer)) < 30_000 for answer in answers)
    assert first["total"] == 10_001 or (first["isLowerBound"] and first["total"] > 25)
    assert (last["total"], [row["principal"] for row in last["items"]]) == (10_001, people[-1:])
    assert [(len(row["via"]), row["omitted"]) for row in one["items"]] == [(10, 22)]
    assert [member["name"] for member in members["items"]] == people[-25:]
    assert (named["total"], len(named["items"])) == (10_002, 100)


@pytest.mark.parametrize("scheme", ["light", "dark"])
def test_a_review_is_legible_in_a_narrow_window(page, company, hold, scheme):
    page.emulate_media(color_scheme=scheme)
    page.set_viewport_size({"width": 360, "height": 700})
    hold(connect_check("prod:5432", bearer()))
    company.client("mia").grant("request", "ssh", "--justification", "long" * 100)

    page.goto(f"{company.url}#people?principal={MIA}")
    expect(region(page, "Can reach").locator(".entry")).to_have_count(3)
    assert_legible(page, scheme, 360)
    page.goto(company.url + "#live?resource=org/wiki")
    page.get_by_label(f"Members of {STAFF}").click()
    expect(page.get_by_text("no access")).to_be_visible()
    assert_legible(page, scheme, 360)
