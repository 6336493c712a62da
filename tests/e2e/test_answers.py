"""What Envoy is told to do: statuses, headers, bodies and metadata."""

import json

import pytest

from harness.checks import connect_check, tcp_check, web_check
from harness.policy import TUNNEL, app, grant, write_policy
from harness.server import Server
from harness.tokens import bearer, token

EMAIL, USER_ID = "x-goog-authenticated-user-email", "x-goog-authenticated-user-id"
ASSERTION = "x-goog-iap-jwt-assertion"
BROWSER = {"accept": "text/html,application/xhtml+xml,*/*;q=0.8"}
LOGIN = "https://id.example.com/start"
MARKUP = '<img src=x onerror="go()">'

WIKI = app(
    grant("allUsers", when="request.path == '/public'"),
    grant("user:mia@example.com", "principalSet://mesh.test/*", when="request.path == '/'"),
    grant("user:mia@example.com", role=TUNNEL),
    name="projects/secret-name",
)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    identity = {"trustDomains": ["mesh.test"]}
    with Server(write_policy(tmp_path_factory.mktemp("p"), WIKI, identity=identity)) as running:
        yield running


def test_an_allow_names_the_user(server):
    answer = server.ask(web_check(headers=bearer("Mia@Example.com")))
    assert answer.headers == {
        EMAIL: "accounts.google.com:mia@example.com",
        USER_ID: "accounts.google.com:u-1001",
    }
    assert answer.removed == {ASSERTION}
    assert answer.metadata == {
        "principal": "user:mia@example.com",
        "resource": "projects/secret-name",
        "reason": "granted",
        "version": server.status()["version"],
    }


@pytest.mark.parametrize(
    "check",
    [web_check("/public"), web_check("/public", bearer(exp=1)), web_check(peer="spiffe://mesh.test/a")],
    ids=["anonymous", "expired", "peer"],
)  # fmt: skip
def test_without_a_user_the_identity_headers_are_removed_unseen(server, check):
    answer = server.ask(check)
    assert (answer.status, answer.headers) == (200, {})
    assert answer.removed == {EMAIL, USER_ID, ASSERTION}


@pytest.mark.parametrize("raw", [False, True], ids=["headers", "header_map"])
def test_a_clients_own_identity_headers_are_removed_and_no_others(server, raw):
    forged = {"x-goog-iap-attr-role", "x_goog_iap_jwt_assertion", "x-goog_authenticated-user-x"}
    sent = dict.fromkeys([*forged, EMAIL, "x-goog-api-key"], "1") | bearer()
    answer = server.ask(web_check(headers=sent, raw=raw))
    assert answer.removed == forged | {ASSERTION}


def test_an_odd_subject_never_breaks_out_of_its_header(server):
    answer = server.ask(web_check("/public", bearer(sub="1\r\nx-admin: yes\x00")))
    assert all(value.isprintable() for value in answer.headers.values())
    assert USER_ID in answer.headers.keys() ^ answer.removed


def test_proxy_authorization_is_removed_only_when_it_held_the_token(server):
    ours = {"proxy-authorization": f"Bearer {token()}", "authorization": "Basic YTpi"}
    assert server.ask(web_check(headers=ours)).removed == {ASSERTION, "proxy-authorization"}
    theirs = {"proxy-authorization": "Basic YTpi", **bearer()}
    assert server.ask(web_check(headers=theirs)).removed == {ASSERTION}


def test_an_anonymous_caller_is_challenged(server):
    web, tunnel = server.ask(web_check(headers=BROWSER)), server.ask(connect_check("db.test:22"))
    assert (web.status, tunnel.status) == (401, 407)
    assert web.headers["www-authenticate"].startswith("Bearer")
    assert tunnel.headers["proxy-authenticate"].startswith("Bearer")
    assert "www-authenticate" not in tunnel.headers


def test_a_known_caller_is_refused_without_a_challenge(server):
    answer = server.ask(web_check("/admin", bearer()))
    assert (answer.status, answer.metadata["reason"]) == (403, "no_binding")
    assert "www-authenticate" not in answer.headers
    assert server.verdict(tcp_check()) != 200


def test_with_no_issuer_there_is_nothing_to_challenge_for(serve, tmp_path):
    server = serve(write_policy(tmp_path, app(), identity={"issuers": []}))
    assert server.verdict(web_check()) == server.verdict(connect_check("db.test:22")) == 403


def test_only_an_anonymous_browsers_get_is_sent_to_sign_in(serve, tmp_path):
    server = serve(write_policy(tmp_path, WIKI, identity={"loginUrl": LOGIN}))
    redirect = server.ask(web_check("/?a=b", BROWSER))
    assert redirect.status == 302
    assert redirect.headers["location"].startswith(LOGIN)
    assert server.verdict(web_check(headers=BROWSER | bearer(exp=1))) == 302
    assert server.verdict(web_check(headers=BROWSER, method="POST")) == 401
    assert server.verdict(web_check(headers={"accept": "*/*"})) == 401
    assert server.verdict(web_check("/admin", BROWSER | bearer())) == 403
    assert server.verdict(web_check("/%zz", BROWSER)) == 400
    assert server.verdict(connect_check("db.test:22", BROWSER)) == 407


def test_a_program_gets_json(server):
    answer = server.ask(web_check("/admin", bearer(), request_id="req-42"))
    assert answer.headers["content-type"].startswith("application/json")
    body = json.loads(answer.body)
    assert body.keys() == {"status", "error", "requestId", "principal"}
    assert (body["status"], body["requestId"]) == (403, "req-42")
    assert body["principal"] == "user:mia@example.com"


def test_a_browser_gets_a_page(server):
    answer = server.ask(web_check("/admin", BROWSER | bearer(), request_id="req-42"))
    assert answer.headers["content-type"].startswith("text/html")
    assert "req-42" in answer.body
    assert "mia@example.com" in answer.body


def test_a_denial_has_a_request_id_even_when_envoy_sent_none(server):
    ids = {json.loads(server.ask(web_check()).body)["requestId"] for _ in range(2)}
    assert len(ids) == 2
    assert all(ids)


@pytest.mark.parametrize("accept", [{}, BROWSER], ids=["json", "html"])
def test_a_denial_says_nothing_of_the_policy(serve, tmp_path, accept):
    server = serve(write_policy(tmp_path, WIKI | {"hosts": ["wiki.example.com"]}))
    known, unknown = (
        server.ask(web_check("/admin", accept | bearer(), host=host, request_id="r"))
        for host in ("wiki.example.com", "other.example.com")
    )
    assert (known.status, known.headers, known.body) == (403, unknown.headers, unknown.body)
    for secret in ("secret-name", "no_binding", "Under test", "iamgate.yaml"):
        assert secret not in known.body + str(known.headers)


def test_what_the_client_sent_stays_text_on_the_page(server):
    assert "<img" not in server.ask(web_check(f"/{MARKUP}", BROWSER, request_id=MARKUP)).body


def test_an_operators_page_is_filled_in_once_and_escaped(serve, tmp_path):
    page = tmp_path / "denied.html"
    page.write_text("<h1>{{status}}</h1><p>{{principal}}</p><p>{{requestId}}</p>")
    server = serve(write_policy(tmp_path / "policy", WIKI), "--denial-page", page)

    def body(email="mia@example.com", request_id="r1", accept=BROWSER):
        return server.ask(web_check("/admin", accept | bearer(email), request_id=request_id)).body

    assert body() == "<h1>403</h1><p>user:mia@example.com</p><p>r1</p>"
    assert "<img" not in body(request_id=MARKUP)
    assert "'" not in body("o'neil@example.com")
    assert body(request_id="{{principal}}").count("mia@example.com") == 1
    assert json.loads(body(accept={}))["status"] == 403


def test_the_page_names_only_a_caller_who_is_signed_in(serve, tmp_path):
    server, browser = serve(write_policy(tmp_path, app())), {"accept": "text/html"}
    assert "Signed in as" in server.ask(web_check("/", browser | bearer())).body
    stranger = server.ask(web_check("/", browser))
    assert stranger.status == 401
    assert "Signed in as" not in stranger.body
