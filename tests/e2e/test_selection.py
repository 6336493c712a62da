"""Which resource and permission a check is judged by."""

import pytest

from harness.checks import connect_check, tcp_check, web_check
from harness.policy import TUNNEL, allow_policy, app, grant, write, write_policy
from harness.server import Server

OPEN = grant("allUsers"), grant("allUsers", role=TUNNEL)
EDITOR = "projects/docs/roles/editor"
NO_ISSUER = {"issuers": []}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    hosts = ["wiki.example.com", "*.example.com", "*.eu.example.com", "*"]
    destinations = [
        *["db.internal", "db.internal:5432", "192.0.2.0/24", "192.0.2.0/24:22"],
        *["192.0.2.128/25", "192.0.2.200", "2001:db8::/32", "*:25"],
    ]
    editing = (
        "resource.name.extract('/pages/{page}') == 'home'"
        " || api.getAttribute('docs.test/draft', '') == 'yes'"
        " || api.getAttribute('docs.test/labels', ['secret']).hasOnly(['news', 'sport'])"
    )
    resources = [
        *(app(*OPEN, name=f"web/{n}", hosts=[host]) for n, host in enumerate(hosts)),
        *(app(*OPEN, name=f"tcp/{n}", destinations=[to]) for n, to in enumerate(destinations)),
        app(grant("allUsers", role=EDITOR, when=editing), name="projects/docs", hosts=[]),
        app(grant("allUsers"), name="web-only", destinations=["web-only.internal"]),
        app(grant("allUsers", role=TUNNEL), name="tunnel-only", hosts=["tunnel-only.test"]),
    ]
    role = {"name": EDITOR, "title": "Editor", "includedPermissions": ["docs.pages.update"]}
    policy = write_policy(
        tmp_path_factory.mktemp("p"), *resources, identity=NO_ISSUER, roles=[role]
    )
    with Server(policy) as running:
        running.selectors = {f"web/{n}": host for n, host in enumerate(hosts)}
        running.selectors |= {f"tcp/{n}": to for n, to in enumerate(destinations)}
        yield running


def selector(server, check):
    answer = server.ask(check)
    return server.selectors[answer.metadata["resource"]] if answer.status == 200 else None


@pytest.mark.parametrize(
    ("host", "winner"),
    [
        ("wiki.example.com", "wiki.example.com"),
        ("a.wiki.example.com", "*.example.com"),
        ("eu.example.com", "*.example.com"),
        ("a.b.eu.example.com", "*.eu.example.com"),
        ("example.com", "*"),
        ("notexample.com", "*"),
        ("wiki.example.com.example.org", "*"),
    ],
)
def test_exact_host_then_longest_suffix_then_any(server, host, winner):
    assert selector(server, web_check(host=host)) == winner


@pytest.mark.parametrize(
    ("authority", "winner"),
    [
        ("db.internal:1", "db.internal"),
        ("db.internal:5432", "db.internal:5432"),
        ("db.internal:25", "db.internal"),
        ("192.0.2.1:80", "192.0.2.0/24"),
        ("192.0.2.1:22", "192.0.2.0/24:22"),
        ("192.0.2.1:25", "192.0.2.0/24"),
        ("192.0.2.129:22", "192.0.2.128/25"),
        ("192.0.2.200:22", "192.0.2.200"),
        ("[::ffff:192.0.2.200]:22", "192.0.2.200"),
        ("[2001:db8::9]:22", "2001:db8::/32"),
        ("mail.internal:25", "*:25"),
        ("198.51.100.1:25", "*:25"),
        ("198.51.100.1:26", None),
        ("wiki.example.com:443", None),
    ],
)
def test_name_or_longest_network_wins_and_a_port_breaks_ties(server, authority, winner):
    assert selector(server, connect_check(authority)) == winner
    address, _, port = authority.rpartition(":")
    if not address[-1].isalpha():
        assert selector(server, tcp_check(address.strip("[]"), int(port))) == winner


def test_web_and_tunnel_roles_do_not_stand_in_for_each_other(server):
    assert server.ask(connect_check("web-only.internal:80")).metadata["reason"] == "no_binding"
    assert server.ask(web_check(host="tunnel-only.test")).metadata["reason"] == "no_binding"


def test_a_routes_resource_overrides_the_host(server):
    assert selector(server, web_check(route={"resource": "web/2"})) == "*.eu.example.com"
    answer = server.ask(web_check(route={"resource": "undeclared"}))
    assert (answer.status, answer.metadata["reason"]) == (403, "unknown_resource")


@pytest.mark.parametrize(
    ("page", "route", "metadata", "verdict"),
    [
        ("home", {}, None, 200),
        ("home", {"permission": "docs.googleapis.com/pages.update"}, None, 200),
        ("home", {"permission": "docs.pages.delete"}, None, 403),
        ("faq", {}, None, 403),
        ("faq", {"api.docs.test/draft": "yes"}, None, 200),
        ("faq", {}, {"api": {"docs.test/draft": "yes"}}, 200),
        ("faq", {}, {"api": {"docs.test/labels": ["sport"]}}, 200),
        ("faq", {}, {"api": {"docs.test/labels": ["sport", "secret"]}}, 403),
        ("faq", {}, {"api": {"docs.test/labels": "sport"}}, 403),
    ],
)
def test_a_route_guards_one_operation(server, page, route, metadata, verdict):
    operation = {"resource": f"projects/docs/pages/{page}", "permission": "docs.pages.update"}
    assert server.verdict(web_check(route=operation | route, metadata=metadata)) == verdict


def test_an_undeclared_name_hangs_only_below_a_whole_segment(server):
    route = {"resource": "projects/docs2/pages/home", "permission": "docs.pages.update"}
    assert server.ask(web_check(route=route)).metadata["reason"] == "unknown_resource"


def test_an_unreadable_permission_does_not_fall_back_to_the_default(server):
    assert server.verdict(web_check(route={"permission": "not a permission"})) != 200


def test_no_header_stands_in_for_a_route(server):
    headers = {"resource": "web/0", "x-iamgate-resource": "web/0", "permission": "a.b.c"}
    assert server.verdict(web_check(headers=headers, host="tunnel-only.test")) == 403


def test_behind_a_sidecar_only_the_workload_selects(serve, tmp_path):
    blog, vault = (f"spiffe://mesh.test/ns/apps/sa/{name}" for name in ("blog", "vault"))
    resources = (
        app(*OPEN, name="blog", workloads=[blog], hosts=["*"], destinations=["*"]),
        app(name="vault", workloads=[vault]),
    )
    server = serve(write_policy(tmp_path, *resources, identity=NO_ISSUER, selectBy="workload"))
    for workload, verdict in [(blog, 200), (vault, 403), (blog + "2", 403), ("", 403)]:
        assert server.verdict(web_check(workload=workload)) == verdict
        assert server.verdict(tcp_check(workload=workload)) == verdict


def test_a_bare_policy_takes_every_check_and_trusts_nobody(serve, tmp_path):
    bindings = (
        grant("allUsers", when="request.path == '/' && !has(resource.name)"),
        grant("allUsers", role=TUNNEL, when="destination.port == 22"),
        grant("principalSet://mesh.test/*"),
    )
    server = serve(write(tmp_path / "export.json", allow_policy(*bindings)))
    assert server.verdict(web_check(host="anything.test")) == 200
    assert server.verdict(tcp_check(port=22)) == 200
    assert server.verdict(web_check("/a", peer="spiffe://mesh.test/ns/a/sa/b")) == 403


def test_device_facts_and_forwarding_rules_come_from_metadata(serve, tmp_path):
    level = "accessPolicies/1/accessLevels/managed"
    managed = {"conditions": [{"devicePolicy": {"requireCorpOwned": True}}]}
    internal = (
        "compute.isForwardingRuleCreationOperation()"
        " && compute.matchLoadBalancingSchemes(['INTERNAL'])"
    )
    bindings = (
        grant("allUsers", when=f"request.path == '/' && '{level}' in request.auth.access_levels"),
        grant(
            "allUsers",
            when=f"request.path == '/guest' && !('{level}' in request.auth.access_levels)",
        ),
        grant("allUsers", when=f"request.path == '/rule' && {internal}"),
    )
    levels = [{"name": level, "title": "Managed", "basic": managed}]
    server = serve(write_policy(tmp_path, app(*bindings), identity=NO_ISSUER, accessLevels=levels))

    def open_paths(metadata):
        checks = {path: web_check(path, metadata=metadata) for path in ("/", "/guest", "/rule")}
        return [path for path, check in checks.items() if server.verdict(check) == 200]

    assert open_paths({"device": {"is_corp_owned_device": True}}) == ["/"]
    assert open_paths({"device": {"is_corp_owned_device": False}}) == ["/guest"]
    assert open_paths({"forwardingRuleScheme": "INTERNAL"}) == ["/rule"]
    assert open_paths({"forwardingRuleScheme": "EXTERNAL"}) == []
    assert open_paths({"device": "managed"}) == []
    assert open_paths(None) == []
