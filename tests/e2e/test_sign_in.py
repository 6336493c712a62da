"""Signing in through checks alone, with a provider that can misbehave."""

import base64
import secrets
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.checks import HOST
from harness.mock_provider import MockProvider, Visitor, query, with_query
from harness.policy import app, grant, write, write_policy
from harness.process import PATIENCE, until
from harness.server import Server, refusal
from harness.tokens import AUDIENCE, Key

OTHER, AUTH, UNLISTED = "docs.example.com", "auth.example.com", "x.apps.example.com"
WIKI = f"https://{HOST}/"
SESSION = "__Host-iamgate-session-0"
MIA = "user:mia@example.com"


def policy(folder, provider, suspended=(), **sign_in):
    issuer = {"issuer": provider.url, "audiences": [AUDIENCE], "emailDomains": ["example.com"]}
    client = {"issuer": provider.url, "clientId": AUDIENCE, **sign_in}
    public = grant("allUsers", when="request.path == '/public'")
    return write_policy(
        folder,
        app(grant(MIA), public, hosts=[HOST, OTHER, "*.apps.example.com"]),
        identity={"issuers": [issuer], "signIn": client},
        suspended=list(suspended),
    )


@pytest.fixture(scope="module")
def provider():
    with MockProvider() as running:
        yield running


@pytest.fixture(scope="module")
def server(provider, tmp_path_factory):
    with Server(policy(tmp_path_factory.mktemp("policy"), provider)) as running:
        yield running


@pytest.fixture
def mia(server):
    return Visitor(server)


def location(answer):
    assert answer.status == 302, answer.body
    return answer.headers["location"]


def callback(visitor, provider, url=WIKI, **claims):
    return provider.approve(location(visitor.get(url)), **claims)


def signed_in(server, provider, **claims):
    visitor = Visitor(server)
    assert location(visitor.get(callback(visitor, provider, **claims))) == WIKI
    return visitor


def assert_refused(visitor, url, status=400):
    answer = visitor.get(url)
    assert answer.status == status
    assert "location" not in answer.headers
    assert all(SESSION not in jar for jar in visitor.jars.values())
    return answer


def test_a_deep_link_survives_and_sign_out_ends_the_session(mia, provider):
    url = f"https://{HOST}:8443/a%20b/c?d=e&f=%2F"
    assert location(mia.get(callback(mia, provider, url))) == url
    assert list(mia.jars[HOST]) == [SESSION]
    assert mia.get(url).headers["x-goog-authenticated-user-email"].endswith(":mia@example.com")
    assert "Signed out" in mia.send(f"{WIKI}_iamgate/sign-out").denied_response.body
    assert mia.jars[HOST] == {}


def test_only_a_navigation_to_a_closed_page_is_redirected(mia):
    assert mia.get(f"{WIKI}public").status == 200
    for headers in ({"accept": "*/*"}, {"sec-fetch-mode": "cors"}, {"upgrade": "websocket"}):
        assert mia.get(WIKI, headers).status == 401
    assert mia.jars[HOST] == {}


@pytest.mark.parametrize("port", ["", ":", ":0", ":99999", ":+1"])
def test_our_paths_never_reach_the_app(server, provider, port):
    mia = signed_in(server, provider)
    for path in ("_iamgate", "_iamgate/x", "%5Fiamgate/x", "a/../_iamgate/x", "/_iamgate/x"):
        assert mia.get(f"https://{HOST}{port}/{path}").status in (400, 404), path


@pytest.mark.parametrize("name", ["state", "code", "iss"])
@pytest.mark.parametrize("value", [None, "", "https://other.example.com"])
def test_a_wrong_parameter_is_refused(mia, provider, name, value):
    assert_refused(mia, with_query(callback(mia, provider), **{name: value}))


@pytest.mark.parametrize("name", ["state", "code", "iss"])
def test_a_repeated_parameter_is_refused(mia, provider, name):
    assert_refused(mia, f"{callback(mia, provider)}&{name}=other")


@pytest.mark.parametrize(
    "changes",
    [
        {"nonce": "other"},
        {"nonce": None},
        {"iss": "https://other.example.com"},
        {"aud": "other"},
        {"aud": [AUDIENCE, "other"]},
        {"azp": "other"},
        {"exp": 1},
        {"exp": None},
        {"iat": None},
        {"sub": None},
        {"key": Key()},
    ],
)
def test_a_wrong_id_token_is_refused(mia, provider, changes):
    assert_refused(mia, callback(mia, provider, **changes))


def test_a_callback_works_once_and_only_where_it_began(server, mia, provider):
    url, stranger = callback(mia, provider), Visitor(server)
    (name,), flow = mia.jars[HOST], dict(mia.jars[HOST])
    assert_refused(stranger, url)
    stranger.jars = {HOST: {name: "a" * 43}, OTHER: dict(flow)}
    assert_refused(stranger, url)
    assert_refused(stranger, url.replace(HOST, OTHER))
    assert location(mia.get(url)) == WIKI
    assert mia.get(url).status == 400
    stranger.jars = {HOST: flow}
    assert_refused(stranger, url)


def test_the_code_or_nonce_of_another_sign_in_is_refused(server, mia, provider):
    other = location(Visitor(server).get(WIKI))
    code = query(provider.approve(other))["code"]
    assert_refused(mia, with_query(callback(mia, provider), code=code))
    assert_refused(mia, callback(mia, provider, nonce=query(other)["nonce"]))


@pytest.mark.parametrize(
    "target",
    ["//x.test", "/\\x.test", "https://x.test/", "@x.test", ".x.test", ":1", "/\r\nx: y", ""],
)
def test_no_return_address_leaves_the_host(mia, provider, target):
    start = with_query(f"{WIKI}_iamgate/sign-in", rd=target)
    back = location(mia.get(callback(mia, provider, start)))
    assert back.startswith(WIKI)
    assert back.isprintable()


def test_the_code_is_passed_on_only_to_a_listed_host(serve, provider, tmp_path):
    shared = f"https://{AUTH}/_iamgate/callback"
    mia = Visitor(serve(policy(tmp_path, provider, redirectUrl=shared)))
    for host in (UNLISTED, f"{HOST}:8443"):
        url = callback(mia, provider, f"https://{host}/")
        assert url.startswith(f"https://{host}/")
        assert_refused(mia, url.replace(host, AUTH))
    url = callback(mia, provider)
    assert url.startswith(shared)
    assert_refused(mia, url.replace(AUTH, OTHER))
    assert location(mia.get(location(mia.get(url)))) == WIKI
    assert mia.get(WIKI).status == 200
    assert mia.jars[AUTH] == {}


def test_a_changed_or_misplaced_cookie_is_no_session(server, mia, provider):
    good = signed_in(server, provider).jars[HOST][SESSION]
    state = query(location(mia.get(WIKI)))["state"]
    altered = good[:40] + ("B" if good[40] == "A" else "A") + good[41:]
    bad = [altered, good[:-1], good[:20], good + "A", "2" + good[1:], good[2:], "", f"1.{state}"]
    assert mia.get(WIKI, {"cookie": f"{SESSION}={good}"}).status == 200
    for value in bad:
        assert mia.get(WIKI, {"cookie": f"{SESSION}={value}"}).status == 302
    assert mia.get(f"https://{OTHER}/", {"cookie": f"{SESSION}={good}"}).status == 302


def test_a_session_ends_on_suspension_and_on_time(serve, provider, tmp_path):
    server = serve(policy(tmp_path, provider))
    mia = signed_in(server, provider)
    assert mia.get(WIKI).status == 200
    with server.reloading():
        policy(tmp_path, provider, suspended=[MIA])
    assert mia.get(WIKI).status == 403
    with server.reloading():
        policy(tmp_path, provider, sessionDuration="1s")
    until(lambda: mia.get(WIKI).status == 302)


def test_a_large_session_is_split_and_a_huge_one_explained(server, mia, provider):
    groups = [secrets.token_hex(16) for _ in range(1000)]
    large = signed_in(server, provider, groups=groups[:250])
    assert len(large.jars[HOST]) > 2
    assert large.get(WIKI).status == 200
    del large.jars[HOST]["__Host-iamgate-session-1"]
    assert location(large.get(callback(large, provider))) == WIKI
    assert list(large.jars[HOST]) == [SESSION]
    assert "groups" in assert_refused(mia, callback(mia, provider, groups=groups), 403).body


def test_the_app_gets_its_own_cookies_and_none_of_ours(server, mia, provider):
    session = signed_in(server, provider)
    assert "cookie" in session.get(WIKI).removed
    session.jars[HOST] = {"a": "1,2", **session.jars[HOST], "b": "x=y"}
    assert session.get(WIKI).headers["cookie"] == "a=1,2; b=x=y"
    mia.get(WIKI)
    assert "cookie" in mia.get(f"{WIKI}public").removed


def test_tabs_sign_in_at_once_and_abandoned_ones_do_not_pile_up(mia, provider):
    for _ in range(30):
        mia.get(WIKI)
    assert len(mia.jars[HOST]) == 10
    tabs = {WIKI + page: callback(mia, provider, WIKI + page) for page in "ab"}
    for page, url in tabs.items():
        assert location(mia.get(url)) == page


@pytest.mark.parametrize("changes", [{"email": "eve@other.test"}, {"email_verified": False}])
def test_a_refused_account_gets_a_page_and_no_loop(mia, provider, changes):
    page = assert_refused(mia, callback(mia, provider, **changes), 403).body
    assert "does not accept that account" in page
    assert "/_iamgate/sign-in?" in page
    assert query(location(mia.get(f"{WIKI}_iamgate/sign-in")))["prompt"] == "login"


def test_a_slow_or_dead_provider_gives_a_page_and_holds_up_nobody(serve, tmp_path):
    with MockProvider() as provider, ThreadPoolExecutor() as pool:
        server = serve(policy(tmp_path, provider))
        inside, mia = signed_in(server, provider), Visitor(server)
        provider.called.clear()
        provider.responsive.clear()
        waiting = pool.submit(assert_refused, mia, callback(mia, provider), 503)
        assert provider.called.wait(PATIENCE)
        assert inside.get(WIKI).status == 200
        assert not waiting.done()
        assert "Sign-in is unavailable" in waiting.result().body
    assert "Sign-in is unavailable" in assert_refused(mia, callback(mia, provider), 503).body
    assert inside.get(WIKI).status == 200
    never_discovered = Visitor(serve(tmp_path, ready=False))
    assert "Sign-in is unavailable" in assert_refused(never_discovered, WIKI, 503).body


def test_no_secret_reaches_a_log_or_a_page(serve, tmp_path):
    secret = secrets.token_hex(16)
    flags = ["--client-secret-file", write(tmp_path / "secret", secret), "--log-level", "debug"]
    with MockProvider() as provider:
        server = serve(policy(tmp_path, provider), *flags, "--decision-log", "-")
        mia = Visitor(server)
        spent = callback(mia, provider)
        provider.codes.clear()
        seen = [mia.get(spent), mia.get(callback(mia, provider, nonce="other"))]
        provider.garbles = True
        seen.append(mia.get(callback(mia, provider)))
        provider.garbles = False
        seen += [mia.get(callback(mia, provider)), mia.get(f"{WIKI}last-page")]
    assert [answer.status for answer in seen] == [400, 400, 503, 302, 200]
    until(lambda: "last-page" in server.stdout and server.stderr.count("a sign-in failed") == 3)
    text = server.stdout + server.stderr + repr(seen)
    basic = base64.b64encode(f"{AUDIENCE}:{secret}".encode()).decode()
    for value in (secret, basic, *provider.issued, *mia.received):
        assert value not in text


def test_the_key_rotates_without_signing_anyone_out(serve, provider, tmp_path):
    old, new = (write(tmp_path / name, secrets.token_hex(32)) for name in ("old", "new"))
    folder = policy(tmp_path, provider)
    before = serve(folder, "--session-key", old)
    during = serve(folder, "--session-key", new, "--session-key", old)
    mia = Visitor(before)
    url = callback(mia, provider)
    mia.server = during
    assert location(mia.get(url)) == WIKI
    early = signed_in(before, provider)
    early.server = during
    assert early.get(WIKI).status == 200
    write(old, secrets.token_hex(32))
    until(lambda: early.get(WIKI).status == 302)
    assert mia.get(WIKI).status == 200


def test_a_missing_or_short_key_is_refused(provider, tmp_path):
    folder = policy(tmp_path, provider)
    assert "--session-key" in refusal(folder, "--listen", "0.0.0.0:0")
    assert "32 bytes" in refusal(folder, "--session-key", write(tmp_path / "key", "short"))
