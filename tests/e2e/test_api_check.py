"""iamgate.v1.Decisions/Check."""

import pytest

from harness.api import PROJECT, WIKI, ApiServer, managed, refused, role
from harness.policy import allow_policy, grant, write

URL = "https://wiki.example.com"
MIA = "user:mia@example.com"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("policy")
    wiki = allow_policy(
        grant("allUsers", when="request.path == '/public'"),
        grant("group:eng@example.com", when="request.path == '/eng'"),
        grant(MIA, when="request.path == '/near' && inIpRange(origin.ip, '127.0.0.0/8')"),
        grant(MIA, when="request.path == '/level' && request.auth.claims.level + 1 == 3"),
        grant("user:app@example.com", role="roles/checker"),
    )
    write(folder / "wiki.json", wiki)
    everyone = allow_policy(grant("allAuthenticatedUsers"))
    other = {"name": f"{PROJECT}/hr", "hosts": ["hr"], "audiences": ["hr"], "allowPolicy": everyone}
    admins = [grant("user:platform@example.com", role="roles/checker")]
    managed(folder, other, admins=admins, roles=[role("checker", "iamgate.decisions.check")])
    with ApiServer(folder) as running:
        yield running


def check(client, **request):
    """Asks over both protocols, which must agree."""
    answer = client.rpc("Decisions/Check", **request)
    assert client.rest("/v1/check", request).json() == {"allowed": False, **answer}
    assert answer["version"] == client.server.status()["version"]
    return answer["status"], answer.get("reason")


def test_a_caller_is_judged_by_its_own_token_and_address(server):
    mia = server.client("mia", groups=["eng@example.com"], level=2)
    for path in ("/eng", "/near", "/level"):
        assert check(mia, url=URL + path) == (200, "granted")
    assert check(mia, url=f"{URL}/eng", principal="user:MIA@example.com") == (200, "granted")
    assert check(mia, url=f"{URL}/%zz") == (400, "malformed_request")
    permission = "iap.webServices.getIamPolicy"
    assert check(server.client("root"), resource=WIKI, permission=permission) == (200, "granted")


def test_a_denial_does_not_say_what_exists(server):
    for url in (f"{URL}/eng", "https://hr/", "https://missing/"):
        assert check(server.client("mia"), url=url) == (403, None)


@pytest.mark.parametrize(
    "fact",
    [
        {"groups": ["eng@example.com"]},
        {"claims": {"level": 2}},
        {"attributes": {"team": "eng"}},
        {"accessLevels": ["accessPolicies/1/accessLevels/office"]},
        {"device": {"isCorpOwned": True}},
        {"sourceIp": "10.0.0.1"},
        {"regionCode": "DE"},
        {"time": "2030-01-01T00:00:00Z"},
    ],
)
def test_a_caller_cannot_describe_itself(server, fact):
    for principal in ({}, {"principal": "principal://goog/subject/App@example.com"}):
        with refused("INVALID_ARGUMENT: .*cannot state"):
            check(server.client("app"), url=URL, **principal, **fact)


def test_asking_about_someone_else_needs_the_permission(server):
    app = server.client("app")
    assert check(app, principal=MIA, url=f"{URL}/eng") == (403, "no_binding")
    assert check(app, principal=MIA, url=f"{URL}/eng", groups=["eng@example.com"])[0] == 200
    assert check(app, principal=MIA, url=f"{URL}/level", claims={"level": 2})[0] == 200
    assert check(app, principal=MIA, url=f"{URL}/near")[0] == 403
    assert check(app, principal="anonymous", url=f"{URL}/public")[0] == 200
    assert check(app, principal="anonymous", url=URL)[0] == 401
    for who, url in [("root", URL), ("app", "https://hr/"), ("app", "https://missing/")]:
        with refused("PERMISSION_DENIED"):
            check(server.client(who), principal=MIA, url=url)
    unknown = check(server.client("platform"), principal=MIA, url="https://missing/")
    assert unknown == (403, "unknown_resource")
    with refused('INVALID_ARGUMENT: "principal"'):
        check(app, principal="mia", url=URL)
