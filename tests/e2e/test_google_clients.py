"""Google's IAP and Resource Manager libraries, and the route that gcloud asks first."""

import pytest
from google.api_core import exceptions
from google.auth.credentials import AnonymousCredentials
from google.auth.exceptions import InvalidOperation
from google.cloud import iap_v1, resourcemanager_v3
from google.iam.v1 import iam_policy_pb2 as iam

from harness.api import PROJECT, WIKI
from harness.checks import web_check
from harness.policy import ADMIN, WEB, allow_policy, grant, write, write_policy
from harness.process import PATIENCE
from harness.tokens import bearer

ORGANIZATION, FOLDER = "organizations/1", "folders/2"
IAP = iap_v1.IdentityAwareProxyAdminServiceClient
LIBRARIES = {
    WIKI: IAP,
    PROJECT: resourcemanager_v3.ProjectsClient,
    FOLDER: resourcemanager_v3.FoldersClient,
    ORGANIZATION: resourcemanager_v3.OrganizationsClient,
}


@pytest.fixture
def server(serve_api, tmp_path):
    write(tmp_path / "organization.json", allow_policy(grant("user:root@example.com", role=ADMIN)))
    for name in ("folder", "project", "wiki"):
        write(tmp_path / f"{name}.json", {})
    resources = [
        {"name": ORGANIZATION, "allowPolicy": "organization.json"},
        {"name": FOLDER, "parent": ORGANIZATION, "allowPolicy": "folder.json"},
        {
            "name": PROJECT,
            "parent": FOLDER,
            "aliases": ["projects/123"],
            "allowPolicy": "project.json",
        },
        {"name": WIKI, "hosts": ["wiki.example.com"], "allowPolicy": "wiki.json"},
        {"name": "projects/unnumbered"},
    ]
    return serve_api(write_policy(tmp_path, *resources))


@pytest.fixture(params=["grpc", "rest"])
def connect(request, server, monkeypatch):
    """`connect(library)` gives its client, on one of the two transports."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    settings = {
        "grpc": {"channel": server.api_channel},
        "rest": {"url_scheme": "http", "credentials": AnonymousCredentials()},
    }[request.param]
    return lambda library: library(
        transport=library.get_transport_class(request.param)(host=server.api_address, **settings)
    )


def as_caller(server, who):
    return {"metadata": tuple(server.client(who).headers.items()), "timeout": PATIENCE}


@pytest.mark.parametrize("resource", LIBRARIES)
def test_a_library_adds_a_binding_that_changes_a_verdict(server, connect, resource):
    client, root = connect(LIBRARIES[resource]), as_caller(server, "root")
    docs, admin = (web_check(path, bearer("bo@example.com")) for path in ("/docs/a", "/admin"))
    assert server.verdict(docs) == 403

    read = iam.GetIamPolicyRequest(resource=resource, options={"requested_policy_version": 3})
    policy = client.get_iam_policy(read, **root)
    policy.version = 3
    policy.bindings.add(**grant("user:bo@example.com", when="request.path.startsWith('/docs/')"))
    change = iam.SetIamPolicyRequest(resource=resource, policy=policy)
    written = client.set_iam_policy(change, **root)

    assert (server.verdict(docs), server.verdict(admin)) == (200, 403)
    assert written == client.get_iam_policy(read, **root)
    assert written.bindings == policy.bindings
    with pytest.raises(exceptions.Conflict):
        client.set_iam_policy(change, **root)


@pytest.mark.parametrize("resource", LIBRARIES)
def test_a_library_has_only_its_callers_permissions(server, connect, resource):
    client, wanted = connect(LIBRARIES[resource]), ["iap.web.setIamPolicy"]
    question = iam.TestIamPermissionsRequest(resource=resource, permissions=wanted)
    assert client.test_iam_permissions(question, **as_caller(server, "root")).permissions == wanted
    assert client.test_iam_permissions(question, **as_caller(server, "bo")).permissions == []

    policy = {"bindings": [{"role": WEB, "members": ["user:bo@example.com"]}]}
    change = iam.SetIamPolicyRequest(resource=resource, policy=policy)
    with pytest.raises(exceptions.Forbidden):
        client.set_iam_policy(change, **as_caller(server, "bo"))
    # Over REST the library answers a 401 by refreshing its credentials, which these cannot do.
    with pytest.raises((exceptions.Unauthorized, InvalidOperation)):
        client.set_iam_policy(change, **as_caller(server, None))


def test_a_method_that_is_not_about_policies_is_refused(server, connect):
    with pytest.raises((exceptions.MethodNotImplemented, exceptions.NotFound)):
        connect(IAP).get_iap_settings({"name": WIKI}, **as_caller(server, "root"))


@pytest.mark.parametrize("name", ["shop", "123"])
def test_a_project_has_the_number_of_its_alias(server, name):
    project = server.client("bo").rest(f"/v1/projects/{name}?alt=json", method="GET").json()
    assert (project["projectId"], project["projectNumber"]) == ("shop", "123")


@pytest.mark.parametrize(
    ("who", "name", "status"),
    [
        (None, "shop", "UNAUTHENTICATED"),
        ("bo", "other", "NOT_FOUND"),
        ("bo", "shop/iap_web/compute/services/wiki", "NOT_FOUND"),
        ("bo", "unnumbered", "FAILED_PRECONDITION"),
    ],
)
def test_a_project_that_cannot_be_given(server, who, name, status):
    reply = server.client(who).rest(f"/v1/projects/{name}", method="GET")
    assert reply.json()["error"]["status"] == status
