"""Who may see the console. Off loopback it listens on 0.0.0.0, and is called at 127.0.0.1."""

import pytest

from harness.certificates import Authority
from harness.policy import ADMIN, app, grant, issuer, write_policy
from harness.server import refusal
from harness.tokens import Key, bearer, token
from harness.web import fetch

MIA = "user:mia@example.com"
ROUTES = ["status", "decisions", "decision", "try", "week", "resources", "resource", "rules"]
ROUTES += ["warnings", "reached", "people", "person", "access", "members", "entitlements"]
ROUTES += ["pending", "active", "finished", "connections"]
READER = grant(MIA, role=ADMIN)
MESH = "--console-allow-plaintext"


@pytest.fixture
def local(start_console, tmp_path):
    return start_console(write_policy(tmp_path, app(grant(MIA))))


@pytest.fixture
def expose(start_console, tmp_path):
    def start(*resources, **top):
        return start_console(write_policy(tmp_path, *resources, **top), MESH, bind="0.0.0.0")

    return start


def folder(name, *bindings, **fields):
    return app(*bindings, name=name, hosts=[], **fields)


def test_on_loopback_the_host_must_name_this_machine(local):
    for host in ["localhost", "LOCALHOST:8080", "127.0.0.1:1", "[::1]:9193"]:
        assert local.post("status", host=host).status == 200, host
    others = ["", "site.example", "localhost.site.example", "127.0.0.1.site.example", "0.0.0.0"]
    for host in [*others, "site.example@localhost", "localhost@site.example"]:
        assert fetch(local.console_port, host=host).status == 403, host
        assert {local.post(route, host=host).status for route in ROUTES} == {403}, host
    assert local.post("status", headers={"host": "site.example"}).status in {400, 403}


def test_on_loopback_other_sites_get_no_data(local):
    own = local.url.rstrip("/")
    assert local.post("status", {}, {"origin": own, "sec-fetch-site": "same-origin"}).status == 200
    origins = ["https://site.example", "null", "http://127.0.0.1:1", f"{own}.site.example"]
    sent = [{"origin": origin} for origin in origins]
    for headers in [*sent, {"sec-fetch-site": "cross-site"}, {"sec-fetch-site": "same-site"}]:
        assert {local.post(route, {}, headers).status for route in ROUTES} == {403}, headers
    # A link in a ticket may still open the page, which holds nothing.
    assert fetch(local.console_port, "/", {"sec-fetch-site": "cross-site"}).status == 200


def test_every_answer_forbids_framing_caching_and_inline_code(local):
    pages = [fetch(local.console_port, path) for path in ["/", "/main.js", "/../Cargo.toml"]]
    replies = [*pages, local.post("status"), fetch(local.console_port, "/api/status")]
    assert [reply.status for reply in replies] == [200, 200, 404, 200, 405]
    for reply in replies:
        policy = reply.headers["content-security-policy"]
        assert "default-src 'none'" in policy
        assert "frame-ancestors 'none'" in policy
        assert "unsafe" not in policy
        assert reply.headers["cache-control"] == "no-store"
        assert reply.headers["x-content-type-options"] == "nosniff"
        assert "access-control-allow-origin" not in reply.headers


def test_questions_are_bounded_and_checked(local):
    assert local.post("try", {"request": {}, "rest": " " * 66_000}).status == 413
    assert local.post("decisions", {"offset": -1}).status == 400
    assert local.post("resource", {"name": "nothing"}).status == 404
    assert local.post("nothing").status == 404


def test_off_loopback_every_route_needs_a_readers_token(expose):
    console = expose(app(READER, grant("user:noor@example.com")))
    assert fetch(console.console_port, host="console.example.com").status == 200
    assert console.post("status", {}, bearer(), host="console.example.com").status == 200
    for route in ROUTES:
        assert console.post(route).status == 401
        assert console.post(f"{route}?access_token={token()}").status == 401
        assert console.post(route, {}, bearer(exp=1)).status == 401
        assert console.post(route, {}, bearer(key=Key())).status == 401
        assert console.post(route, {}, bearer("noor@example.com")).status == 403


def test_a_cookie_is_no_token_here(expose):
    console = expose(app(READER), identity={"cookie": "id"})
    assert console.post("status", {}, {"cookie": f"id={token()}"}).status == 401


def test_a_reader_must_read_every_resource(expose, tmp_path):
    console = expose(folder("a", READER), folder("a/app"))
    rule = {
        "deniedPrincipals": ["principal://goog/subject/mia@example.com"],
        "deniedPermissions": ["iap.googleapis.com/*.getIamPolicy"],
    }
    hiding = {"denyPolicies": [{"rules": [{"denyRule": rule}]}]}
    only_root = grant(MIA, role=ADMIN, when="resource.name == 'a'")
    two_audiences = {"issuers": [issuer(audiences=["wiki", "console"])]}
    for status, resources in [
        (403, [folder("a", READER), folder("b")]),
        (200, [folder("a", READER), folder("b", READER)]),
        (403, [folder("a"), folder("a/app", READER)]),
        (403, [folder("a", READER, **hiding)]),
        (403, [folder("a", READER), folder("a/app", **hiding)]),
        (403, [folder("a", only_root), folder("a/app")]),
        (403, [folder("a", READER, audiences=["console"])]),
        (200, [folder("a", READER), folder("a/app", audiences=["console"])]),
        (403, []),
    ]:
        with console.reloading():
            write_policy(tmp_path, *resources, identity=two_audiences)
        assert console.post("status", {}, bearer()).status == status, resources


def test_a_reader_may_be_held_to_a_network(expose):
    for network, status in [("127.0.0.0/8", 200), ("192.0.2.0/24", 403)]:
        console = expose(app(grant(MIA, role=ADMIN, when=f"inIpRange(origin.ip, '{network}')")))
        headers = {**bearer(), "x-forwarded-for": "192.0.2.1"}
        assert console.post("status", {}, headers).status == status


def test_off_loopback_tokens_travel_over_tls(start_console, tmp_path):
    policy = write_policy(tmp_path / "policy", app(READER))
    assert MESH in refusal(policy, "--console", "0.0.0.0:0")

    authority = Authority(tmp_path)
    certificate, key = authority.issue("server")
    console = start_console(policy, "--tls-cert", certificate, "--tls-key", key, bind="0.0.0.0")
    assert console.post("status", {}, bearer(), tls=authority.client_context()).status == 200
