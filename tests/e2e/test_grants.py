"""Requesting, approving and ending just-in-time grants."""

import pytest

from harness.api import PROJECT, WIKI, audited, deny, refused, token_of
from harness.checks import web_check
from harness.grants import PROD, entitled, entitlement, reaches, tunnel_role
from harness.policy import TUNNEL, WEB, issuer
from harness.process import free_port, iamgate, until
from harness.tokens import bearer

POOL = "iam.googleapis.com/locations/global/workforcePools/staff"


def states(client):
    return [grant["state"] for grant in client.grant("list", "--all").get("grants", [])]


def test_a_grant_opens_on_approval_and_closes_on_revocation(serve_api, tmp_path):
    log = tmp_path / "audit.jsonl"
    server = serve_api(entitled(tmp_path, entitlement()), "--audit-log", log)
    mia, ann = server.client("mia"), server.client("ann")
    asked = mia.grant("request", "ssh", "--duration", "30m", "--justification", "Disk full")
    assert (asked["state"], asked["duration"], asked["roles"]) == ("PENDING", "1800s", [TUNNEL])
    assert not reaches(server)
    assert ann.grant("list") == {"grants": [asked]}

    approved = ann.grant("approve", asked["id"], "--reason", "On call")
    assert (approved["state"], approved["approver"]) == ("ACTIVE", "user:ann@example.com")
    assert reaches(server)
    assert not reaches(server, "bo")
    assert not reaches(server, destination="prod:5432")
    assert "bindings" not in server.client("root").get(PROD)
    request = ["--principal", "user:mia@example.com", "--destination", "prod:22"]
    explained = iamgate("check", "--policy", tmp_path, *request, "--explain").stdout
    assert f"Grant {asked['id']} of ssh, approved by user:ann@example.com" in explained
    assert "true    destination.port == 22 " in explained

    assert mia.grant("revoke", asked["id"])["state"] == "REVOKED"
    assert not reaches(server)
    assert mia.grant("list") == {}
    assert [(entry["method"], entry["grant"]["state"]) for entry in audited(log)] == [
        ("RequestGrant", "PENDING"),
        ("ApproveGrant", "ACTIVE"),
        ("RevokeGrant", "REVOKED"),
    ]


def test_grpc_has_the_same_operations(serve_api, tmp_path):
    server = serve_api(entitled(tmp_path, entitlement()))
    mia, ann = server.client("mia"), server.client("ann")
    [offer] = mia.rpc("Grants/ListEntitlements")["entitlements"]
    assert (offer["roles"], offer["maxDuration"]) == ([tunnel_role()], "3600s")
    assert server.client("cy").rpc("Grants/ListEntitlements") == {}
    for steps in (["Deny"], ["Approve", "Revoke"]):
        asked = mia.rpc("Grants/RequestGrant", entitlement="ssh", duration="60s")
        for step in steps:
            ann.rpc(f"Grants/{step}Grant", id=asked["id"])
        with refused("FAILED_PRECONDITION: .*already (DENIED|REVOKED)"):
            ann.rpc("Grants/ApproveGrant", id=asked["id"])
    assert mia.rpc("Grants/ListGrants", includeFinished=True) == mia.grant("list", "--all")
    assert states(mia) == ["DENIED", "REVOKED"]


def test_a_grant_ends_by_itself_with_nothing_written(serve_api, tmp_path):
    server = serve_api(entitled(tmp_path, entitlement(approvers=None)))
    mia = server.client("mia")
    assert mia.grant("request", "ssh", "--duration", "1s")["state"] == "ACTIVE"
    version = server.status()["version"]
    until(lambda: not reaches(server))
    assert (states(mia), server.status()["version"]) == (["ENDED"], version)


def test_grants_outlast_the_writer_and_reach_a_replica(serve, serve_api, tmp_path):
    writer, replica = serve_api(entitled(tmp_path, entitlement(approvers=None))), serve(tmp_path)
    active = writer.client("mia").grant("request", "ssh")
    writer.close()
    until(lambda: reaches(replica))
    restarted = serve_api(tmp_path)
    assert reaches(restarted)
    restarted.client("mia").grant("revoke", active["id"])
    until(lambda: not reaches(replica))


def test_a_request_must_keep_to_the_entitlement(serve_api, tmp_path):
    server = serve_api(entitled(tmp_path, entitlement(requireJustification=True)))
    mia, why = server.client("mia"), ["--justification", "Disk full"]
    for client, arguments, refusal in [
        (server.client("cy"), ["ssh", *why], "PERMISSION_DENIED"),
        (server.client("root"), ["ssh", *why], "PERMISSION_DENIED"),
        (mia, ["missing", *why], "PERMISSION_DENIED"),
        (mia, ["ssh", "--justification", " "], "INVALID_ARGUMENT: ssh needs a justification"),
        (mia, ["ssh", "--justification", "x" * 1001], "INVALID_ARGUMENT"),
        (mia, ["ssh", "--duration", "1h1s", *why], "INVALID_ARGUMENT: .*3600s"),
    ]:
        with refused(refusal):
            client.grant("request", *arguments)
    for duration in ("0s", "-5s", "1.5s", "4294967297s"):
        with refused("INVALID_ARGUMENT: the duration"):
            mia.rpc("Grants/RequestGrant", entitlement="ssh", justification="x", duration=duration)
    first = mia.grant("request", "ssh", *why)
    with refused(f"ALREADY_EXISTS: .*{first['id']}"):
        mia.grant("request", "ssh", *why)
    assert server.client("cy", groups=["eng@example.com"]).grant("request", "ssh", *why)["id"]


def test_nobody_approves_their_own_request(serve_api, tmp_path):
    other = "https://other.example.com"
    approvers = ["allAuthenticatedUsers", f"principalSet://{POOL}/*"]
    identity = {"issuers": [issuer(), issuer(issuer=other, pool=POOL)]}
    server = serve_api(entitled(tmp_path, entitlement(approvers=approvers), identity=identity))
    asked = server.client("mia").grant("request", "ssh")
    for same_person in [
        server.client("mia"),
        server.client("MIA@Example.COM"),
        server.client("mia+lead@example.com"),
        server.client("renamed", sub="mia"),
        server.client("mia", iss=other, sub="17"),
    ]:
        with refused("PERMISSION_DENIED: nobody approves their own request"):
            same_person.grant("approve", asked["id"])
    assert server.client("bo", iss=other).grant("approve", asked["id"])["state"] == "ACTIVE"


def test_a_pod_is_one_requester_under_both_its_subjects(serve_api, tmp_path):
    pool = "iam.googleapis.com/projects/7/locations/global/workloadIdentityPools/shop.svc.id.goog"
    pods = [f"principalSet://{pool}/namespace/hr"]
    identity = {"issuers": [issuer(pool=pool)]}
    offer = entitlement(eligible=pods, approvers=pods)
    server = serve_api(entitled(tmp_path, offer, identity=identity))
    asked = server.client("a", sub="ns/hr/sa/job").grant("request", "ssh")
    with refused("PERMISSION_DENIED: nobody approves their own request"):
        server.client("b", sub="system:serviceaccount:hr:job").grant("approve", asked["id"])
    other = server.client("c", sub="system:serviceaccount:hr:lead")
    assert other.grant("approve", asked["id"])["state"] == "ACTIVE"


def test_who_sees_decides_and_revokes(serve_api, tmp_path):
    server = serve_api(entitled(tmp_path, entitlement()))
    asked = server.client("mia").grant("request", "ssh")["id"]
    people = ["mia", "bo", "ann", "lead", "root"]
    assert [who for who in people if states(server.client(who))] == ["mia", "ann", "lead", "root"]
    forbidden = [("bo", "approve"), ("root", "approve"), ("bo", "deny"), ("bo", "revoke")]
    # `lead` may only change the web role.
    for who, verb in [*forbidden, ("lead", "revoke")]:
        with refused("PERMISSION_DENIED: .*or it does not exist"):
            server.client(who).grant(verb, asked)
    server.client("ann").grant("approve", asked)
    for verb in ("approve", "deny"):
        with refused("FAILED_PRECONDITION: .*already ACTIVE"):
            server.client("ann").grant(verb, asked)
    assert server.client("root").grant("revoke", asked)["closedBy"] == "user:root@example.com"


@pytest.mark.parametrize(("who", "verb"), [("bo", "request"), ("ann", "approve")])
def test_a_deny_rule_beats_an_entitlements_lists(serve_api, tmp_path, who, verb):
    denied = deny(f"principal://goog/subject/{who}@example.com", f"iamgate.grants.{verb}")
    server = serve_api(entitled(tmp_path, entitlement(), denied=denied))
    asked = server.client("mia").grant("request", "ssh")
    with refused("PERMISSION_DENIED"):
        server.client(who).grant(verb, "ssh" if verb == "request" else asked["id"])


@pytest.mark.parametrize(
    "changed",
    [
        [],
        [entitlement(approvers=None, resource=PROJECT)],
        [entitlement(approvers=None, roles=[tunnel_role("true")])],
        [entitlement(approvers=None, maxDuration="1s")],
    ],
    ids=["removed", "re-pointed", "re-conditioned", "shortened"],
)
def test_a_grant_that_its_entitlement_ended_stays_ended(serve_api, tmp_path, changed):
    original = entitlement(approvers=None)
    server = serve_api(entitled(tmp_path, original))
    server.client("mia").grant("request", "ssh")
    entitled(tmp_path, *changed)
    until(lambda: not reaches(server))
    entitled(tmp_path, original, entitlement(name="marker"))
    until(lambda: "marker" in server.client("mia").command("entitlements").stdout)
    assert not reaches(server)
    assert not reaches(serve_api(tmp_path))
    assert states(server.client("mia")) in (["REVOKED"], ["ENDED"])


def test_a_grant_gains_nothing_that_its_entitlement_gains(serve_api, tmp_path):
    server = serve_api(entitled(tmp_path, entitlement(resource=PROJECT)))
    asked = server.client("mia").grant("request", "ssh")
    with server.reloading():
        roles = [tunnel_role(), {"role": TUNNEL}, {"role": WEB}]
        entitled(tmp_path, entitlement(resource=PROJECT, roles=roles, maxDuration="8h"))
    assert server.client("ann").grant("approve", asked["id"])["duration"] == "3600s"
    assert reaches(server)
    assert not reaches(server, destination="prod:5432")
    assert server.verdict(web_check("/", bearer())) == 403


def test_a_grant_outlasts_a_write_to_its_resources_policy(serve_api, tmp_path):
    web = entitlement(resource=WIKI, roles=[{"role": WEB}], approvers=None)
    server = serve_api(entitled(tmp_path, web))
    server.client("mia").grant("request", "ssh")
    assert "bindings" not in server.client("root").set(WIKI, {})
    assert server.verdict(web_check("/", bearer())) == 200


def test_the_command_prints_text_as_text(serve_api, tmp_path):
    server = serve_api(entitled(tmp_path, entitlement(maxDuration="90m")))
    mia = server.client("mia")
    offer = mia.command("entitlements").stdout
    assert offer.startswith("ssh  up to 1h30m, needs approval, you may request\n")
    mia.command("request", "ssh", "--justification", "a\x1b[2J\n  approved by: ann")
    listed = server.client("ann").command("list").stdout
    assert listed.splitlines()[-1] == "  justification: a\ufffd[2J   approved by: ann"
    done = mia.command("approve", listed.split()[0])
    assert (done.returncode, done.stdout) == (1, "")
    assert "PERMISSION_DENIED" in done.stderr


def test_the_command_reaches_a_unix_socket_and_says_what_is_missing(serve, tmp_path_factory):
    folder = tmp_path_factory.mktemp("p")
    address = f"unix:{folder}/api.sock"
    serve(entitled(folder, entitlement()), "--api", address)
    (folder / "token").write_text(token_of("mia") + "\n")
    token = ["--token-file", folder / "token"]
    assert "PENDING" in iamgate("grant", "request", "ssh", "--api", address, *token).stdout
    for flags, cause in [
        (token, "--api"),
        (["--api", address], "IAMGATE_TOKEN"),
        (["--api", f"127.0.0.1:{free_port()}", *token], "refused"),
    ]:
        done = iamgate("grant", "list", *flags)
        assert done.returncode == 2
        assert cause in done.stderr


def test_a_request_is_approved_only_while_its_requester_is_eligible(serve_api, tmp_path):
    server = serve_api(
        entitled(tmp_path, entitlement(eligible=["group:eng@example.com", "group:a"]))
    )
    listed = server.client("mia").grant("request", "ssh")
    claimed = server.client("cy", groups=["a"]).grant("request", "ssh")
    entitled(tmp_path, entitlement(eligible=["group:a"]))
    with refused("FAILED_PRECONDITION: user:mia@example.com is no longer eligible"):
        server.client("ann").grant("approve", listed["id"])
    assert server.client("ann").grant("approve", claimed["id"])["state"] == "ACTIVE"
