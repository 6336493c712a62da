"""The policy guards its own API."""

import contextlib

import pytest

from harness.api import MODIFIED, PROJECT, WIKI, Refused, deny, managed, refused, role
from harness.policy import ADMIN, TUNNEL, WEB, allow_policy, grant, issuer, write
from harness.tokens import AUDIENCE, Key

MIA, BO = "user:mia@example.com", "user:bo@example.com"
SSH = grant(MIA, BO, role=TUNNEL, when="destination.port == 22")
AUDIT = [{"service": "secret.example.com"}]


@pytest.fixture(autouse=True)
def _wiki_policy(tmp_path):
    write(tmp_path / "wiki.json", {**allow_policy(SSH, grant(MIA)), "auditConfigs": AUDIT})


def answer(call, *arguments):
    """The text of the refusal, or "OK"."""
    try:
        call(*arguments)
    except Refused as refusal:
        return str(refusal)
    return "OK"


def test_only_a_good_token_is_heard(serve_api, tmp_path):
    server = serve_api(managed(tmp_path))
    faults = [{"exp": 1}, {"aud": "other"}, {"key": Key()}, {"iss": "https://other.example.com"}]
    for client in [server.client(None), *(server.client("root", **fault) for fault in faults)]:
        with refused("UNAUTHENTICATED"):
            client.get(WIKI)
        with refused("UNAUTHENTICATED"):
            client.rpc("Grants/ListGrants")


def test_the_permission_follows_the_kind_of_resource(serve_api, tmp_path):
    kinds = {
        "plain": "web",
        "iap_web": "web",
        "iap_web/t": "webTypes",
        "iap_web/t/services/s": "webServices",
        "iap_web/t/services/s/versions/v": "webServiceVersions",
        "iap_tunnel": "tunnel",
        "iap_tunnel/zones/z": "tunnelZones",
        "iap_tunnel/zones/z/instances/i": "tunnelInstances",
        "iap_tunnel/locations/l": "tunnelLocations",
        "iap_tunnel/locations/l/destGroups/g": "tunnelDestGroups",
    }
    distinct = sorted(set(kinds.values()))
    resources = [
        {"name": f"{PROJECT}/{name}", "aliases": [f"a/{number}"]}
        for number, name in enumerate(kinds)
    ]
    policy = managed(
        tmp_path,
        *resources,
        admins=[grant(f"user:{kind}@example.com", role=f"roles/{kind}") for kind in distinct],
        roles=[role(kind, f"iap.{kind}.getIamPolicy") for kind in distinct],
    )
    server = serve_api(policy)
    for resource, kind in zip(resources, kinds.values(), strict=True):
        for name in (resource["name"], *resource["aliases"]):
            readers = [
                who for who in ["root", *distinct] if answer(server.client(who).get, name) == "OK"
            ]
            assert readers == ["root", kind]


def test_a_stranger_cannot_tell_what_exists(serve_api, tmp_path):
    other = {"name": f"{PROJECT}/other", "audiences": ["other"]}
    server = serve_api(managed(tmp_path, other))
    mia, root = server.client("mia"), server.client("root")
    names = [WIKI, PROJECT, other["name"], f"{PROJECT}/missing", "projects/missing"]
    for call, extra in [(mia.get, ()), (mia.set, ({"etag": "AAAA"},))]:
        [words] = {answer(call, name, *extra).replace(name, "NAME") for name in names}
        assert words.startswith("PERMISSION_DENIED")
    with refused("NOT_FOUND"):
        root.get(f"{PROJECT}/missing")
    with refused("PERMISSION_DENIED"):
        root.get("projects/missing")


def test_a_limited_admin_changes_only_the_listed_roles(serve_api, tmp_path):
    lead = serve_api(managed(tmp_path)).client("lead")

    def reconditioned(**change):
        return {**SSH, "condition": {**SSH["condition"], **change}}

    for tunnel in [
        [],
        [{**SSH, "members": [MIA]}],
        [{**SSH, "members": [MIA, BO, "user:lead@example.com"]}],
        [grant(MIA, BO, role=TUNNEL)],
        [SSH, grant(MIA, role=TUNNEL)],
        [SSH, grant("user:lead@example.com", role=ADMIN)],
        [reconditioned(expression="true")],
        [reconditioned(title="Other")],
        [reconditioned(description="Other")],
        [reconditioned(location="Other")],
    ]:
        for etag in ({}, {"etag": lead.get(WIKI)["etag"]}):
            with refused("PERMISSION_DENIED: .*it modifies roles/iap"):
                lead.set(WIKI, {**allow_policy(*tunnel, grant(MIA)), **etag})
    with refused("PERMISSION_DENIED: .*auditConfigs"):
        lead.set(WIKI, allow_policy(), "auditConfigs")

    split = [{**SSH, "members": [BO]}, grant(BO, when="true"), {**SSH, "members": [MIA, MIA]}]
    request = {**allow_policy(*split), "auditConfigs": AUDIT}
    assert lead.set(WIKI, request, "bindings,auditConfigs")["bindings"] == split
    assert lead.set(WIKI, allow_policy(SSH))["auditConfigs"] == AUDIT


def test_a_limited_admin_with_a_stale_etag_is_told_to_retry(serve_api, tmp_path):
    server = serve_api(managed(tmp_path))
    stale = server.client("lead").get(WIKI)
    server.client("root").add(WIKI, grant(MIA, role=ADMIN))
    with refused("ABORTED"):
        server.client("lead").set(WIKI, stale)


def test_a_write_is_judged_by_the_policy_that_it_replaces(serve_api, tmp_path):
    server = serve_api(managed(tmp_path))
    with refused("PERMISSION_DENIED"):
        server.client("mia").set(WIKI, allow_policy(grant(MIA, role=ADMIN)))
    server.client("root").add(WIKI, grant(MIA, role=ADMIN))
    # Whether or not the server has reloaded yet.
    write(tmp_path / "wiki.json", {})
    with refused("PERMISSION_DENIED"):
        server.client("mia").set(WIKI, allow_policy(grant(MIA, role=ADMIN)))


def test_who_may_only_write_reads_nothing(serve_api, tmp_path):
    admins = [
        grant("user:writer@example.com", role="roles/writing"),
        grant(BO, role="roles/writing", when=f"{MODIFIED}.hasOnly(['{WEB}'])"),
    ]
    roles = [role("writing", "iap.webServices.setIamPolicy")]
    server = serve_api(managed(tmp_path, admins=admins, roles=roles))
    writer = server.client("writer")
    with refused("PERMISSION_DENIED"):
        writer.get(WIKI)
    assert answer(server.client("bo").set, WIKI, allow_policy()).endswith("make this change")
    assert writer.set(WIKI, allow_policy(), "etag").keys() == {"version", "etag"}
    assert "auditConfigs" not in writer.set(WIKI, allow_policy(grant(BO)))


@pytest.mark.parametrize(
    ("condition", "holds"),
    [
        ("request.time < timestamp('2020-01-01T00:00:00Z')", False),
        ("resource.type == 'iap.googleapis.com/WebService'", True),
        (f"resource.name == '{WIKI}' && resource.service == 'iap.googleapis.com'", True),
        ("request.auth.claims.sub == 'mia'", True),
        ("inIpRange(origin.ip, '127.0.0.1')", True),
        ("inIpRange(origin.ip, '10.0.0.0/8')", False),
        ("request.path != '/admin'", False),
    ],
)
def test_an_admins_condition_applies(serve_api, tmp_path, condition, holds):
    server = serve_api(managed(tmp_path, admins=[grant(MIA, role=ADMIN, when=condition)]))
    with contextlib.nullcontext() if holds else refused("PERMISSION_DENIED"):
        server.client("mia").add(WIKI, grant(BO))


def test_only_a_trusted_proxy_may_say_where_a_call_is_from(serve_api, tmp_path):
    admins = [grant(MIA, role=ADMIN, when="inIpRange(origin.ip, '10.0.0.0/8')")]
    policy = managed(tmp_path, admins=admins, identity={"trustedProxies": ["127.0.0.2"]})
    mia, forwarded = serve_api(policy).client("mia"), {"x-forwarded-for": "10.0.0.1"}
    assert mia.rest(f"/v1/{WIKI}:getIamPolicy", headers=forwarded).status == 403
    assert mia.rest(f"/v1/{WIKI}:getIamPolicy", headers=forwarded, source="127.0.0.2").status == 200


def test_deny_rules_tags_boundaries_and_audiences_apply(serve_api, tmp_path):
    frozen = deny(
        "principalSet://goog/public:all",
        "iap.googleapis.com/*.setIamPolicy",
        "resource.matchTag('1/state', 'frozen')",
    )
    organization = "//cloudresourcemanager.googleapis.com/organizations/1"
    boundary = "organizations/1/locations/global/principalAccessBoundaryPolicies/home"
    rules = [{"resources": [organization], "effect": "ALLOW"}]
    policy = managed(
        tmp_path,
        {"name": f"{PROJECT}/cold", "tags": {"1/state": "frozen"}, "denyPolicies": [frozen]},
        {"name": f"{PROJECT}/other", "audiences": ["other"]},
        {"name": "organizations/1", "domains": ["partner.example"]},
        admins=[grant("user:pat@partner.example", role=ADMIN)],
        identity={"issuers": [issuer(audiences=[AUDIENCE, "other"])]},
        boundaryPolicies=[{"name": boundary, "details": {"rules": rules}}],
        boundaryBindings=[{"target": {"principalSet": organization}, "policy": boundary}],
    )
    server = serve_api(policy)
    root = server.client("root")
    assert root.get(f"{PROJECT}/cold")["version"] == 1
    with refused("PERMISSION_DENIED"):
        root.set(f"{PROJECT}/cold", {})
    with refused("PERMISSION_DENIED"):
        root.get(f"{PROJECT}/other")
    assert server.client("root", aud="other").get(f"{PROJECT}/other")["version"] == 1
    with refused("PERMISSION_DENIED"):
        server.client("pat@partner.example").get(WIKI)
