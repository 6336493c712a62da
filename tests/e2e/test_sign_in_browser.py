"""Signing in with Chromium, a real Envoy and a real provider, mostly on the example's files."""

import base64
import contextlib
import hashlib
import secrets
from urllib.parse import parse_qs, urlencode, urlsplit

import jwt
import pytest
from playwright.sync_api import expect

from harness.envoy import cluster, extension
from harness.policy import app, grant, write_policy
from harness.process import free_port
from harness.provider import CLI_CLIENT_ID, CLIENT_ID, Provider, approve_device, choose_account
from harness.sign_in_site import ANA, BO, PATIENCE_MS, Site
from harness.tokens import token
from harness.web import Loopback, Mirror


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with Site() as running:
        running.start(tmp_path_factory.mktemp("site"))
        yield running


@pytest.fixture
def page(browser):
    """A page that accepts the test's own certificate."""
    with contextlib.closing(browser.new_context(ignore_https_errors=True)) as context:
        yield context.new_page()


def sign_in(page, url, email):
    page.goto(url)
    choose_account(page, email)
    expect(page).to_have_url(url, timeout=PATIENCE_MS)
    expect(page.locator("body")).to_contain_text(email, timeout=PATIENCE_MS)


def script(page, path, method="GET"):
    """The statuses of four calls by a script, which Envoy spreads over both replicas."""
    call = "([path, method]) => fetch(path, {method, redirect: 'manual'}).then(it => it.status)"
    return {page.evaluate(call, [path, method]) for _ in range(4)}


@pytest.mark.parametrize("name", ["wiki", "tasks"])
def test_a_deep_link_survives_and_the_app_sees_no_cookie_of_ours(site, page, name):
    sign_in(page, f"{getattr(site, name)}/pages/a%20b?q=1%262&next=/x", BO)
    assert "__Host-" not in page.inner_text("body")
    [cookie] = page.context.cookies(page.url)
    assert (cookie["secure"], cookie["httpOnly"], cookie["sameSite"]) == (True, True, "Lax")


def test_the_second_app_asks_nothing_and_the_policy_still_applies(site, page):
    sign_in(page, f"{site.wiki}/", BO)
    assert page.goto(f"{site.tasks}/today").status == 200
    assert (page.url, BO in page.inner_text("body")) == (f"{site.tasks}/today", True)
    assert page.goto(f"{site.wiki}/admin").status == 403
    assert BO in page.inner_text("body")


def test_a_public_path_stays_public_and_a_script_gets_401(site, page):
    assert page.goto(f"{site.wiki}/public/about").status == 200
    assert (page.url, page.context.cookies()) == (f"{site.wiki}/public/about", [])
    assert script(page, "/pages/secret") == script(page, "/pages/secret", "POST") == {401}
    # The preflight recipe lets this reach the app, which does not know the method.
    assert script(page, "/pages/secret", "OPTIONS") == {501}


def test_signing_out_ends_the_session_and_offers_another_account(site, page):
    sign_in(page, f"{site.wiki}/", BO)
    page.goto(f"{site.wiki}/_iamgate/sign-out")
    other = page.context.new_page()
    other.goto(f"{site.wiki}/public/about")
    assert script(other, "/") == {401}
    page.get_by_role("link", name="Sign in again").click()
    choose_account(page, ANA)
    expect(page).to_have_url(f"{site.wiki}/", timeout=PATIENCE_MS)
    assert script(other, "/admin") == {200}


def test_the_key_rotates_without_signing_anyone_out(site, page):
    # A navigation would hide a lost session, as the provider would sign the person in again.
    sign_in(page, f"{site.wiki}/", BO)
    for keys in [("old", "new"), ("new", "old")]:
        for port in site.replicas:
            site.restart(port, *keys)
            assert script(page, "/") == {200}
    later = page.context.new_page()
    later.goto(f"{site.tasks}/")
    for port in site.replicas:
        site.restart(port, "new")
    assert (script(page, "/"), script(later, "/")) == ({401}, {200})


def test_envoys_oauth2_filter_still_signs_people_in(page, serve, start_envoy, tmp_path):
    port = free_port()
    callback = f"http://localhost:{port}/oauth2/callback"
    with Provider(callback) as provider:
        issuers = [{"issuer": provider.issuer, "audiences": [CLIENT_ID]}]
        identity = {"issuers": issuers, "cookie": "id_token"}
        server = serve(write_policy(tmp_path, app(grant(f"user:{BO}")), identity=identity))
        config = {
            "authorization_endpoint": f"{provider.issuer}/auth",
            "token_endpoint": {
                "cluster": "provider",
                "uri": f"{provider.issuer}/token",
                "timeout": "20s",
            },
            "auth_scopes": ["openid", "email"],
            "auth_type": "BASIC_AUTH",
            "credentials": {
                "client_id": CLIENT_ID,
                "token_secret": {"name": "secret"},
                "hmac_secret": {"name": "secret"},
                "cookie_names": {"id_token": "id_token"},
            },
            "redirect_uri": callback,
            "redirect_path_matcher": {"path": {"exact": "/oauth2/callback"}},
            "signout_path": {"path": {"exact": "/signout"}},
        }
        start_envoy(
            server.address,
            web_port=port,
            before=[extension("filters.http.oauth2.v3.OAuth2", config=config)],
            others=[cluster("provider", provider.port)],
            secrets=[
                {"name": "secret", "generic_secret": {"secret": {"inline_string": provider.secret}}}
            ],
        )
        sign_in(page, f"http://localhost:{port}/pages/welcome", BO)


def test_login_url_still_leads_to_another_service(serve, start_envoy, tmp_path):
    identity = {"cookie": "id_token", "loginUrl": "https://login.example.com/start?rd={{url}}"}
    server = serve(write_policy(tmp_path, app(grant(f"user:{BO}")), identity=identity))
    envoy = start_envoy(server.address)
    sent = envoy.get("/a?b=1&c=2", {"accept": "text/html"}, host="wiki.example.com")
    assert sent.status == 302
    query = parse_qs(urlsplit(sent.headers["location"]).query)
    assert query == {"rd": ["https://wiki.example.com/a?b=1&c=2"]}
    assert envoy.get("/a", {"cookie": f"id_token={token(BO)}"}).status == 200


def test_the_provider_serves_a_command_line_client(page):
    with Provider(token_seconds=90) as provider, Loopback(Mirror) as listener:

        def post(path, **form):
            return page.request.post(
                provider.issuer + path, form={"client_id": CLI_CLIENT_ID, **form}
            ).json()

        device = post("/device/auth", scope="openid email")
        approve_device(page, device["verification_uri_complete"], BO)
        kind = "urn:ietf:params:oauth:grant-type:device_code"
        first = post("/token", grant_type=kind, device_code=device["device_code"])
        second = post("/token", grant_type="refresh_token", refresh_token=first["refresh_token"])

        verifier, back = secrets.token_hex(32), f"http://127.0.0.1:{listener.port}/callback"
        challenge = base64.urlsafe_b64encode(hashlib.sha256(verifier.encode()).digest()).rstrip(
            b"="
        )
        query = {
            "client_id": CLI_CLIENT_ID,
            "response_type": "code",
            "scope": "openid email",
            "redirect_uri": back,
            "code_challenge": challenge,
            "code_challenge_method": "S256",
        }
        page.goto(f"{provider.issuer}/auth?{urlencode(query)}")
        choose_account(page, BO)
        page.wait_for_url(f"{back}?*")
        [code] = parse_qs(urlsplit(page.url).query)["code"]
        third = post(
            "/token",
            grant_type="authorization_code",
            code=code,
            code_verifier=verifier,
            redirect_uri=back,
        )

    for tokens in (first, second, third):
        claims = jwt.decode(tokens["id_token"], options={"verify_signature": False})
        assert (claims["email"], claims["exp"] - claims["iat"]) == (BO, 90)
