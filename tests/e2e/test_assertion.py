"""The signed header that an app verifies, as one written for Identity-Aware Proxy would."""

import json
import subprocess

import jwt
import pytest
from cryptography.hazmat.primitives.serialization import PrivateFormat
from google.auth.exceptions import InvalidValue
from google.auth.transport import _http_client
from google.oauth2 import id_token

from harness.checks import web_check
from harness.policy import app, grant, write_policy
from harness.process import ROOT, environment, program, until
from harness.server import refusal
from harness.tokens import Key, bearer

HEADER = "x-goog-iap-jwt-assertion"
IAP = "https://cloud.google.com/iap"
BACKEND = "/projects/7/global/backendServices/42"
OFFICE = "accessPolicies/1/accessLevels/office"
NODE_APP = """
const { OAuth2Client } = require("google-auth-library");
const [oauth2IapPublicKeyUrl, assertion, audience, issuer] = process.argv.slice(1);
const client = new OAuth2Client({ endpoints: { oauth2IapPublicKeyUrl } });
client.getIapPublicKeys()
  .then(({ pubkeys }) => client.verifySignedJwtWithCertsAsync(assertion, pubkeys, audience, [issuer]))
  .then((ticket) => console.log(JSON.stringify(ticket.getPayload())));
"""


@pytest.fixture
def policy(tmp_path):
    resources = [
        app(grant("allUsers"), name="projects/wiki"),
        app(grant("allUsers"), name="projects/old", hosts=["old.test"], assertionAudience=BACKEND),
        app(name="projects/closed", hosts=["closed.test"]),
    ]
    office = {"conditions": [{"ipSubnetworks": ["192.0.2.0/24"]}]}
    levels = [{"name": OFFICE, "title": "Office", "basic": office}]
    return write_policy(tmp_path / "policy", *resources, accessLevels=levels)


@pytest.fixture
def key(tmp_path):
    return Key().save(tmp_path / "assertion.pem")


def published(server):
    return server.admin("/.well-known/jwks.json").json()


def signed(server, headers=None, **check):
    return server.ask(web_check("/", headers or bearer(), **check)).headers[HEADER]


def verified(assertion, keys, audience="projects/wiki", **options):
    key = jwt.PyJWKSet.from_dict(keys)[jwt.get_unverified_header(assertion)["kid"]]
    return jwt.decode(assertion, key, ["ES256"], audience=audience, leeway=30, **options)


def test_an_app_behind_envoy_can_verify_it(serve, start_envoy, policy, key):
    server = serve(policy, "--assertion-key", key)
    envoy = start_envoy(server.address)
    seen = envoy.get("/", bearer() | {HEADER: "forged"}).json()["headers"]
    claims = verified(seen[HEADER], published(server))
    assert claims["email"] == "mia@example.com"
    assert claims["sub"] == seen["x-goog-authenticated-user-id"] == "accounts.google.com:u-1001"
    assert 0 < claims["exp"] - claims["iat"] <= 600


def test_an_app_written_for_iap_changes_only_its_key_url(serve, policy, key):
    server = serve(policy, "--assertion-key", key, "--assertion-issuer", IAP)
    claims = verified(signed(server, host="old.test"), published(server), BACKEND, issuer=IAP)
    assert claims["aud"] == BACKEND


@pytest.mark.parametrize("route", ["public_key", "public_key-jwk"])
def test_googles_python_library_verifies_it(serve, policy, key, route):
    server = serve(policy, "--assertion-key", key, "--assertion-issuer", IAP)
    assertion = signed(server, host="old.test")
    url = f"http://127.0.0.1:{server.admin_port}/iap/verify/{route}"
    claims = id_token.verify_token(assertion, _http_client.Request(), BACKEND, url)
    assert (claims["iss"], claims["email"]) == (IAP, "mia@example.com")
    with pytest.raises((InvalidValue, jwt.InvalidAudienceError)):
        id_token.verify_token(assertion, _http_client.Request(), "another", url)


def test_googles_node_library_verifies_it(serve, policy, key):
    server = serve(policy, "--assertion-key", key, "--assertion-issuer", IAP)
    url = f"http://127.0.0.1:{server.admin_port}/iap/verify/public_key"

    def verify(assertion):
        command = [program("node"), "-e", NODE_APP, url, assertion, BACKEND, IAP]
        return subprocess.run(command, capture_output=True, text=True, cwd=ROOT, env=environment())

    done = verify(signed(server, host="old.test"))
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["email"] == "mia@example.com"
    assert "Wrong recipient" in verify(signed(server)).stderr


def test_one_is_reused_but_only_for_the_same_facts(serve, policy, key):
    server = serve(policy, "--assertion-key", key)
    keys, mia = published(server), bearer()
    # ES256 signatures are random, so equal text means reuse.
    assert signed(server, mia) == signed(server, mia)
    assert verified(signed(server, bearer("noor@example.com")), keys)["email"] == "noor@example.com"
    assert verified(signed(server, bearer(sub="2")), keys)["sub"] == "accounts.google.com:2"
    with pytest.raises(jwt.InvalidAudienceError):
        verified(signed(server, mia, host="old.test"), keys)

    def levels(source):
        claims = verified(signed(server, mia, source=source), keys)
        return claims.get("google", {}).get("access_levels", [])

    assert (levels("192.0.2.9"), levels("198.51.100.9")) == ([OFFICE], [])


def test_a_new_audience_applies_at_once(serve, policy, key):
    server, mia = serve(policy, "--assertion-key", key), bearer()
    signed(server, mia)
    with server.reloading():
        write_policy(policy, app(grant("allUsers"), name="projects/wiki", assertionAudience="new"))
    assert verified(signed(server, mia), published(server), "new")["aud"] == "new"


def test_it_names_nobody_for_a_stranger_and_never_reaches_a_refused_client(serve, policy, key):
    server = serve(policy, "--assertion-key", key)
    claims = verified(signed(server, bearer(exp=1)), published(server))
    assert not claims.keys() & {"sub", "email"}
    assert HEADER not in server.ask(web_check("/", bearer(), host="closed.test")).headers


def test_keys_overlap_during_rotation(serve, policy, key, tmp_path):
    new = Key().save(tmp_path / "new.pem", PrivateFormat.TraditionalOpenSSL)
    before = serve(policy, "--assertion-key", key)
    during = serve(policy, "--assertion-key", new, "--assertion-key", key)
    after = serve(policy, "--assertion-key", new)
    assert len(published(during)["keys"]) == 2
    assert not any("d" in jwk for jwk in published(during)["keys"])
    assert verified(signed(before), published(during))
    assert verified(signed(during), published(after))


def test_a_replaced_key_file_signs_at_once(serve, policy, key):
    server, mia = serve(policy, "--assertion-key", key), bearer()
    old_keys, old_assertion = published(server), signed(server, mia)
    Key().save(key)
    until(lambda: published(server) != old_keys)
    assert signed(server, mia) != old_assertion
    assert verified(signed(server, mia), published(server))


@pytest.mark.parametrize("kind", ["RS256", "ES384", "text", "missing"])
def test_another_kind_of_key_is_refused_by_name(policy, tmp_path, kind):
    file = tmp_path / "wrong.pem"
    if kind == "text":
        file.write_text("not a key")
    elif kind != "missing":
        Key(kind).save(file)
    assert "wrong.pem" in refusal(policy, "--assertion-key", file)


def test_the_audience_is_the_declared_name_or_else_the_routes_own(serve, tmp_path, key):
    shop = app(grant("allUsers"), name="projects/shop", aliases=["projects/7"])
    policy = write_policy(tmp_path / "policy", shop, {"name": "projects/shop/hr"})
    server = serve(policy, "--assertion-key", key)
    for name, audience in [("projects/7/hr", "projects/shop/hr"), ("projects/7/a", "projects/7/a")]:
        assertion = signed(server, route={"resource": name})
        assert verified(assertion, published(server), audience)["aud"] == audience
