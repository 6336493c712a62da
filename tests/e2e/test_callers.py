"""Who a token or a peer is, and which members that matches."""

import pytest

from harness.checks import tcp_check, web_check
from harness.policy import TUNNEL, app, grant, issuer, write, write_policy
from harness.server import Server
from harness.tokens import Key, bearer, key_set

POOL = "iam.googleapis.com/projects/7/locations/global/workloadIdentityPools/builds"
PARTNER, BUILDS, STRICT = (f"https://{name}.example.org" for name in ("id", "builds", "strict"))
PARTNER_KEY = Key(kid="first")
ROBOT = "robot@tools.iam.gserviceaccount.com"
BACKUP, GATEWAY = "spiffe://mesh.test/ns/ops/sa/backup", "spiffe://mesh.test/ns/edge/sa/gateway"

MEMBERS = {
    "everyone": "allUsers",
    "signed-in": "allAuthenticatedUsers",
    "mia": "user:Mia@example.com",
    "robot": f"serviceAccount:{ROBOT}",
    "robot-as-user": f"user:{ROBOT}",
    "robot-domain": "domain:tools.iam.gserviceaccount.com",
    "domain": "domain:example.com",
    "writers": "group:writers@example.com",
    "partner-ops": "group:partner-Ops",
    "operators": "group:operators@example.com",
    "job": f"principal://{POOL}/subject/repo:acme/site",
    "pool-group": f"principalSet://{POOL}/group/release",
    "repository": f"principalSet://{POOL}/attribute.repository/acme/site",
    "pool": f"principalSet://{POOL}/*",
    "backup": "principal://mesh.test/ns/ops/sa/backup",
    "mesh": "principalSet://mesh.test/*",
}
STAFF = {"signed-in", "domain"}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("p")
    write(folder / "partner.json", key_set(PARTNER_KEY))
    issuers = [
        issuer(emailDomains=["example.com", "tools.iam.gserviceaccount.com"]),
        issuer(
            issuer=PARTNER,
            jwksFile="partner.json",
            emailDomains=["example.org"],
            emailClaim="upn",
            groupsClaim="roles",
            groupPrefix="partner-",
            trustEmail=True,
        ),
        issuer(issuer=BUILDS, pool=POOL, attributes={"repository": "repo"}),
        issuer(issuer=STRICT, emailDomains=["example.net"], requiredClaims={"tid": "t-1"}),
        issuer(issuer="https://accounts.google.com", emailDomains=["example.com"]),
    ]
    rule = {
        "deniedPrincipals": ["principalSet://goog/group/interns@example.com"],
        "exceptionPrincipals": ["principalSet://goog/group/writers@example.com"],
        "deniedPermissions": ["iap.googleapis.com/*.*"],
    }
    resources = [
        *(
            app(grant(member), grant(member, role=TUNNEL), name=name, hosts=[f"{name}.test"])
            for name, member in MEMBERS.items()
        ),
        app(
            grant("allUsers"),
            name="projects/vault",
            hosts=["vault.test"],
            denyPolicies=[{"rules": [{"denyRule": rule}]}],
        ),
        app(
            grant("allUsers", when="'otp' in request.auth.claims.amr"),
            grant("allUsers", when="request.auth.oauth.client_id == 'cli'"),
            name="claims",
            hosts=["claims.test"],
        ),
    ]
    groups = {
        "writers@example.com": ["group:editors@example.com"],
        "editors@example.com": ["user:noor@example.com"],
        "operators@example.com": [MEMBERS["backup"], MEMBERS["repository"]],
        "interns@example.com": [],
    }
    identity = {"issuers": issuers, "trustDomains": ["mesh.test"], "gateways": [GATEWAY]}
    with Server(write_policy(folder, *resources, identity=identity, groups=groups)) as running:
        yield running


def label(value):
    return str(sorted(value) if isinstance(value, set) else value)


def matched(server, headers=(), **connection):
    """The members, besides allUsers, that let this caller in."""
    checks = {name: web_check("/", headers, host=f"{name}.test", **connection) for name in MEMBERS}
    names = {name for name, check in checks.items() if server.verdict(check) == 200}
    assert "everyone" in names
    return names - {"everyone"}


@pytest.mark.parametrize(
    ("claims", "members"),
    [
        ({"email": "MIA@Example.COM"}, STAFF | {"mia"}),
        ({"email": "noor@example.com"}, STAFF | {"writers"}),
        ({"email": "li@example.com", "groups": ["Editors@example.com"]}, STAFF | {"writers"}),
        ({"email": "li@example.com", "groups": {"writers@example.com": True}}, STAFF),
        ({"email": ROBOT}, {"signed-in", "robot"}),
        ({"email": "mia@sub.example.com"}, set()),
        ({"email": "mia@example.com.example.org"}, set()),
        ({"email": "mia@example.org@example.com"}, set()),
        ({"iss": "https://accounts.google.com"}, {"signed-in", "mia"}),
        ({"iss": "https://accounts.google.com", "hd": "example.com"}, STAFF | {"mia"}),
        ({"iss": STRICT, "email": "a@example.net", "tid": "t-1"}, {"signed-in"}),
        ({"iss": STRICT, "email": "a@example.net", "tid": "t-2"}, set()),
        ({"iss": STRICT, "email": "a@example.net"}, set()),
        ({"iss": BUILDS, "sub": "other"}, {"pool"}),
        ({"iss": BUILDS, "sub": "repo:acme/site", "email": None}, {"pool", "job"}),
        ({"iss": BUILDS, "sub": "repo:Acme/site"}, {"pool"}),
        ({"iss": BUILDS, "groups": ["release", "writers@example.com"]}, {"pool", "pool-group"}),
        ({"iss": BUILDS, "repo": "acme/site"}, {"pool", "repository", "operators"}),
        ({"iss": BUILDS, "sub": None}, set()),
    ],
    ids=label,
)
def test_members_of_a_token(server, claims, members):
    assert matched(server, bearer(**claims)) == members


@pytest.mark.parametrize(
    ("claims", "members"),
    [
        ({}, {"signed-in"}),
        ({"email_verified": False}, set()),
        ({"upn": "mia@example.com"}, set()),
        ({"upn": None}, set()),
        ({"roles": ["Ops"]}, {"signed-in", "partner-ops"}),
        ({"roles": ["ops"], "groups": ["Ops"]}, {"signed-in"}),
        ({"roles": ["writers@example.com"]}, {"signed-in"}),
    ],
    ids=label,
)
def test_a_second_issuer_vouches_only_for_its_own(server, claims, members):
    usual = {"iss": PARTNER, "upn": "kim@example.org", "email_verified": None}
    assert matched(server, bearer(key=PARTNER_KEY, **usual | claims)) == members


def test_one_issuers_key_does_not_sign_for_another(server):
    assert matched(server, bearer(key=PARTNER_KEY)) == set()


@pytest.mark.parametrize(
    ("claims", "verdict"),
    [
        ({}, 200),
        ({"groups": ["interns@example.com"]}, 403),
        ({"groups": ["interns@example.com", "editors@example.com"]}, 200),
        ({"groups": 7}, 403),
        ({"groups": ["editors@example.com", 7]}, 403),
        ({"_claim_names": {"groups": "src1"}}, 403),
    ],
    ids=label,
)
def test_a_deny_rule_on_a_group_applies_when_groups_are_unknown(server, claims, verdict):
    assert server.verdict(web_check("/", bearer(**claims), host="vault.test")) == verdict


@pytest.mark.parametrize(
    ("claims", "verdict"),
    [
        ({"amr": ["pwd", "otp"]}, 200),
        ({"amr": ["pwd"]}, 403),
        ({"amr": ["otp"], "exp": 1}, 401),
        ({"amr": ["otp"], "email_verified": False}, 401),
        ({"azp": "cli"}, 200),
        ({"client_id": "cli"}, 200),
        ({"azp": "web", "client_id": "cli"}, 403),
    ],
    ids=label,
)
def test_conditions_read_the_claims_of_a_good_token_only(server, claims, verdict):
    assert server.verdict(web_check("/", bearer(**claims), host="claims.test")) == verdict


@pytest.mark.parametrize(
    ("peer", "members"),
    [
        (BACKUP, {"backup", "mesh", "operators"}),
        (BACKUP + "2", {"mesh"}),
        (GATEWAY, set()),
        ("spiffe://mesh.test.example.org/ns/ops/sa/backup", set()),
        ("spiffe://other.test/mesh.test/ns/ops/sa/backup", set()),
        ("https://mesh.test/ns/ops/sa/backup", set()),
        ("mia@example.com", set()),
        ("CN=backup", set()),
    ],
)
def test_members_of_a_peer(server, peer, members):
    assert matched(server, peer=peer) == members
    over_tcp = server.verdict(tcp_check(peer=peer, route={"resource": "mesh"}))
    assert (over_tcp == 200) == bool(members)


def test_a_token_replaces_the_peer_even_when_it_fails(server):
    assert matched(server, bearer(), peer=BACKUP) == STAFF | {"mia"}
    assert matched(server, bearer(), peer=GATEWAY) == STAFF | {"mia"}
    for failing in (bearer(aud="other"), bearer(key=Key()), bearer(email_verified=False)):
        assert matched(server, failing, peer=BACKUP) == set()


def test_a_token_that_cannot_be_read_also_replaces_the_peer(server):
    after_a_tab = {"authorization": bearer(exp=1)["authorization"].replace(" ", "\t")}
    for unreadable in (bearer(name="\ud800"), bearer(name="x" * 140_000), after_a_tab):
        assert matched(server, unreadable, peer=BACKUP) == set()


def test_an_apps_own_bearer_leaves_the_peer_as_the_caller(server):
    assert "backup" in matched(server, {"authorization": "Bearer opaque"}, peer=BACKUP)
