"""Which tokens count, and where they are looked for."""

import base64
import json
import time

import pytest

from harness.checks import web_check
from harness.policy import app, grant, write, write_policy
from harness.server import Server
from harness.tokens import AUDIENCE, ISSUER, KEY, Key, bearer, claims, key_set, token

ALGORITHMS = [
    *(f"{kind}{bits}" for kind in ("RS", "PS", "ES") for bits in (256, 384, 512)),
    "EdDSA",
]
KEYS = {algorithm: Key(algorithm, kid=algorithm) for algorithm in ALGORITHMS}
ANY_RSA, FOR_ENCRYPTION = Key("RS256", "any-rsa"), Key("RS256", "enc")
MIA, NOOR = token(), token("noor@example.com")


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("p")
    keys = key_set(KEY, *KEYS.values())
    keys["keys"] += [ANY_RSA.jwk(alg=None, use=None), FOR_ENCRYPTION.jwk(use="enc")]
    write(folder / "keys.json", keys)
    wiki = app(grant("allAuthenticatedUsers"))
    with Server(write_policy(folder, wiki, identity={"cookie": ["session", "old"]})) as running:
        yield running


def verdict(server, text):
    return server.verdict(web_check(headers={"authorization": f"Bearer {text}"}))


def encoded(data):
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_each_algorithm_verifies_its_own_key_only(server, algorithm):
    good = token(key=KEYS[algorithm])
    assert verdict(server, good) == 200
    assert verdict(server, token(key=Key(algorithm, kid=algorithm))) == 401
    header, _, signature = good.split(".")
    assert verdict(server, ".".join([header, NOOR.split(".")[1], signature])) == 401
    assert verdict(server, good.removesuffix(signature)) == 401


def test_a_key_that_names_its_algorithm_is_used_for_no_other(server):
    assert verdict(server, KEYS["RS256"].sign(claims(), "PS256")) == 401
    for algorithm in ("RS256", "PS512"):
        assert verdict(server, ANY_RSA.sign(claims(), algorithm)) == 200


def test_an_encryption_key_verifies_nothing(server):
    assert verdict(server, token(key=FOR_ENCRYPTION)) == 401


def test_a_key_that_the_token_brings_along_is_ignored(server, start_issuer):
    stranger = Key(kid="stranger")
    elsewhere = start_issuer(stranger)
    assert verdict(server, stranger.sign(claims(), jwk=stranger.jwk())) == 401
    assert verdict(server, stranger.sign(claims(), jku=elsewhere.url + elsewhere.KEYS)) == 401
    assert elsewhere.requests == []


def test_a_critical_header_that_we_do_not_know_is_refused(server):
    assert verdict(server, KEY.sign(claims(), crit=["binding"], binding="x")) == 401


@pytest.mark.parametrize("algorithm", ["none", "None", "", None, 256])
def test_an_unsigned_token_is_refused(server, algorithm):
    header = encoded(json.dumps({"alg": algorithm, "kid": KEY.kid}).encode())
    assert verdict(server, f"{header}.{MIA.split('.')[1]}.") == 401


@pytest.mark.parametrize(
    ("claim", "offset", "expected"),
    [("exp", -5, 200), ("exp", -45, 401), ("nbf", 20, 200), ("nbf", 120, 401), ("exp", 60.5, 200)],
)
def test_clocks_may_differ_by_thirty_seconds(server, claim, offset, expected):
    assert verdict(server, token(**{claim: int(time.time()) + offset})) == expected


def test_a_token_that_was_accepted_still_expires(server):
    ends = int(time.time()) + 4
    expiring = token(exp=ends - 30)
    assert verdict(server, expiring) == 200 or time.time() > ends
    time.sleep(max(0, ends + 1.1 - time.time()))
    assert verdict(server, expiring) == 401


@pytest.mark.parametrize(
    "changes",
    [
        *({"aud": value} for value in [None, "", [], "Wiki", "wiki2", ["other"], "wiki other"]),
        *({"iss": value} for value in [None, ISSUER + "/", ISSUER.upper(), [ISSUER]]),
        *({"email_verified": value} for value in [None, False, "false", 0]),
        *({"email": value} for value in [None, "", "mia", "mia@example.com\r\nx-admin: 1"]),
        {"exp": None},
        {"exp": -1},
    ],
    ids=json.dumps,
)
def test_a_token_that_fails_one_check_is_anonymous(server, changes):
    assert verdict(server, KEY.sign(claims(**changes))) == 401


def test_one_of_several_audiences_is_enough(server):
    assert verdict(server, token(aud=["other", AUDIENCE])) == 200


@pytest.mark.parametrize(
    "text",
    [
        *["", ".", "..", "a.b.c", MIA + ".x", MIA + "x", MIA[:-4], "é" * 50, "A" * 200_000],
        *(KEY.sign(payload) for payload in [b"", b"{", b"\xff", [], 7, b"[" * 50_000]),
    ],
    ids=lambda text: str(len(text)),
)
def test_what_is_no_token_is_anonymous(server, text):
    assert verdict(server, text) == 401


def test_a_claim_given_twice_cannot_revive_a_token(server):
    text = json.dumps(claims()).removesuffix("}") + ', "exp": 1}'
    assert verdict(server, KEY.sign(text.encode())) == 401


EXPIRED, FOREIGN = token(exp=1), token("app@example.com", iss="https://app.example.com")
PROXY, AUTH = "proxy-authorization", "authorization"


@pytest.mark.parametrize("raw", [False, True], ids=["headers", "header_map"])
@pytest.mark.parametrize(
    ("headers", "caller"),
    [
        pytest.param([(AUTH, f"BEARER {MIA}")], "mia", id="scheme in any case"),
        pytest.param([(PROXY, f"Bearer {MIA}"), (AUTH, f"Bearer {NOOR}")], "mia", id="proxy first"),
        pytest.param([("cookie", f"session={NOOR}"), (AUTH, f"Bearer {MIA}")], "mia", id="then auth"),
        pytest.param([("cookie", f"theme=dark; session={MIA}; x=y")], "mia", id="cookie"),
        pytest.param([("cookie", f"old={MIA}")], "mia", id="second cookie name"),
        pytest.param([("cookie", "a=b"), ("cookie", f"session={MIA}")], "mia", id="two cookie headers"),
        pytest.param([(AUTH, "Bearer opaque"), ("cookie", f"session={MIA}")], "mia", id="opaque"),
        pytest.param([(AUTH, f"Bearer {FOREIGN}"), ("cookie", f"old={MIA}")], "mia", id="app's JWT"),
        pytest.param([(PROXY, "Basic YTpi"), (AUTH, f"Bearer {MIA}")], "mia", id="other scheme"),
        pytest.param([(PROXY, f"Bearer {EXPIRED}"), (AUTH, f"Bearer {MIA}")], None, id="first fails"),
        pytest.param([(AUTH, f"Bearer {MIA}"), (AUTH, f"Bearer {NOOR}")], None, id="two bearers"),
        pytest.param([(AUTH, MIA)], None, id="no scheme"),
        pytest.param([(AUTH, f"Basic {MIA}")], None, id="wrong scheme"),
        pytest.param([("cookie", f"mysession={MIA}; Session={MIA}")], None, id="other cookies"),
        pytest.param([("x-goog-iap-jwt-assertion", MIA)], None, id="other header"),
    ],
)  # fmt: skip
def test_the_first_token_of_a_known_issuer_is_the_caller(server, headers, caller, raw):
    answer = server.ask(web_check(f"/?access_token={NOOR}", headers, raw=raw))
    if caller:
        assert (answer.status, answer.metadata["principal"]) == (200, f"user:{caller}@example.com")
    else:
        assert answer.status == 401


def test_a_token_is_verified_once(server):
    check, counter = web_check(headers=bearer(sub="cached")), "iamgate_token_verifications_total"
    before = server.metric(counter)
    assert {server.verdict(check) for _ in range(20)} == {200}
    assert server.metric(counter) == before + 1
