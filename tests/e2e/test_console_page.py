"""The console's page, in Chromium."""

import json
import re

import pytest
from playwright.sync_api import expect

from harness.checks import connect_check, web_check
from harness.grants import PROD, entitled, entitlement
from harness.page import assert_legible, failing_on_faults
from harness.policy import ADMIN, app, grant, issuer, write, write_policy
from harness.process import PATIENCE, free_port, iamgate, until
from harness.tokens import bearer, token

MIA = "user:mia@example.com"
OFFICE = "accessPolicies/1/accessLevels/office"
LEVELS = [{"name": OFFICE, "basic": {"conditions": [{"ipSubnetworks": ["192.0.2.0/24"]}]}}]
FROM_OFFICE = (
    "(request.path == '/admin' || request.path.startsWith('/admin/'))"
    f" && '{OFFICE}' in request.auth.access_levels"
)
MORNINGS = "request.time.getHours('Europe/Berlin') in [9, 10, 11]"

expect.set_options(timeout=PATIENCE * 1000)


@pytest.fixture(autouse=True)
def no_faults(page):
    yield from failing_on_faults(page)


@pytest.fixture
def office(start_console, tmp_path):
    """A console that has refused Mia, with the request id `refused`."""
    resource = app(grant(MIA, when=FROM_OFFICE), grant("user:noor@example.com", when=MORNINGS))
    console = start_console(write_policy(tmp_path, resource, accessLevels=LEVELS))
    console.ask(web_check("/admin/users", bearer(), source="203.0.113.5", request_id="refused"))
    return console


def try_it(page, console, caller, target, **others):
    page.goto(console.url + "#try")
    for name, text in {"principal": caller, "target": target, **others}.items():
        page.locator(f"#trial [name={name}]").fill(text)
    page.get_by_role("button", name="Explain").click()


def test_a_request_id_leads_to_the_cause(page, office):
    page.goto(office.url)
    page.get_by_label("Request id").fill("refused")
    page.get_by_role("button", name="Find").click()

    expect(page.locator(".verdict h2")).to_have_text("Refused 403")
    expect(page.locator(".cause")).to_contain_text("“Under test”, but its condition is false")
    expect(page.locator(".stage .outcome")).to_have_text(["passed", "passed", "failed"])
    rule = page.locator(".rule").first
    file, line = rule.locator(".place").inner_text().split(":")
    assert "role:" in (office.policy / file).read_text().splitlines()[int(line) - 1]

    marks = [sign.get_attribute("aria-label") for sign in rule.locator("mark .sign").all()]
    assert marks == ["false", "true", "false", "false"]
    written = "".join(rule.locator("> .condition > .line > code").all_inner_texts())
    assert re.sub(r"[\s✓✕]", "", written) == FROM_OFFICE.replace(" ", "")
    decisive = rule.locator(".decisive > .values")
    expect(decisive).to_have_text(["not met", 'origin.ip = "203.0.113.5"'])


@pytest.mark.parametrize(
    ("expression", "decisive"),
    [
        ("T1 || F2 && F3", "1"),
        ("(T1 || F2) && F3 && F4", "34"),
        ("!(F1 || T2) // not (this) || that\n && T3", "2"),
        ("U1 && T2 || !!F3", "1"),
        ("U1 && F2", "2"),
    ],
)
def test_the_statements_that_decided_stand_out(page, start_console, tmp_path, expression, decisive):
    forms = {
        "T": "request.path != '/{}'",
        "F": "request.path == '/{}'",
        "U": "destination.port == {}",
    }
    when = re.sub(r"([TFU])(\d)", lambda found: forms[found[1]].format(found[2]), expression)
    console = start_console(write_policy(tmp_path, app(grant(MIA, when=when))))
    try_it(page, console, "mia@example.com", "wiki.example.com")
    expect(page.locator(".decisive mark")).to_contain_text(list(decisive))
    expect(page.locator(".decisive")).to_have_count(len(decisive))


def test_each_kind_of_refusal_is_put_in_words(page, start_console, tmp_path):
    rule = {
        "deniedPrincipals": ["principal://goog/subject/noor@example.com"],
        "deniedPermissions": ["iap.googleapis.com/*.*"],
    }
    denial = [{"rules": [{"description": "Left", "denyRule": rule}]}]
    when = "request.path.startsWith('/docs/') || request.headers['cookie'] == 'a=b'"
    resource = app(grant(MIA, when=when), hosts=["wiki.example.com"], denyPolicies=denial)
    console = start_console(write_policy(tmp_path, resource))
    cases = {
        "The deny rule “Left” applies": ("/", bearer("noor@example.com"), {}),
        "The token was not accepted: it has expired": ("/", bearer(exp=1), {}),
        "No resource lists the host other.example": ("/", bearer(), {"host": "other.example"}),
        "With the path read as /admin, no binding": ("/docs/../admin", bearer(), {}),
        "its condition cannot be evaluated": ("/", bearer(), {}),
        "Refused 400": ("/%zz", bearer(), {}),
        "The replay differs": ("/", {**bearer(), "cookie": "a=b"}, {}),
        "too large to keep": ("/" + "a" * 20_000, bearer(), {}),
    }
    for number, (words, (path, headers, rest)) in enumerate(cases.items()):
        console.ask(web_check(path, headers, request_id=f"case-{number}", **rest))
        page.goto(f"{console.url}#why?id=case-{number}")
        expect(page.locator("#decision")).to_contain_text(words)


def test_a_shared_or_unknown_id_is_said_to_be_so(page, office):
    office.ask(web_check("/admin", bearer(), source="192.0.2.1", request_id="refused"))
    page.goto(office.url + "#why?id=refused")
    expect(page.locator("#decision")).to_contain_text("2 decisions have this id")
    page.locator(".decision a").first.click()
    expect(page.locator(".verdict h2")).to_have_text("Allowed")

    page.goto(office.url + "#why?id=never")
    expect(page.locator("#decision")).to_contain_text("remembers no such request")
    page.get_by_label("Verdict").select_option("allowed")
    expect(page.locator(".decision")).to_have_count(1)


def test_a_changed_policy_is_shown_beside_the_recorded_verdict(page, office):
    before = office.status()["version"]
    with office.reloading():
        write_policy(office.policy, app(grant(MIA, when="request.path != '/'")))
    page.goto(office.url + "#why?id=refused")

    expect(page.locator(".verdict h2")).to_have_text("Refused 403")
    expect(page.locator(".changed h3")).to_have_text("The policy has changed since")
    sides = [re.compile(f"{before}.*Refused"), re.compile("Today.*Allowed.*Under test")]
    expect(page.locator(".changed .pair > div")).to_have_text(sides)


def test_a_decision_is_edited_and_copied(page, office, tmp_path):
    page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    page.goto(office.url + "#why?id=refused")
    page.get_by_role("button", name="Edit in").click()
    expect(page.locator("#outcome .verdict h2")).to_have_text("Refused 403")
    page.get_by_label("Source address").fill("192.0.2.8")
    page.keyboard.press("Enter")
    expect(page.locator("#outcome .verdict h2")).to_have_text("Allowed")

    page.get_by_role("button", name="Copy as command").click()
    expect(page.locator(".copied pre")).to_contain_text("--source-ip 192.0.2.8")
    page.get_by_role("button", name="Copy as test case").click()
    expect(page.locator(".copied pre")).to_contain_text("expect: allow")
    cases = write(tmp_path / "cases.yaml", page.evaluate("navigator.clipboard.readText()"))
    assert iamgate("test", "--policy", office.policy, cases).returncode == 0


def test_the_form_takes_a_tunnel_and_keeps_bad_input(page, office):
    try_it(page, office, "mia@example.com", "db.internal:5432", groups="a@example.com, b")
    expect(page.locator(".verdict")).to_contain_text("iap.tunnelInstances.accessViaIAP")
    try_it(page, office, "mia@example.com", "db.internal:5432", sourceIp="home")
    expect(page.locator("#outcome").get_by_role("alert")).to_contain_text("not an IP address")
    expect(page.get_by_label("Source address")).to_have_value("home")


def test_the_week_grid_follows_the_zone_and_tries_a_time(page, office):
    try_it(page, office, "noor@example.com", "wiki.example.com", time="2030-06-12T20:00:00Z")
    page.get_by_label("Time zone").select_option("America/St_Johns")
    expect(page.locator(".windows")).to_have_text(["04:30\N{EN DASH}07:30"] * 7)
    expect(page.locator(".hours .all")).to_have_count(14)
    expect(page.locator(".hours .part")).to_have_count(14)
    page.get_by_role("button", name="Next week").click()
    expect(page.locator(".week")).to_contain_text("17 Jun")

    page.locator(".windows button").first.click()
    expect(page.locator("#trial [name=time]")).to_have_value("2030-06-17T07:00:00Z")
    expect(page.locator(".verdict h2")).to_have_text("Allowed")


def test_what_is_live_follows_the_policy(page, start_console, tmp_path):
    root = app(grant("group:staff@example.com"), name="org", hosts=[], tags={"1/env": "prod"})
    crowd = [grant(f"user:p{number}@example.com") for number in range(30)]
    wiki = app(*crowd, name="org/wiki", hosts=["wiki.example.com"])
    groups = {"staff@example.com": [MIA]}
    console = start_console(write_policy(tmp_path, root, wiki, groups=groups))
    page.goto(console.url + "#live")
    page.locator("#tree").get_by_role("link", name="wiki.example.com").click()

    expect(page.locator("#resource")).to_contain_text("1/env=prod")
    bindings = page.get_by_role("region", name="Allow bindings")
    bindings.get_by_role("button", name="Next").click()
    expect(bindings).to_contain_text("26\N{EN DASH}31 of 31")
    expect(bindings.get_by_role("button", name="Next")).to_be_focused()
    page.get_by_label("Filter by text").fill("mia@example.com")
    expect(bindings.locator(".rule")).to_have_text([re.compile("staff@.*Inherited fromorg")])
    page.get_by_role("button", name="Resources below org").click()
    expect(page.locator(".node")).to_have_count(1)

    with console.reloading():
        write_policy(tmp_path, root, wiki, app(grant(MIA, role="roles/odd"), name="org/new"))
    expect(page.locator("#version")).to_contain_text(console.status()["version"])
    expect(page.locator("#warnings")).to_contain_text("roles/odd is unknown")
    write(tmp_path / "iamgate.yaml", "version: 1\nresorces: []\n")
    expect(page.locator("#health")).to_contain_text('did you mean "resources"?')
    console.close()
    expect(page.locator("#alarm")).to_have_text("The server does not answer.")


def test_a_grant_shows_while_it_is_active(page, serve_api, tmp_path):
    address = f"127.0.0.1:{free_port()}"
    server = serve_api(entitled(tmp_path, entitlement(approvers=None)), "--console", address)
    mia = server.client("mia")
    server.ask(connect_check("prod:22", bearer(), request_id="early"))
    page.goto(f"http://{address}/#live?resource={PROD}")
    grants = page.get_by_role("region", name="Active grants")
    expect(grants).to_have_text("Active grants none")

    granted = mia.grant("request", "ssh", "--justification", "<img src=x> Disk full")
    expect(grants).to_contain_text(re.compile(f"mia@.*{granted['id']}.*<img src=x> Disk.*Ends"))
    expect(page.get_by_role("region", name="Allow bindings")).not_to_contain_text(MIA)
    page.goto(f"http://{address}/#why?id=early")
    page.get_by_role("button", name="Try again now").click()
    expect(page.locator("#outcome .cause")).to_contain_text(granted["id"])
    expect(page.locator("#outcome .decisive")).to_have_count(3)

    mia.grant("revoke", granted["id"])
    mia.grant("request", "ssh", "--duration", "1s")
    until(lambda: mia.grant("list") == {})
    page.goto(f"http://{address}/#live?resource={PROD}")
    page.reload()
    expect(grants).to_have_text("Active grants none")


def test_shadow_disagreements_are_listed_and_explained(page, start_console, tmp_path):
    shadow = write_policy(tmp_path / "next", app(grant(MIA, when="request.path == '/'")))
    console = start_console(write_policy(tmp_path / "now", app(grant(MIA))), "--shadow", shadow)
    for path in ["/", "/old"]:
        console.ask(web_check(path, bearer()))
    page.goto(console.url + "#live")
    page.get_by_role("link", name="1 disagreement").click()
    expect(page.locator(".decision")).to_have_text([re.compile("/old.*shadow disagrees")])

    page.locator(".decision a").click()
    expect(page.locator(".shadow > h3")).to_contain_text("the caller loses access")
    page.get_by_text("The shadow policy's steps").click()
    expect(page.locator(".shadow .values")).to_have_text('request.path = "/old"')


def test_markup_stays_text_everywhere(page, start_console, tmp_path):
    def markup(where):
        return f"<img/src=x/id={where}/onerror=alert(1)></code><script>alert(1)</script>"

    # An e-mail address cannot hold a tag, but a pool's subject can.
    pool = "iam.googleapis.com/projects/1/locations/global/workloadIdentityPools/ci"
    caller, email = f"principal://{pool}/subject/{markup('subject')}", "'&lt&gt@example.com"
    when = f"request.auth.claims.note == '{markup('literal')}' && request.path == '/'"
    binding = grant(caller, f"user:{email}", when=when)
    binding["condition"]["title"] = markup("title")
    odd = grant(MIA, role="roles/<img>")
    resource = app(binding, odd, name=markup("name"), tags={"1/env": "<img>"})
    identity = {"issuers": [issuer(pool=pool)]}
    console = start_console(write_policy(tmp_path, resource, identity=identity))
    headers = bearer(sub=markup("subject"), note=markup("claim") + "\u202e")
    console.ask(web_check("/" + markup("path"), headers, request_id="marked"))

    def shows(area, *texts):
        for text in texts:
            expect(page.locator(area)).to_contain_text(text)
        expect(page.locator("main img, main script")).to_have_count(0)

    page.goto(console.url + "#why?id=marked")
    shows("#decisions", caller, markup("path"))
    shows(
        "#decision",
        caller,
        *map(markup, ["path", "title", "literal", "claim", "name"]),
        "\\u{202e}",
    )
    page.get_by_role("button", name="Edit in").click()
    page.locator("#outcome").get_by_role("button", name="Copy as command").click()
    shows("#outcome .copied pre", caller, markup("claim"))
    page.locator("#outcome").get_by_role("link", name="id=name").click()
    shows("#resource", email, caller, *map(markup, ["title", "literal", "name"]), "1/env=<img>")
    shows("#tree", markup("name"))
    shows("#warnings", "roles/<img>")
    write(tmp_path / "iamgate.yaml", json.dumps({"version": 1, markup("key"): 1}))
    shows("#health", markup("key"))
    page.goto(f"{console.url}#live?resource={markup('link')}")
    shows("#resource", markup("link"))


def test_the_keyboard_alone_reaches_an_explanation(page, office):
    def tab_to(target):
        expect(target).to_be_visible()
        for _ in range(30):
            page.keyboard.press("Tab")
            if target.evaluate("element => element.matches(':focus-visible')"):
                return page.keyboard.press("Enter")
        raise AssertionError(f"Tab does not reach {target}")

    page.goto(office.url)
    tab_to(page.locator(".decision a"))
    expect(page.get_by_role("status")).to_contain_text("Refused. No binding grants it.")
    tab_to(page.get_by_role("button", name="Edit in"))
    tab_to(page.locator("#outcome").get_by_role("link", name="wiki"))
    expect(page.locator("#resource h2")).to_have_text("wiki")


@pytest.mark.parametrize("scheme", ["light", "dark"])
def test_each_view_is_legible_in_a_narrow_window(page, office, scheme):
    page.emulate_media(color_scheme=scheme)
    page.set_viewport_size({"width": 360, "height": 700})

    def is_legible(last):
        expect(page.locator(last).first).to_be_visible()
        assert_legible(page, scheme, 360)

    page.goto(office.url + "#why?id=refused")
    is_legible("#decision mark")
    expect(page.locator(".cause")).to_be_in_viewport()
    try_it(page, office, "noor@example.com", "wiki.example.com/" + "long" * 100)
    is_legible(".hours")
    page.goto(office.url + "#live?resource=wiki")
    is_legible("#resource .rule")


def test_off_loopback_the_page_asks_for_a_token_and_keeps_it_to_itself(
    page, start_console, tmp_path
):
    policy = write_policy(tmp_path, app(grant(MIA, role=ADMIN)))
    console = start_console(policy, "--console-allow-plaintext", bind="0.0.0.0")
    urls, secret = [], token()
    page.on("request", lambda request: urls.append(request.url))
    page.goto(console.url + "#live?resource=wiki")

    for pasted in [token("noor@example.com"), f"Bearer {secret}"]:
        page.get_by_label("Token", exact=True).fill(pasted)
        page.keyboard.press("Enter")
        if secret not in pasted:
            expect(page.locator("#sign-in-problem")).to_contain_text("may not read the policy")
    expect(page.locator("#resource")).to_contain_text(ADMIN)
    assert all(url.startswith(console.url) and secret not in url for url in [*urls, page.url])
    assert (
        page.evaluate("localStorage.length + sessionStorage.length + document.cookie.length") == 0
    )

    page.get_by_role("button", name="Forget token").click()
    expect(page.locator("#sign-in")).to_be_visible()
    assert MIA not in page.content()
