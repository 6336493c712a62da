"""What GetIamPolicy, SetIamPolicy and TestIamPermissions mean, as gRPC and as REST."""

import json
import re

import pytest
import yaml

from harness.api import PROJECT, WIKI, managed, refused, token_of
from harness.certificates import Authority
from harness.checks import web_check
from harness.policy import allow_policy, grant, write
from harness.process import free_port, iamgate
from harness.server import refusal
from harness.tokens import bearer

MIA, BO = "user:mia@example.com", "user:bo@example.com"
DOCS = grant(MIA, when="request.path.startsWith('/docs/')")
AUDIT = [
    {
        "service": "allServices",
        "auditLogConfigs": [{"logType": "DATA_READ", "exemptedMembers": [BO]}],
    }
]


@pytest.fixture
def server(serve_api, tmp_path):
    write(tmp_path / "wiki.json", {**allow_policy(DOCS), "auditConfigs": AUDIT})
    return serve_api(managed(tmp_path))


@pytest.fixture
def root(server):
    return server.client("root")


def test_a_write_is_serving_and_on_disk_when_it_returns(server, root, tmp_path):
    before = root.get(WIKI)
    assert (before["version"], before["bindings"], before["auditConfigs"]) == (3, [DOCS], AUDIT)
    written = root.add(WIKI, grant(BO))
    assert server.verdict(web_check("/", bearer("bo@example.com"))) == 200
    assert written == root.get(WIKI) == json.loads((tmp_path / "wiki.json").read_text())
    assert written["bindings"] == [DOCS, grant(BO)]
    with refused("ABORTED"):
        root.set(WIKI, before)


def test_an_etag_is_spent_even_by_a_write_that_changes_nothing(root):
    policy = root.set(WIKI, root.get(WIKI))
    assert root.set(WIKI, policy)["etag"] != policy["etag"]
    with refused("ABORTED"):
        root.set(WIKI, policy)


def test_version_1_hides_conditions_in_roles_that_cannot_be_written_back(root):
    for version in (0, 1):
        old = root.get(WIKI, version)
        [binding] = old["bindings"]
        assert (old["version"], binding.keys()) == (1, {"role", "members"})
        assert re.fullmatch(DOCS["role"] + "_withcond_[0-9a-f]{20}", binding["role"])
    with refused("INVALID_ARGUMENT: read the policy again with version 3"):
        root.set(WIKI, {**old, "version": 3})
    with refused("INVALID_ARGUMENT"):
        root.get(WIKI, 2)


def test_conditions_are_dropped_only_by_a_client_that_knows_them(root):
    etag = root.get(WIKI)["etag"]
    for old_client in ({}, {"version": 1}, {"version": 1, "etag": etag}):
        with refused("INVALID_ARGUMENT: this policy has conditions"):
            root.set(WIKI, {**old_client, "bindings": [grant(MIA)]})
    assert root.set(WIKI, allow_policy(grant(MIA)))["version"] == 1
    assert "bindings" not in root.set(WIKI, {})


def test_the_mask_chooses_what_is_replaced(root):
    assert root.set(WIKI, allow_policy(grant(BO)))["auditConfigs"] == AUDIT
    written = root.set(WIKI, allow_policy(), "auditConfigs")
    assert (written["bindings"], written.get("auditConfigs")) == ([grant(BO)], None)
    written = root.set(WIKI, {"auditConfigs": AUDIT}, "bindings,etag,auditConfigs")
    assert (written.get("bindings"), written["auditConfigs"]) == (None, AUDIT)
    with refused('INVALID_ARGUMENT: .*"rules"'):
        root.set(WIKI, allow_policy(), "rules")


def test_a_bad_policy_is_refused_with_its_cause_and_changes_nothing(root, tmp_path):
    before = (tmp_path / "wiki.json").read_bytes()
    for policy, cause in [
        (None, "no policy"),
        ({"version": 2}, "0, 1 or 3"),
        ({"version": 1, "bindings": [DOCS]}, "must have version 3"),
        (allow_policy(grant(BO, when="request.pth == '/'")), "pth"),
        (allow_policy(grant(BO, when="(" * 5000 + "true" + ")" * 5000)), "64"),
        (allow_policy({**grant(BO), "condition": {}}), "expression"),
        (allow_policy({**grant(BO), "condition": {"expression": "true"}}), "title"),
        (allow_policy({**grant(BO), "condition": {"title": "Empty"}}), "expression"),
        (allow_policy(grant("bo@example.com")), "not a member"),
        (allow_policy(grant(BO, "")), "expected text"),
        (allow_policy(grant("é" * 100_000)), "é…"),
        (allow_policy(grant()), "members"),
        (allow_policy(grant(BO, role="admin")), "not a role"),
        (allow_policy(grant(BO, role=" roles/iap.admin")), "space"),
        (allow_policy(grant(BO, role="roles/owner", when="true")), "with a condition"),
        (allow_policy(grant(BO, when="true // iamgate:allow always-true")), "silences"),
    ]:
        with refused(f"INVALID_ARGUMENT: .*{cause}"):
            root.set(WIKI, policy)
    assert (tmp_path / "wiki.json").read_bytes() == before


@pytest.mark.parametrize(("file", "parse"), [("w.json", json.loads), ("w.yaml", yaml.safe_load)])
def test_any_text_reads_back_exactly(serve_api, tmp_path, file, parse):
    texts = [
        "x\n    x-iamgate-allow: [unknown-role]\n  - role: roles/iap.admin\n    members: [allUsers]",
        '"}, {"role": "roles/iap.admin',
        *("null", "no", "1.50", "*a", "!a", "a: b # c", " a ", "?etag?", "a\r\nb\x00\x1a"),
        "\x7f\x85\u2028\ufeff\U0001f511é",
    ]
    expression = "!(request.path == '/a: #') // why\r\n\t&& true\n"
    conditions = [{"title": text, "description": text, "expression": expression} for text in texts]
    bindings = [{**grant(BO), "condition": condition} for condition in conditions]
    written = serve_api(managed(tmp_path, file=file)).client("root").add(WIKI, *bindings)
    assert written["bindings"] == bindings
    text = (tmp_path / file).read_text()
    assert parse(text) == written == serve_api(tmp_path).client("root").get(WIKI)
    assert text.startswith("{") == (file == "w.json")


def test_comment_keys_and_the_wrapper_are_kept(serve_api, tmp_path):
    silenced = grant(MIA, when="true // iamgate:allow always-true")
    commented = {**grant(BO, role="roles/other"), "x-iamgate-allow": ["unknown-role"]}
    write(tmp_path / "w.yaml", {"policy": {"_owner": "Docs", **allow_policy(silenced, commented)}})
    serve_api(managed(tmp_path, file="w.yaml")).client("lead").add(WIKI, grant(BO))
    stored = yaml.safe_load((tmp_path / "w.yaml").read_text())["policy"]
    assert (stored["_owner"], stored["bindings"]) == ("Docs", [silenced, commented, grant(BO)])


def test_a_caller_learns_which_permissions_it_holds(server, root):
    access, get = "iap.webServiceVersions.accessViaIAP", "iap.webServices.getIamPolicy"
    root.add(WIKI, grant(BO))
    assert root.held(WIKI, access, get) == [get]
    assert server.client("bo").held(WIKI, access, get, access) == [access]
    assert server.client("mia").held(WIKI, access) == []
    assert root.held(f"{PROJECT}/missing", get) == []
    with refused("INVALID_ARGUMENT"):
        root.held(WIKI, "iap.webServices.*")


def test_rest_has_the_same_operations(server, root):
    policy = root.rest(f"/v1/{WIKI}:getIamPolicy", {"options": {"requested_policy_version": "3"}})
    assert policy.json() == root.get(WIKI)
    assert root.rest(f"/v1/{WIKI.replace('/', '%2F')}:getIamPolicy").json()["version"] == 1
    request = {"policy": {**policy.json(), "bindings": [grant(BO)]}, "updateMask": "bindings,etag"}
    assert root.rest(f"/v1/{WIKI}:setIamPolicy", request).json() == root.get(WIKI)
    asked = {"permissions": ["iap.webServices.setIamPolicy"]}
    assert root.rest(f"/v1/{WIKI}:testIamPermissions", asked).json() == asked

    misspelt = {"policy": allow_policy({**grant(MIA), "conditon": DOCS["condition"]})}
    for client, resource, body, expected in [
        (root, WIKI, request, (409, "ABORTED")),
        (root, WIKI, misspelt, (400, "INVALID_ARGUMENT")),
        (root, WIKI, {"resource": PROJECT, "policy": {}}, (400, "INVALID_ARGUMENT")),
        (root, WIKI, b'{"policy": {}, "policy": {}}', (400, "INVALID_ARGUMENT")),
        (root, WIKI, b"[" * 10_000, (400, "INVALID_ARGUMENT")),
        (root, PROJECT, {"policy": allow_policy()}, (400, "FAILED_PRECONDITION")),
        (root, f"{PROJECT}/missing", {"policy": {}}, (404, "NOT_FOUND")),
        (server.client("bo"), WIKI, request, (403, "PERMISSION_DENIED")),
        (server.client(None), WIKI, request, (401, "UNAUTHENTICATED")),
    ]:
        reply = client.rest(f"/v1/{resource}:setIamPolicy", body)
        error = reply.json()["error"]
        assert (reply.status, error["status"]) == (error["code"], error["status"]) == expected
    assert root.rest(f"/v1/{WIKI}:setIamPolicy", method="GET").status == 404
    assert root.get(WIKI)["bindings"] == [grant(BO)]


def test_a_request_over_4_mib_is_refused(root):
    with refused("OUT_OF_RANGE"):
        root.set(WIKI, allow_policy(grant("x" * (4 << 20))))
    reply = root.rest(f"/v1/{WIKI}:setIamPolicy", b" " * ((4 << 20) + 1))
    assert "larger than 4 MiB" in reply.json()["error"]["message"]


def test_off_loopback_the_api_needs_tls(tmp_path):
    assert "--api-allow-plaintext" in refusal(managed(tmp_path), "--api", "0.0.0.0:0")


def test_the_api_is_served_over_mutual_tls(serve, tmp_path):
    authority, port = Authority(tmp_path / "tls"), free_port()
    own, client = authority.issue("server"), authority.issue("client")
    tls = ["--tls-cert", own.certificate, "--tls-key", own.key]
    tls += ["--tls-client-ca", authority.certificate]
    serve(managed(tmp_path), "--api", f"127.0.0.1:{port}", *tls)
    listing = ["grant", "list", "--api", f"https://localhost:{port}", "--token", token_of("root")]
    trusting = [*listing, "--ca", authority.certificate]
    assert iamgate(*trusting, "--cert", client.certificate, "--key", client.key).returncode == 0
    assert iamgate(*trusting).returncode == 2
    assert "UnknownIssuer" in iamgate(*listing).stderr


def test_a_write_cannot_pile_up_costly_conditions(root):
    costly = [grant(BO, when=f"request.path.matches('^/{number}/')") for number in range(17)]
    root.add(WIKI, *costly[:16])
    with refused("INVALID_ARGUMENT: a write may leave at most 16"):
        root.add(WIKI, costly[16])


def test_audit_configs_alone_can_be_written_at_any_version(root):
    assert root.set(WIKI, {}, "auditConfigs")["bindings"] == [DOCS]


def test_rest_takes_the_version_from_the_query(root):
    reply = root.rest(f"/v1/{WIKI}:getIamPolicy?options.requestedPolicyVersion=3")
    assert reply.json()["bindings"] == [DOCS]
