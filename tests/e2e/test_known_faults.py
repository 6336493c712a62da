"""One test for each kind of fault that other authorizers have shipped.

Envoy runs here as carelessly as it can: it tidies nothing, and lets a request through when the
check fails.
"""

import base64
import hmac
import json
import shutil
import signal
import time
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from harness.checks import web_check
from harness.envoy import Envoy
from harness.policy import allow_policy, app, grant, write, write_policy
from harness.process import until
from harness.server import Server
from harness.tokens import KEY, Key, bearer, claims, key_set

RSA = Key("RS256", "rsa")
MIA = "user:mia@example.com"
SIX_MB = 6_000_000


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("p")
    write(folder / "keys.json", {"keys": [KEY.jwk(), RSA.jwk(alg=None)]})
    rule = {
        "deniedPrincipals": ["principalSet://goog/public:all"],
        "deniedPermissions": ["iap.googleapis.com/*.*"],
        "denialCondition": {"expression": "int(request.headers['x-risk']) > 50"},
    }
    resources = [
        app(
            grant("allUsers", when="request.path.startsWith('/static/')"),
            grant("allUsers", when="request.path.endsWith('.png')"),
            grant("allUsers", when="inIpRange(origin.ip, '192.0.2.0/24')"),
            grant(MIA, when="!request.path.startsWith('/billing')"),
        ),
        app(name="locked", hosts=["locked.example.com"]),
        app(grant(MIA), name="payroll", hosts=["payroll.example.com"], audiences=["payroll"]),
        app(
            grant(MIA),
            name="projects/risky",
            hosts=["risky.example.com"],
            denyPolicies=[{"rules": [{"denyRule": rule}]}],
        ),
    ]
    with Server(write_policy(folder, *resources, denyConditions="any")) as running:
        yield running


@pytest.fixture(scope="module")
def envoy(server):
    authz = {
        "failure_mode_allow": True,
        "encode_raw_headers": True,
        "with_request_body": {"max_request_bytes": 2 * SIX_MB, "pack_as_bytes": True},
    }
    with Envoy(server.address, authz=authz) as running:
        assert running.get("/static/app.js").status == running.get("/", bearer()).status == 200
        yield running


def test_the_back_end_resolves_what_the_rule_read_raw(envoy):
    for climb in ["../", "%2e%2e/", ".%2E/", "..%2f", "..%2F", "..\\", "..%5c", "..;/", "x/../../"]:
        assert envoy.get(f"/static/{climb}billing").status in (400, 401), climb
    for path in ["/a/../billing", "/%62illing", "/;a/billing", "/%2fbilling", "/\\billing"]:
        assert envoy.get(path, bearer()).status == 403, path


def test_a_leading_double_slash_is_read_as_a_host(envoy):
    assert envoy.get("//billing", bearer()).status == 403
    assert envoy.get("//billing/static/a").status == 401


def test_the_query_or_fragment_is_matched_as_path(server, envoy):
    for path in ["/billing?x=.png", "/billing?.png", "/billing;.png"]:
        assert envoy.get(path).status == 401, path
    # This Envoy refuses a fragment itself; older ones pass it on.
    assert server.verdict(web_check("/billing#.png")) == 401


def test_the_host_is_compared_with_its_case_port_or_dot(envoy):
    for host in [
        "LOCKED.example.com",
        "locked.example.com:80",
        "locked.example.com.",
        "Locked.example.com.:1",
    ]:
        assert envoy.get("/", bearer(), host=host).status == 403, host


def test_undecodable_input_becomes_a_grpc_error(server, envoy):
    assert envoy.get("/billing", {"x-note": "\xff\xfe"}).status == 401
    whole = web_check("/billing", {"x-note": "@@"}).SerializeToString()
    broken = [b"", b"\x80", whole.replace(b"@@", b"\xc3\x28"), whole.replace(b"bil", b"\xff" * 3)]
    for message in [*broken, *(whole[:length] for length in range(len(whole)))]:
        assert server.verdict(message) in (400, 401, 403)


def test_a_large_body_fails_the_call(server, envoy):
    upload = {"method": "POST", "body": bytes(SIX_MB)}
    assert envoy.get("/", bearer(), **upload).json()["bytes"] == SIX_MB
    assert envoy.get("/billing", bearer(), **upload).status == 403
    beyond_our_limit = web_check("/static/a")
    beyond_our_limit.attributes.request.http.raw_body = bytes(65 << 20)
    assert server.verdict(beyond_our_limit) == 400


def test_a_check_of_tiny_fields_takes_little_memory(serve, tmp_path):
    def field(number, content):
        length = bytes(
            len(content) >> shift & 0x7F | 0x80 * (shift < 21) for shift in (0, 7, 14, 21)
        )
        return bytes([number << 3 | 2]) + length + content

    server = serve(write_policy(tmp_path, app(grant("allUsers"))))
    empty_headers = field(13, b"\x0a\x00" * 30_000_000)
    assert server.verdict(field(1, field(4, field(2, empty_headers)))) == 400
    status = Path(f"/proc/{server.process.pid}/status").read_text()
    assert int(status.partition("VmHWM:")[2].split()[0]) < 400_000


def test_an_identity_header_with_underscores_survives(envoy):
    names = [
        "x_goog_authenticated_user_email",
        "X-Goog_Authenticated-User_Id",
        "x-goog-iap_jwt-assertion",
    ]
    for path, caller in [("/static/a", {}), ("/", bearer())]:
        assert "forged" not in str(envoy.get(path, dict.fromkeys(names, "forged") | caller).json())


def test_a_clients_forwarding_headers_are_believed(envoy):
    for name in ["x-forwarded-for", "x-real-ip", "x-envoy-external-address"]:
        assert envoy.get("/billing", {name: "192.0.2.5"}).status == 401, name
    for name in ["x-forwarded-uri", "x-original-url", "x-envoy-original-path"]:
        assert envoy.get("/billing", {name: "/static/a"}).status == 401, name
    headers = {"x-forwarded-host": "wiki.example.com", **bearer()}
    assert envoy.get("/", headers, host="locked.example.com").status == 403


def test_a_public_key_is_taken_as_an_hmac_secret(envoy):
    def encoded(data):
        return base64.urlsafe_b64encode(data).rstrip(b"=")

    parts = [{"alg": "HS256", "kid": RSA.kid}, claims()]
    signed = b".".join(encoded(json.dumps(part).encode()) for part in parts)
    public = RSA.private.public_key()
    for encoding in (Encoding.PEM, Encoding.DER):
        for form in (PublicFormat.SubjectPublicKeyInfo, PublicFormat.PKCS1):
            signature = hmac.digest(public.public_bytes(encoding, form), signed, "sha256")
            forged = (signed + b"." + encoded(signature)).decode()
            assert envoy.get("/", {"authorization": f"Bearer {forged}"}).status == 401


def test_a_claim_of_the_wrong_type_counts_as_absent(envoy):
    later = int(time.time()) + 9000
    for changes in [
        *({"nbf": value} for value in [str(later), [later], {}, True]),
        *({"exp": value} for value in [str(later), [later], True]),
        *({"aud": value} for value in [7, {"wiki": 1}, True]),
        {"email_verified": []},
        {"email": ["mia@example.com"]},
    ]:
        assert envoy.get("/", bearer(**changes)).status == 401, changes


def test_an_unknown_kid_is_never_or_always_refetched(serve, start_issuer, tmp_path):
    issuer, rotated = start_issuer(), Key(kid="second")
    server = serve(
        write_policy(tmp_path, app(grant(MIA)), identity={"issuers": [issuer.settings()]})
    )
    issuer.keys.append(rotated)
    until(lambda: server.verdict(web_check(headers=bearer(key=rotated, iss=issuer.url))) == 200)

    issuer.requests.clear()
    started = time.monotonic()
    for n in range(100):
        assert (
            server.verdict(web_check(headers=bearer(key=Key(kid=f"k{n}"), iss=issuer.url))) == 401
        )
    assert issuer.requests.count(issuer.KEYS) <= 1 + (time.monotonic() - started) // 10


def test_a_token_cache_ignores_who_checked_what(envoy):
    for_the_wiki = bearer(sub="remembered")
    for _ in range(2):
        assert envoy.get("/", for_the_wiki).status == 200
        assert envoy.get("/", for_the_wiki, host="payroll.example.com").status == 401
    assert envoy.get("/", bearer(aud=["wiki", "payroll"]), host="payroll.example.com").status == 200


def test_a_deny_rule_whose_condition_fails_is_skipped(envoy):
    for risk, status in [
        ({"x-risk": "10"}, 200),
        ({"x-risk": "90"}, 403),
        ({"x-risk": "?"}, 403),
        ({}, 403),
    ]:
        assert envoy.get("/", bearer() | risk, host="risky.example.com").status == status


def test_a_configmaps_symlink_swap_goes_unnoticed(serve, tmp_path):
    def publish(revision):
        """As the kubelet does: a new folder, one renamed link, then the old folder goes."""
        folder = tmp_path / f"..{revision}"
        write(
            folder / "allow.json", allow_policy(grant(MIA, when=f"request.path == '/{revision}'"))
        )
        write(folder / "keys.json", key_set(KEY))
        write_policy(folder, app(allowPolicy="allow.json"))
        (tmp_path / "..data_tmp").symlink_to(folder.name)
        (tmp_path / "..data_tmp").rename(tmp_path / "..data")
        if revision:
            shutil.rmtree(tmp_path / f"..{revision - 1}")

    publish(0)
    for name in ("iamgate.yaml", "keys.json", "allow.json"):
        (tmp_path / name).symlink_to(f"..data/{name}")
    server = serve(tmp_path)
    for revision in (1, 2, 3):
        publish(revision)
        check = web_check(f"/{revision}", bearer())
        until(lambda check=check: server.verdict(check) == 200)
        assert server.verdict(web_check(f"/{revision - 1}", bearer())) == 403


def test_requests_fail_while_a_replica_stops(serve, start_envoy, tmp_path):
    policy = write_policy(tmp_path, app(grant("allUsers")))
    stopping, staying = serve(policy), serve(policy)
    health = {
        "grpc_health_check": {},
        "timeout": "10s",
        "interval": "0.2s",
        "no_traffic_interval": "0.2s",
        "healthy_threshold": 1,
        "unhealthy_threshold": 1,
    }
    envoy = start_envoy(stopping.address, staying.address, upstream={"health_checks": [health]})
    assert {envoy.get().status for _ in range(10)} == {200}
    assert stopping.metric("iamgate_decisions_total") > 0

    stopping.process.send_signal(signal.SIGTERM)
    while stopping.process.poll() is None:
        assert envoy.get().status == 200
        time.sleep(0.01)
    assert {envoy.get().status for _ in range(10)} == {200}
