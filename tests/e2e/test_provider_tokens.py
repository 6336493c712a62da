"""Tokens, keys and headers in the shapes that real providers and proxies give them."""

import base64
import json

import jwt
import pytest

from harness.checks import connect_check, web_check
from harness.policy import TUNNEL, app, grant, issuer, write, write_policy
from harness.process import iamgate, until
from harness.server import refusal
from harness.tokens import AUDIENCE, KEY, Issuer, Key, bearer, key_set, token
from harness.web import Handler, Loopback

POOL = "iam.googleapis.com/projects/1/locations/global/workloadIdentityPools/machines"
DOMAINS = ["example.com"]
MIA = "user:mia@example.com"
EMAIL, GROUPS = "x-goog-authenticated-user-email", "x-goog-authenticated-user-groups"
FOREIGN = "https://other.example.org"


@pytest.fixture
def gate(serve, tmp_path):
    """`gate(resource, *issuers, **identity)` gives a server that logs its decisions."""

    def start(resource, *issuers, flags=(), **identity):
        identity["issuers"] = list(issuers or [issuer()])
        policy = write_policy(tmp_path / "policy", resource, identity=identity)
        return serve(policy, "--decision-log", tmp_path / "decisions.jsonl", *flags)

    return start


def verdict(server, email="mia@example.com", path="/", **claims):
    return server.verdict(web_check(path, bearer(email, **claims)))


def logged(server, headers, **check):
    """Sends a check, and gives its line of the decision log."""
    log = server.policy.parent / "decisions.jsonl"
    number = int(server.metric("iamgate_decisions_total"))
    server.ask(web_check("/", headers, **check))
    until(lambda: log.read_text().count("\n") > number)
    return json.loads(log.read_text().splitlines()[number])


def caller(server, email=None, **claims):
    line = logged(server, bearer(email, **claims))
    return line.get("tokenFailure") or line["request"]["principal"]


def test_keycloak_machines_get_in_beside_its_people(gate):
    machines = issuer(pool=POOL, subjectClaim="client_id", requiredClaims={"client_id": ["backup"]})
    server = gate(app(grant("allUsers")), machines, issuer())
    access = {"aud": [AUDIENCE, "account"], "typ": "Bearer", "azp": "backup"}
    robot = access | {"client_id": "backup", "email_verified": False}
    assert caller(server, **robot) == f"principal://{POOL}/subject/backup"
    assert caller(server, "mia@example.com", **access) == MIA
    # A person who left the scope out, and one whose address fails, become no machines.
    assert caller(server, **access) == "claims"
    assert caller(server, "mia@example.com", **robot) == "email"


def test_entra_applications_get_in_by_their_own_audience(gate):
    people = issuer(emailVerifiedClaim="xms_edov")
    machines = issuer(pool=POOL, audiences=["api://jobs"], subjectClaim="oid")
    server = gate(app(grant("allUsers")), people, machines)
    entra = {"email_verified": None, "oid": "0b1c", "ver": "2.0"}
    assert caller(server, aud="api://jobs", **entra) == f"principal://{POOL}/subject/0b1c"
    assert caller(server, "mia@example.com", xms_edov="1", **entra) == MIA
    assert caller(server, "mia@example.com", xms_edov="0", **entra) == "email"
    assert caller(server, **entra) == "email"


@pytest.mark.parametrize(
    ("issuers", "complaint"),
    [
        ([issuer(), issuer(pool=POOL)], "would pass as a machine's"),
        ([issuer(ignoreEmailVerified=True)], "emailDomains is required"),
        ([issuer(bearerFile="../token")], "bearerFile may not contain"),
    ],
)
def test_settings_that_would_admit_too_much_are_refused(tmp_path, issuers, complaint):
    assert complaint in refusal(write_policy(tmp_path, app(), identity={"issuers": issuers}))


def test_a_cognito_access_token_names_its_client_in_place_of_an_audience(gate):
    cognito = issuer(
        pool=POOL,
        audienceClaim="client_id",
        groupsClaim="cognito:groups",
        requiredClaims={"token_use": "access"},
    )
    server = gate(app(grant(f"principalSet://{POOL}/group/ops")), cognito)
    access = {"aud": None, "client_id": AUDIENCE, "token_use": "access", "cognito:groups": ["ops"]}
    assert verdict(server, None, **access) == 200
    assert verdict(server, None, **access | {"cognito:groups": ["sales"]}) == 403
    assert caller(server, **access | {"client_id": "other", "aud": AUDIENCE}) == "audience"
    assert caller(server, **access | {"token_use": "id"}) == "claims"


def test_authentiks_unverified_addresses_count_only_in_the_listed_domains(gate):
    server = gate(app(grant("allUsers")), issuer(ignoreEmailVerified=True, emailDomains=DOMAINS))
    assert caller(server, "mia@example.com", email_verified=False) == MIA
    assert caller(server, "mia@example.org", email_verified=False) == "email"


@pytest.mark.parametrize(
    "settings", [{}, {"trustEmail": True}, {"emailVerifiedClaim": "xms_edov"}], ids=str
)
def test_the_verified_flag_may_be_text(gate, settings):
    server = gate(app(grant(MIA)), issuer(emailDomains=DOMAINS, **settings))
    for flag, status in [("true", 200), ("1", 200), ("false", 401), ("0", 401), (False, 401)]:
        assert verdict(server, email_verified=flag, xms_edov=True) == status, flag


def staff_but_not_interns():
    rule = {
        "deniedPrincipals": ["principalSet://goog/group/interns@example.com"],
        "deniedPermissions": ["iap.googleapis.com/*.*"],
    }
    return app(grant("group:staff", MIA), denyPolicies=[{"rules": [{"denyRule": rule}]}])


def test_a_lone_group_from_adfs_grants_and_replays(gate):
    server = gate(app(grant("group:staff")))
    assert verdict(server, groups="staff,sales") == 403
    line = logged(server, bearer(groups="staff"))
    assert line["allowed"]
    assert (line["request"]["groups"], line["request"]["groupsPartial"]) == (["staff"], True)
    replay = iamgate("check", "--policy", server.policy, "--requests", "-", stdin=json.dumps(line))
    assert "granted" in replay.stdout


@pytest.mark.parametrize(
    ("settings", "groups", "status"),
    [
        ({}, ["staff"], 200),
        ({}, "staff", 403),
        ({"groupsFormat": "string"}, "staff", 200),
        ({"groupsFormat": "string"}, "interns@example.com", 403),
        ({}, {"staff": {"7": "example.com"}}, 403),
        ({"groupsFormat": "keys"}, {"staff": {"7": "example.com"}}, 200),
        ({"groupsFormat": "keys"}, {"staff": {}, "interns@example.com": {}}, 403),
        ({}, None, 200),
        ({"requireGroups": True}, None, 403),
        ({"requireGroups": True}, [], 200),
    ],
    ids=str,
)
def test_a_deny_rule_applies_unless_all_groups_are_known(gate, settings, groups, status):
    assert verdict(gate(staff_but_not_interns(), issuer(**settings)), groups=groups) == status


def test_a_null_attribute_is_absent(gate):
    members = f"principalSet://{POOL}/attribute.env/null"
    server = gate(app(grant(members)), issuer(pool=POOL, attributes={"env": "job.environment"}))
    assert verdict(server, job={"environment": None}) == 403
    assert verdict(server, job={"environment": "null"}) == 200


def test_a_further_header_holds_a_bare_token_and_never_reaches_the_app(gate):
    name = "cf-access-jwt-assertion"
    server = gate(app(grant("allUsers")), headers=[name])
    for sent, email in [
        ({name: token()}, "accounts.google.com:mia@example.com"),
        ({name: token()} | bearer("noor@example.com"), "accounts.google.com:noor@example.com"),
        ({name: "opaque"}, None),
    ]:
        answer = server.ask(web_check("/", sent))
        assert (answer.status, answer.headers.get(EMAIL)) == (200, email)
        assert name in answer.removed


def test_a_tunnel_client_may_send_its_token_as_a_password(gate):
    server = gate(app(grant(MIA, role=TUNNEL)))

    def connect(password):
        pair = base64.b64encode(f"anyone:{password}".encode()).decode()
        return server.ask(connect_check("10.0.0.5:22", {"proxy-authorization": f"Basic {pair}"}))

    allowed = connect(token())
    assert allowed.status == 200
    assert "proxy-authorization" in allowed.removed
    assert connect(token(exp=1)).status == connect("secret").status == 407


def test_an_apps_own_bearer_hides_no_cookie_and_borrows_no_peer(gate):
    wiki = app(grant(MIA, "principalSet://mesh.test/*"))
    server = gate(wiki, cookie="id", trustDomains=["mesh.test"])
    cookie, own, peer = {"cookie": f"id={token()}"}, bearer(aud="api"), "spiffe://mesh.test/web"
    assert server.verdict(web_check("/", own | cookie)) == 200
    assert server.verdict(web_check("/", bearer(exp=1) | cookie)) == 401
    assert server.verdict(web_check("/", peer=peer)) == 200
    assert server.verdict(web_check("/", own, peer=peer)) == 401


def test_an_unlisted_issuer_is_reported_only_if_the_caller_stays_anonymous(gate):
    server = gate(app(grant("allUsers")), cookie="id", trustDomains=["mesh.test"])
    foreign = bearer(iss=FOREIGN)
    line = logged(server, foreign)
    assert (line["allowed"], line["tokenFailure"]) == (True, "issuer")
    assert "tokenFailure" not in logged(server, foreign | {"cookie": f"id={token()}"})
    assert "tokenFailure" not in logged(server, foreign, peer="spiffe://mesh.test/web")
    assert server.metric("iamgate_token_failures_total", cause="issuer") == 1


def test_the_log_and_not_the_client_learns_which_audience_was_wanted(gate):
    server = gate(app(grant(MIA), audiences=["payroll"]), issuer(audiences=[AUDIENCE, "payroll"]))
    for sent, wanted in [("account", [AUDIENCE, "payroll"]), (AUDIENCE, ["payroll"])]:
        assert logged(server, bearer(aud=sent))["audiences"] == {"sent": [sent], "wanted": wanted}
        answer = server.ask(web_check("/", bearer(aud=sent)))
        assert "payroll" not in f"{answer.body}{answer.headers}"


def test_azures_gateway_forwards_an_address_with_its_port(gate):
    server = gate(app(grant("allUsers")), trustedProxies=["10.0.0.0/8"])
    for entries, address in [
        ("203.0.113.9:51234", "203.0.113.9"),
        ("192.0.2.1, 203.0.113.9:51234, 10.0.0.4:443", "203.0.113.9"),
        ("[2001:db8::9]:51234", "2001:db8::9"),
        ("[2001:db8::9]", "2001:db8::9"),
        ("203.0.113.9:port", None),
    ]:
        line = logged(server, {"x-forwarded-for": entries}, source="10.0.0.1")
        assert line["request"].get("sourceIp") == address, entries


def test_a_spiffe_bundle_and_null_members_give_keys(gate, tmp_path):
    spire, sparse, x509 = (Key(kid=kid) for kid in ("spire", "sparse", "x509"))
    nulls = dict.fromkeys(["alg", "use", "key_ops", "x5c", "d"])
    keys = [spire.jwk(use="jwt-svid"), sparse.jwk() | nulls, x509.jwk(use="x509-svid")]
    write(tmp_path / "policy/keys.json", {"keys": keys})
    server = gate(app(grant(MIA)))
    assert [verdict(server, key=key) for key in (spire, sparse, x509)] == [200, 200, 401]


class _ApiServer(Handler):
    """Notes the bearer of each request for its keys."""

    def do_GET(self):
        self.server.bearers.append(self.headers["authorization"])
        self.reply(key_set(KEY))


@pytest.fixture
def cluster():
    with Loopback(_ApiServer) as running:
        running.bearers, running.keys_url = [], f"http://127.0.0.1:{running.port}/openid/v1/jwks"
        yield running


def kubernetes(cluster, file):
    return {
        "issuer": "https://kubernetes.default.svc.cluster.local",
        "audiences": [AUDIENCE],
        "jwksUri": cluster.keys_url,
        "bearerFile": str(file),
        "pool": POOL,
        "attributes": {"namespace": "kubernetes.io.namespace"},
    }


def test_a_clusters_keys_are_fetched_with_a_bearer_that_rotates(gate, cluster, tmp_path):
    file = write(tmp_path / "mounted/token", "first\n")
    entry = kubernetes(cluster, file)
    shop = app(grant(f"principalSet://{POOL}/attribute.namespace/shop"))
    server = gate(shop, entry, flags=["--bearer-dir", file.parent, "--key-refresh", 1])
    pod = {"sub": "system:serviceaccount:shop:cart", "kubernetes.io": {"namespace": "shop"}}
    assert verdict(server, None, iss=entry["issuer"], aud=[AUDIENCE], **pod) == 200
    assert cluster.bearers[0] == "Bearer first"
    write(file, "second")
    until(lambda: "Bearer second" in cluster.bearers)


def test_a_bearer_file_from_elsewhere_is_not_sent(gate, cluster, tmp_path):
    server = gate(app(), kubernetes(cluster, write(tmp_path / "elsewhere/token", "private")))
    assert "--bearer-dir" in server.status()["issuers"][0]["error"]
    assert not cluster.bearers


def test_discovery_cannot_send_the_bearer_to_another_origin(gate, cluster, start_issuer, tmp_path):
    provider = start_issuer()
    provider.replies[Issuer.DISCOVERY] = ({"issuer": provider.url, "jwks_uri": cluster.keys_url},)
    write(tmp_path / "policy/token", "private")
    gate(app(), provider.settings(bearerFile="token"))
    assert cluster.bearers == [None]


def test_keys_over_http_off_loopback_need_consent(tmp_path):
    def validate(**settings):
        entry = {"issuer": "http://sso.mesh.test", "audiences": [AUDIENCE], **settings}
        policy = write_policy(tmp_path, app(grant(MIA)), identity={"issuers": [entry]})
        return iamgate("validate", "--policy", policy).returncode

    assert validate() != 0
    assert validate(allowPlainHttp=True) == 0


def test_groups_are_forwarded_in_the_header_and_the_assertion(gate, tmp_path):
    flags = ["--assertion-key", Key().save(tmp_path / "assertion.pem")]
    server = gate(app(grant("allUsers")), flags=flags, forwardGroups=True)
    sent = server.ask(web_check("/", bearer(groups=["sre", "a,b c", "ops@example.com"]))).headers
    assert sent[GROUPS] == "a%2Cb%20c,ops@example.com,sre"
    claims = jwt.decode(sent["x-goog-iap-jwt-assertion"], options={"verify_signature": False})
    assert claims["groups"] == ["a,b c", "ops@example.com", "sre"]
    assert GROUPS in server.ask(web_check("/", bearer() | {GROUPS: "admins"})).removed


def test_groups_are_not_forwarded_by_default(gate):
    answer = gate(app(grant(MIA))).ask(web_check("/", bearer(groups=["sre"]) | {GROUPS: "admins"}))
    assert GROUPS in answer.removed - answer.headers.keys()
