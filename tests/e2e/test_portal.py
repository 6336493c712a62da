"""The console's sign-in and `/me`: who is accepted, what they see, and what links there."""

import json
from http.cookies import SimpleCookie

import pytest

from harness.api import audited, deny, refused
from harness.checks import HOST, connect_check, web_check
from harness.envoy import PrintedEnvoy
from harness.grants import PROD, entitled, entitlement, reaches
from harness.mock_provider import MockProvider, Visitor, query
from harness.policy import ADMIN, TUNNEL, app, grant, issuer, write, write_policy
from harness.process import free_port, iamgate, until
from harness.server import refusal
from harness.tokens import AUDIENCE, bearer, token
from harness.web import Handler, Loopback, fetch

CONSOLE_HOST = "console.example.com"
ORIGIN = f"https://{CONSOLE_HOST}"
LINK = f"{ORIGIN}/me?entitlement=ssh"
READS, WRITES = ["overview", "reach"], ["request", "approve", "deny", "revoke"]
COOKIE, APP_COOKIE = "__Host-iamgate-console-0", "__Host-iamgate-session-0"


@pytest.fixture(scope="module")
def provider():
    with MockProvider() as running:
        yield running


class Person:
    """A browser at the console's address, behind a proxy that keeps `Host`."""

    def __init__(self, server):
        self.port, self.origin, self.jar = server.console_port, server.origin, {}

    def get(self, target):
        reply = fetch(self.port, target, self.cookies(), host=self.origin.split("/")[2])
        for line in reply.headers.get_all("set-cookie", []):
            self.jar |= {name: it.value for name, it in SimpleCookie(line).items()}
        self.jar = {name: value for name, value in self.jar.items() if value}
        return reply

    def cookies(self):
        return [("cookie", "; ".join(map("=".join, self.jar.items())))]

    def post(self, path, body=None, headers=None):
        sent = [*self.cookies(), *([("origin", self.origin)] if headers is None else headers)]
        how = {"method": "POST", "body": json.dumps(body or {}).encode()}
        return fetch(self.port, path, sent, host=self.origin.split("/")[2], **how)

    def do(self, route, **body):
        reply = self.post(f"/me/{route}", body)
        assert reply.status == 200, reply.text
        return reply.json()

    def statuses(self, headers=None):
        return {self.post(f"/me/{route}", {}, headers).status for route in READS + WRITES}


@pytest.fixture
def identity(provider):
    ours = {"emailDomains": ["example.com"]}
    issuers = [issuer(audiences=[AUDIENCE, "cli"], **ours), issuer(issuer=provider.url, **ours)]
    del issuers[1]["jwksFile"]
    return {"issuers": issuers, "signIn": {"issuer": provider.url, "clientId": AUDIENCE}}


@pytest.fixture
def start(serve, serve_api, identity, tmp_path):
    def run(policy=None, *flags, origin=ORIGIN, api=True):
        policy = policy or entitled(tmp_path / "policy", entitlement(), identity=identity)
        port = free_port()
        flags = ["--console", f"127.0.0.1:{port}", "--console-url", origin, *flags]
        server = (serve_api if api else serve)(policy, *flags)
        server.console_port, server.origin = port, origin
        return server

    return run


@pytest.fixture
def sign_in(provider):
    def run(server, who):
        person = Person(server)
        asked = person.get("/me").headers["location"]
        assert query(asked)["redirect_uri"] == f"{server.origin}/_iamgate/callback"
        callback = provider.approve(asked, email=f"{who}@example.com", sub=who)
        back = person.get(callback.removeprefix(server.origin))
        assert (back.headers["location"], list(person.jar)) == (f"{server.origin}/me", [COOKIE])
        return person

    return run


def names(listed, field="name"):
    return [item[field] for item in listed["items"]]


def test_changes_follow_the_rules_of_the_api_and_are_audited(start, sign_in, tmp_path):
    server = start(None, "--audit-log", tmp_path / "audit")
    mia, bo, ann, zed = (sign_in(server, who) for who in ("mia", "bo", "ann", "zed"))
    assert zed.post("/me/request", {"entitlement": "ssh"}).status == 403
    assert mia.post("/me/request", {"entitlement": "ssh", "duration": "7200s"}).status == 400
    asked, own = mia.do("request", entitlement="ssh")["id"], ann.do("request", entitlement="ssh")
    assert names(ann.do("overview")["waiting"], "id") == [asked]
    assert ann.post("/me/approve", {"id": own["id"]}).status == 403
    assert {bo.post(f"/me/{verb}", {"id": asked}).status for verb in WRITES[1:]} == {403}
    assert asked not in bo.post("/me/overview").text
    assert not reaches(server)
    ann.do("approve", id=asked)
    assert reaches(server)
    mia.do("revoke", id=asked)
    assert not reaches(server)
    assert ann.do("deny", id=bo.do("request", entitlement="ssh")["id"])["state"] == "DENIED"
    lines = audited(tmp_path / "audit")
    assert {line["via"] for line in lines} == {"console"}
    outcomes = [line["outcome"] for line in lines]
    assert (outcomes.count("changed"), outcomes.count("refused")) == (6, 6)


@pytest.mark.parametrize("origin", [ORIGIN, "http://localhost:9194"])
def test_only_a_session_with_the_exact_origin_counts(start, sign_in, origin):
    server = start(origin=origin)
    mia, nobody = sign_in(server, "mia"), Person(server)
    others = ["null", f"https://{HOST}", f"{origin}/", f"{origin}.site.example", f"{ORIGIN}:8443"]
    others += [f"http://{CONSOLE_HOST}", "http://localhost:9195", origin.upper()]
    for sent in [[], [origin, f"https://{HOST}"], *([other] for other in others)]:
        assert mia.statuses([("origin", value) for value in sent]) == {403}, sent
    assert nobody.statuses() == nobody.statuses([("origin", origin), *bearer().items()]) == {401}
    assert mia.get("/me/request").status == 405
    assert mia.do("overview")["own"]["items"] == []


def test_an_apps_session_is_none_of_the_consoles_nor_the_reverse(
    start, serve, sign_in, provider, identity, tmp_path
):
    public = grant("allUsers", when="request.path == '/public'")
    wiki = app(grant("user:mia@example.com"), public)
    key = ["--session-key", write(tmp_path / "key", "k" * 32)]
    server = start(write_policy(tmp_path / "policy", wiki, identity=identity), *key)
    # Only a replica without --console-url lets an app have that host.
    unaware = serve(server.policy, *key)
    mia, visitor, url = sign_in(server, "mia"), Visitor(unaware), f"{ORIGIN}:8443/"
    visitor.get(provider.approve(visitor.get(url).headers["location"]))
    assert visitor.get(url).status == 200
    of_app, of_console = visitor.jars[CONSOLE_HOST][APP_COOKIE], mia.jar[COOKIE]
    assert mia.post("/me/overview").status == 200

    def check(path, cookie):
        return unaware.ask(web_check(path, {"cookie": cookie}, host=f"{CONSOLE_HOST}:8443"))

    for name in (COOKIE, APP_COOKIE):
        mia.jar = {name: of_app}
        assert mia.statuses() == {401}
        assert check("/", f"{name}={of_console}").status == 401
    assert check("/public", f"a=1; {COOKIE}={of_console}").headers["cookie"] == "a=1"

    # Nor does one kind's sign-in end at the other's callback.
    callback = provider.approve(mia.get("/me").headers["location"])
    visitor.jars[CONSOLE_HOST] = dict(mia.jar)
    assert visitor.get(callback).status == 400


def test_a_person_sees_their_own_access_and_nothing_else(start, sign_in, identity, tmp_path):
    secret = grant("group:secret@example.com", when="request.path != '/secret'")
    resources = [
        app(grant("user:mia@example.com", "user:secret@example.com"), hosts=[HOST]),
        app(secret, name="docs", hosts=["docs.example.com"], destinations=["secret:22"]),
        app(grant("user:bo@example.com"), name="secret", hosts=["secret.example.com"]),
    ]
    offers = [
        entitlement(
            resource="wiki", eligible=["domain:example.com"], approvers=["user:secret@x.io"]
        ),
        entitlement(name="secret", resource="secret", eligible=["user:bo@example.com"]),
    ]
    groups = {"secret@example.com": ["user:mia@example.com"]}
    policy = write_policy(
        tmp_path, *resources, identity=identity, entitlements=offers, groups=groups
    )
    mia = sign_in(start(policy), "mia")
    reach, overview = mia.do("reach"), mia.do("overview")
    places = [(it["addresses"], it["when"]) for it in reach["items"]]
    assert places == [([HOST], "always"), (["docs.example.com"], "conditional")]
    assert names(overview["entitlements"]) == ["ssh"]
    assert not any(word in json.dumps([reach, overview]) for word in ("secret", ".yaml"))
    assert mia.post("/api/status").status == 403


def test_what_one_reaches_is_cut_short(start, sign_in, identity, tmp_path):
    hosts = [[f"{name}.{number}.example.com" for name in range(12)] for number in range(210)]
    apps = [app(grant("allUsers"), name=its[0], hosts=its) for its in hosts]
    reach = sign_in(start(write_policy(tmp_path, *apps, identity=identity)), "mia").do("reach")
    assert (len(reach["items"]) <= 200, reach["complete"]) == (True, False)
    assert (len(reach["items"][0]["addresses"]), reach["items"][0]["moreAddresses"]) == (10, 2)


def test_a_reader_needs_no_token_and_loopback_counts_unless_published(start, sign_in):
    server = start()
    root, anyone = sign_in(server, "root"), Person(server)
    assert root.post("/api/status").status == 200
    assert root.post("/api/status", {}, [("origin", f"https://{HOST}")]).status == 403
    assert anyone.post("/api/status").status == 401
    assert anyone.post("/api/status", {}, bearer("root@example.com").items()).status == 200
    assert fetch(server.console_port, "/api/status", method="POST").status == 401

    local = start(origin="http://console.localhost:9194", api=False)
    assert fetch(local.console_port, "/api/status", method="POST").status == 200
    assert Person(local).post("/api/status").status == 401
    assert fetch(local.console_port, "/me", host="site.example").status == 403


def test_a_suspended_person_gets_nothing(start, sign_in, identity, tmp_path):
    server = start()
    root = sign_in(server, "root")
    with server.reloading():
        entitled(server.policy, identity=identity, suspended=["user:root@example.com"])
    assert root.statuses() | {root.post("/api/status").status} == {403}


def test_without_the_api_or_sign_in_it_says_what_is_missing(start, sign_in, tmp_path):
    mia = sign_in(start(api=False), "mia")
    assert mia.do("overview")["canWrite"] is False
    assert "--api" in mia.post("/me/request", {"entitlement": "ssh"}).json()["error"]

    server = start(entitled(tmp_path / "plain", entitlement()))
    assert "identity.signIn" in Person(server).post("/me/overview").json()["error"]
    assert "requestAccessUrl" not in server.ask(connect_check("prod:22", bearer())).body


def test_the_console_needs_a_host_of_its_own(start, identity, tmp_path):
    policy = entitled(tmp_path / "first")
    assert "host of its own" in refusal(policy, "--console-url", f"https://{HOST.upper()}.:8443")
    assert "write https://" in refusal(policy, "--console-url", f"http://{CONSOLE_HOST}")
    server = start()
    write_policy(server.policy, app(grant("allUsers"), hosts=[CONSOLE_HOST]), identity=identity)
    server.wait_for(lambda: "host of its own" in str(server.status()["lastError"]))


def test_no_app_is_served_on_the_consoles_host(start, identity, tmp_path):
    everyone = [grant("allUsers"), grant("allUsers", role=TUNNEL)]
    wild = app(*everyone, hosts=["*.example.com"], destinations=[CONSOLE_HOST])
    server = start(write_policy(tmp_path, wild, identity=identity))
    for host in (CONSOLE_HOST, f"{CONSOLE_HOST.upper()}.:8443"):
        for path in ("/me", "/_iamgate/callback"):
            assert server.verdict(web_check(path, host=host)) == 400
    assert server.verdict(web_check(host=HOST)) == 200
    assert server.verdict(connect_check(f"{CONSOLE_HOST}:22")) == 200


def test_the_printed_envoy_publishes_the_console(start, sign_in):
    server = start()
    flags = ["--console-url", ORIGIN, "--console", f"127.0.0.1:{server.console_port}"]
    with PrintedEnvoy(server.policy, server.address, *flags) as envoy:
        server.console_port = envoy.port
        assert sign_in(server, "mia").do("request", entitlement="ssh")["state"] == "PENDING"
        assert Person(server).post("/api/status").status == 401
    for url, words in [(f"https://{HOST}", "of its own"), ("http://localhost", "asks nobody")]:
        done = iamgate("envoy", "--policy", server.policy, "--console-url", url)
        assert (done.returncode, words in done.stderr) == (2, True)


@pytest.mark.parametrize(
    ("proxies", "forwarded", "status"),
    [
        ([], "203.0.113.9", 403),
        (["127.0.0.1"], "203.0.113.9", 403),
        (["127.0.0.1"], "10.0.0.1", 200),
    ],
)
def test_a_proxys_address_is_never_the_callers(
    start, sign_in, identity, tmp_path, proxies, forwarded, status
):
    inside = "inIpRange(origin.ip, ['127.0.0.0/8', '10.0.0.0/8'])"
    policy = entitled(
        tmp_path,
        entitlement(),
        denied=deny("user:ann@example.com", "iamgate.grants.approve", f"!{inside}"),
        admins=[grant("user:ann@example.com", role=ADMIN, when=inside)],
        identity={**identity, "trustedProxies": proxies},
        denyConditions="any",
    )
    server = start(policy)
    asked, ann = sign_in(server, "mia").do("request", entitlement="ssh"), sign_in(server, "ann")
    sent = [("origin", ORIGIN), ("x-forwarded-for", forwarded)]
    assert ann.post("/me/approve", {"id": asked["id"]}, sent).status == status
    for more in ({}, bearer("ann@example.com")):
        assert ann.post("/api/status", {}, [*sent, *more.items()]).status == status


def test_a_large_body_is_refused(start, sign_in):
    asked = {"entitlement": "ssh", "justification": "a" * (64 << 10)}
    assert sign_in(start(), "mia").post("/me/request", asked).status == 413


def test_conditions_hide_the_addresses_that_they_keep_one_from(start, sign_in, identity, tmp_path):
    def staff(when=None, **more):
        return grant("domain:example.com", when=when, **more)

    resources = [
        app(staff(f"request.host == '{HOST}'"), hosts=[HOST, "secret.example.com"]),
        app(
            staff("destination.port == 22", role=TUNNEL), name="dbs", destinations=["a:22", "b:80"]
        ),
        app(staff("request.auth.claims.email == 'bo@example.com'"), name="bo", hosts=["bo"]),
        app(staff("request.auth.claims.email == 'mia@example.com'"), name="mia", hosts=["mia"]),
        app(staff(), name="robots", hosts=["robots"], audiences=["cli"]),
    ]
    reach = sign_in(start(write_policy(tmp_path, *resources, identity=identity)), "mia").do("reach")
    assert [(it["addresses"], it["when"], it["needsToken"]) for it in reach["items"]] == [
        ([HOST], "conditional", False),
        (["a:22"], "conditional", False),
        (["mia"], "always", False),
        (["robots"], "always", True),
    ]


def test_the_link_is_to_an_entitlement_that_the_page_offers(start, identity, tmp_path):
    offers = [entitlement(name="first", audiences=["cli"]), entitlement()]
    denied = deny("user:bo@example.com", "iamgate.grants.request")
    server = start(entitled(tmp_path, *offers, denied=denied, identity=identity))
    for who, link in [("mia", LINK), ("bo", None)]:
        denial = server.ask(connect_check("prod:22", bearer(f"{who}@example.com"))).body
        assert json.loads(denial).get("requestAccessUrl") == link


def test_only_those_whom_a_grant_would_let_in_get_the_link(start, tmp_path):
    server = start(None, "--denial-page", write(tmp_path / "page.html", "[{{requestAccess}}]"))

    def denial(who, destination="prod:22", **headers):
        return server.ask(connect_check(destination, bearer(f"{who}@example.com") | headers)).body

    assert json.loads(denial("mia"))["requestAccessUrl"] == LINK
    assert "requestAccessUrl" not in denial("zed") + denial("mia", "prod:80")
    assert f'href="{LINK}"' in denial("mia", accept="text/html")
    assert denial("zed", accept="text/html") == "[]"


@pytest.mark.parametrize("link", [LINK, f"{LINK} or run this", "file:///me?entitlement=ssh"])
def test_the_tunnel_prints_only_a_link_of_the_right_form(link):
    class Proxy(Handler):
        def do_CONNECT(self):
            self.reply({"requestId": "7", "requestAccessUrl": link}, 403)

    with Loopback(Proxy) as proxy:
        via = f"http://127.0.0.1:{proxy.port}"
        done = iamgate("tunnel", "prod:22", "--via", via, "--token", token())
    offer = f"; request access at {LINK}" if link == LINK else ""
    assert (done.returncode, done.stderr.partition("(request id 7)")[2]) == (1, f"{offer}\n")


def test_the_webhook_links_the_approver_to_a_pending_request(start, sign_in, identity, tmp_path):
    messages = []

    class Receiver(Handler):
        def do_POST(self):
            messages.append(json.loads(self.body()))
            self.reply("ok")

    with Loopback(Receiver) as receiver:
        url = write(tmp_path / "webhook", f"http://127.0.0.1:{receiver.port}/")
        offers = [entitlement(), entitlement(name="cli", audiences=["cli"])]
        policy = entitled(tmp_path / "policy", *offers, identity=identity)
        server = start(policy, "--grant-webhook-file", url)
        mia = sign_in(server, "mia")
        asked = mia.do("request", entitlement="ssh")["id"]
        until(lambda: messages)
        mia.do("revoke", id=asked)
        until(lambda: len(messages) == 2)
        server.client("mia", aud="cli").grant("request", "cli")
        until(lambda: len(messages) == 3)
    link = f"{ORIGIN}/me?grant={asked}"
    assert [it["approvalUrl"] for it in messages] == [link, None, None]
    assert messages[0]["text"].endswith(f"\nApprove or deny: {link}")


def test_audiences_hide_requests_and_approvers_are_told(start, sign_in, identity, tmp_path):
    def policy(**changes):
        people = {"eligible": ["domain:example.com"], **changes}
        admin = grant("user:root@example.com", role=ADMIN)
        prod = app(admin, name=PROD, destinations=["prod"], audiences=["cli"])
        return write_policy(tmp_path, prod, identity=identity, entitlements=[entitlement(**people)])

    server = start(policy())
    ann, bo = sign_in(server, "ann"), sign_in(server, "bo")
    check = connect_check("prod:22", bearer(aud="cli"))
    assert "requestAccessUrl" not in server.ask(check).body
    asked = server.client("mia", aud="cli").grant("request", "ssh")["id"]
    hidden = {"count": 1, "audiences": ["cli"]}
    overview = ann.do("overview")
    assert (overview["hiddenRequests"], overview["waiting"]["items"]) == (hidden, [])
    assert server.client("ann").grant("list")["hiddenRequests"] == hidden
    assert "token for the audience cli" in server.client("ann").command("list").stderr
    assert "hiddenRequests" not in server.client("ann", aud="cli").grant("list")
    assert bo.do("overview")["hiddenRequests"] is None
    assert ann.post("/me/approve", {"id": asked}).status == 403

    with server.reloading():
        policy(audiences=[AUDIENCE])
    assert LINK in server.ask(check).body
    with refused("PERMISSION_DENIED"):
        server.client("bo", aud="cli").grant("request", "ssh")
    ann.do("approve", id=asked)
    # The resource still takes only its own audience.
    assert (server.verdict(check), reaches(server)) == (200, False)


@pytest.mark.parametrize(
    ("audiences", "status", "words"),
    [("[]", 1, "audiences is empty"), ("", 1, "audiences"), ("[wikki]", 0, "no issuer accepts")],
)
def test_validate_checks_an_entitlements_audiences(tmp_path, audiences, status, words):
    file = entitled(tmp_path, entitlement(audiences="HERE")) / "iamgate.yaml"
    write(file, file.read_text().replace("HERE", audiences))
    done = iamgate("validate", "--policy", tmp_path)
    assert (done.returncode, words in done.stdout + done.stderr) == (status, True)
