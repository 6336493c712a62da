"""Keys fetched from an issuer: discovery, rotation and outages."""

import json
import select
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.certificates import Authority
from harness.checks import web_check
from harness.policy import app, grant, write_policy
from harness.process import free_port, iamgate, until
from harness.tokens import AUDIENCE, KEY, Issuer, Key, bearer, key_set
from harness.web import Handler, Loopback, connect

NEXT = Key(kid="second")
SIGNED_IN = app(grant("allAuthenticatedUsers"))


def trusting(folder, *settings, resource=SIGNED_IN):
    issuers = [{**one, "emailDomains": ["example.com"]} for one in settings]
    return write_policy(folder, resource, identity={"issuers": issuers})


def accepts(server, issuer, key=KEY, **claims):
    return server.verdict(web_check(headers=bearer(key=key, iss=issuer.url, **claims))) == 200


def state(server, issuer):
    [found] = (one for one in server.status()["issuers"] if one["issuer"] == issuer.url)
    return found


def test_discovery_has_run_by_the_time_the_server_is_ready(serve, start_issuer, tmp_path):
    issuer = start_issuer(KEY, NEXT)
    server = serve(trusting(tmp_path, issuer.settings()))
    assert issuer.requests == [issuer.DISCOVERY, issuer.KEYS]
    assert (state(server, issuer)["keys"], state(server, issuer)["error"]) == (2, None)
    assert server.metric("iamgate_key_fetches_total", result="success") == 1
    assert accepts(server, issuer)
    assert accepts(server, issuer, NEXT)


def test_a_jwks_uri_needs_no_discovery(serve, start_issuer, tmp_path):
    issuer = start_issuer()
    issuer.replies["/other?tenant=1"] = (key_set(NEXT),)
    server = serve(trusting(tmp_path, issuer.settings(jwksUri=f"{issuer.url}/other?tenant=1")))
    assert accepts(server, issuer, NEXT)
    assert issuer.requests == ["/other?tenant=1"]


def test_keys_of_other_kinds_do_not_spoil_the_set(serve, start_issuer, tmp_path):
    issuer = start_issuer()
    odd = [{"kty": "future", "kid": "x"}, {"kty": "oct", "k": "c2VjcmV0"}, {"kty": "RSA"}, 7]
    issuer.replies[issuer.KEYS] = ({"keys": [*odd, KEY.jwk()]},)
    server = serve(trusting(tmp_path, issuer.settings()))
    assert accepts(server, issuer)
    assert state(server, issuer)["keys"] == 1


def test_rotation_admits_the_new_key_and_forgets_the_old(serve, start_issuer, tmp_path):
    issuer = start_issuer()
    server = serve(trusting(tmp_path, issuer.settings()))
    remembered = web_check(headers=bearer(iss=issuer.url))
    assert server.verdict(remembered) == 200
    issuer.keys, new = [NEXT], web_check(headers=bearer(key=NEXT, iss=issuer.url))
    until(lambda: server.verdict(new) == 200)
    assert server.verdict(remembered) == 401


@pytest.mark.parametrize("remaining", [[NEXT], []], ids=["replaced", "emptied"])
def test_a_withdrawn_key_stops_counting_with_no_stranger_to_ask(
    serve, start_issuer, tmp_path, remaining
):
    issuer = start_issuer()
    server = serve(trusting(tmp_path, issuer.settings()), "--key-refresh", 1)
    remembered = web_check(headers=bearer(iss=issuer.url))
    assert server.verdict(remembered) == 200
    issuer.keys = remaining
    until(lambda: server.verdict(remembered) == 401)


def test_a_crowd_of_unknown_keys_shares_one_fetch(serve, start_issuer, tmp_path):
    issuer = start_issuer()
    server = serve(trusting(tmp_path, issuer.settings()))
    started = time.monotonic()
    with ThreadPoolExecutor(16) as pool:
        strangers = (Key(kid=f"stranger-{n}") for n in range(64))
        assert not any(pool.map(lambda key: accepts(server, issuer, key), strangers))
    assert issuer.requests.count(issuer.KEYS) <= 2 + (time.monotonic() - started) // 10


def test_through_an_outage_the_last_keys_serve_and_others_are_unaffected(
    serve, start_issuer, tmp_path
):
    failing, healthy = start_issuer(), start_issuer()
    settings = failing.settings(), healthy.settings()
    server = serve(trusting(tmp_path, *settings))
    failing.replies = dict.fromkeys([failing.DISCOVERY, failing.KEYS], (key_set(NEXT), 503))
    until(lambda: not accepts(server, failing, NEXT) and state(server, failing)["error"])
    assert "503" in state(server, failing)["error"]
    assert server.metric("iamgate_key_fetches_total", result="failure") >= 1
    assert server.admin("/readyz").status == 200
    assert state(server, healthy)["error"] is None

    with server.reloading():
        trusting(tmp_path, *settings, resource=SIGNED_IN | {"name": "renamed"})
    assert accepts(server, failing, sub="new since the outage")
    assert accepts(server, healthy)


def test_an_issuer_that_is_down_at_start_is_picked_up_later(serve, start_issuer, tmp_path):
    port = free_port()
    settings = {"issuer": f"http://127.0.0.1:{port}", "audiences": [AUDIENCE]}
    server = serve(trusting(tmp_path, settings))
    assert server.status()["issuers"][0]["error"]
    assert server.verdict(web_check(headers=bearer(iss=settings["issuer"]))) == 401
    issuer = start_issuer(port=port)
    until(lambda: state(server, issuer)["error"] is None)
    assert accepts(server, issuer)


def test_a_silent_issuer_holds_readiness_back_only_for_a_while(serve, start_issuer, tmp_path):
    silent, healthy = start_issuer(), start_issuer()
    silent.responsive.clear()
    server = serve(trusting(tmp_path, silent.settings(), healthy.settings()), ready=False)
    assert server.admin("/readyz").status == 503 or state(server, silent)["error"]
    until(lambda: accepts(server, healthy))
    assert not accepts(server, silent)
    until(lambda: server.admin("/readyz").status == 200)
    assert state(server, silent)["error"]


def test_an_issuer_added_by_a_reload_is_fetched(serve, start_issuer, tmp_path):
    first, second = start_issuer(), start_issuer(NEXT)
    server = serve(trusting(tmp_path, first.settings()))
    with server.reloading():
        trusting(tmp_path, second.settings())
    until(lambda: accepts(server, second, NEXT))
    assert not accepts(server, first)


BAD_REPLIES = {
    "not JSON": lambda _: {Issuer.KEYS: (b"<html>",)},
    "no key set": lambda _: {Issuer.KEYS: ({"keys": "none"},)},
    "too large": lambda _: {Issuer.KEYS: (json.dumps(key_set(KEY)).encode() + b" " * (20 << 20),)},
    "redirect loop": lambda _: {Issuer.KEYS: (b"", 302, {"location": Issuer.KEYS})},
    "no jwks_uri": lambda url: {Issuer.DISCOVERY: ({"issuer": url},)},
    "another issuer's document": lambda url: {
        Issuer.DISCOVERY: ({"issuer": f"{url}/other", "jwks_uri": url + Issuer.KEYS},)
    },
}


@pytest.mark.parametrize("problem", BAD_REPLIES)
def test_a_bad_reply_gives_no_keys_and_shows_in_status(serve, start_issuer, tmp_path, problem):
    issuer = start_issuer()
    issuer.replies = BAD_REPLIES[problem](issuer.url)
    server = serve(trusting(tmp_path, issuer.settings()))
    assert state(server, issuer)["error"]
    assert state(server, issuer)["keys"] == 0


def test_https_needs_the_private_ca(serve, start_issuer, tmp_path):
    ours, theirs = Authority(tmp_path / "pki"), Authority(tmp_path / "pki", "other")
    issuer = start_issuer(tls=ours.server_context())
    policy = trusting(tmp_path / "policy", issuer.settings())
    assert accepts(serve(policy, "--issuer-ca", ours.certificate), issuer)
    for flags in ([], ["--issuer-ca", theirs.certificate]):
        server = serve(policy, *flags)
        assert "certificate" in state(server, issuer)["error"].lower()
        assert not accepts(server, issuer)


class Tunnelling(Handler):
    """A CONNECT proxy that reaches only loopback."""

    def do_CONNECT(self):
        self.server.targets.append(self.path)
        with connect(int(self.path.rpartition(":")[2])) as upstream:
            self.send_response(200)
            self.end_headers()
            other = {self.connection: upstream, upstream: self.connection}
            while chunk := (source := select.select(list(other), [], [])[0][0]).recv(65536):
                other[source].sendall(chunk)


@pytest.fixture
def proxy():
    with Loopback(Tunnelling) as running:
        running.targets = []
        running.url = f"http://127.0.0.1:{running.port}"
        yield running


@pytest.mark.parametrize(
    ("flags", "no_proxy", "is_proxied"),
    [
        (["--use-proxy-env"], "", True),
        (["--use-proxy-env"], "example.com", True),
        (["--use-proxy-env"], "example.com,127.0.0.1", False),
        ([], "", False),
    ],
)
def test_https_proxy_applies_only_with_the_flag(
    serve, start_issuer, proxy, tmp_path, flags, no_proxy, is_proxied
):
    authority = Authority(tmp_path / "pki")
    issuer, plain = start_issuer(tls=authority.server_context()), start_issuer()
    policy = trusting(tmp_path / "policy", issuer.settings(), plain.settings())
    env = dict.fromkeys(["HTTPS_PROXY", "HTTP_PROXY", "ALL_PROXY"], proxy.url)
    env["NO_PROXY"] = no_proxy
    server = serve(policy, "--issuer-ca", authority.certificate, *flags, env=env)
    assert accepts(server, issuer)
    assert accepts(server, plain)
    assert set(proxy.targets) == ({f"127.0.0.1:{issuer.port}"} if is_proxied else set())


def test_a_proxy_does_not_excuse_the_certificate(serve, start_issuer, proxy, tmp_path):
    issuer = start_issuer(tls=Authority(tmp_path / "pki").server_context())
    policy = trusting(tmp_path / "policy", issuer.settings())
    server = serve(policy, "--use-proxy-env", env={"HTTPS_PROXY": proxy.url})
    assert proxy.targets
    assert "certificate" in state(server, issuer)["error"].lower()


def test_a_dead_proxy_is_not_bypassed_and_its_password_is_not_shown(serve, start_issuer, tmp_path):
    authority = Authority(tmp_path / "pki")
    issuer = start_issuer(tls=authority.server_context())
    policy = trusting(tmp_path / "policy", issuer.settings())
    env = {"HTTPS_PROXY": f"http://mia:SECRET@127.0.0.1:{free_port()}"}
    server = serve(policy, "--issuer-ca", authority.certificate, "--use-proxy-env", env=env)
    assert state(server, issuer)["error"]
    assert issuer.requests == []
    assert "SECRET" not in server.stderr + server.admin("/status").text


def test_an_https_issuer_cannot_send_us_to_plain_http(serve, start_issuer, tmp_path):
    authority = Authority(tmp_path / "pki")
    issuer, plain = start_issuer(tls=authority.server_context()), start_issuer()
    issuer.replies[issuer.DISCOVERY] = ({"issuer": issuer.url, "jwks_uri": plain.url + plain.KEYS},)
    policy = trusting(tmp_path / "policy", issuer.settings())
    assert not accepts(serve(policy, "--issuer-ca", authority.certificate), issuer)
    assert plain.requests == []


def test_https_needs_the_right_name(serve, start_issuer, tmp_path):
    authority = Authority(tmp_path / "pki")
    context = authority.server_context()
    context.load_cert_chain(*authority.issue("elsewhere", "spiffe://mesh.test/a"))
    issuer = start_issuer(tls=context)
    policy = trusting(tmp_path / "policy", issuer.settings())
    assert state(serve(policy, "--issuer-ca", authority.certificate), issuer)["keys"] == 0


@pytest.mark.parametrize(
    "settings",
    [
        {"issuer": "http://id.example.com"},
        {"issuer": "http://127.0.0.1.example.com"},
        {"issuer": "https://id.example.com", "jwksUri": "http://id.example.com/keys"},
        {"issuer": "https://id.example.com", "jwksUri": "http://localhost@id.example.com/keys"},
    ],
    ids=lambda settings: list(settings.values())[-1],
)
def test_plain_http_is_for_loopback_only(tmp_path, settings):
    done = iamgate("validate", "--policy", trusting(tmp_path, {**settings, "audiences": ["a"]}))
    assert done.returncode == 1
    assert "https" in (done.stdout + done.stderr).lower()
