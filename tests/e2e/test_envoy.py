"""Requests and connections through a real Envoy."""

import contextlib

import pytest
from h2.connection import H2Connection
from h2.events import RemoteSettingsChanged, ResponseReceived

from harness.certificates import Authority
from harness.envoy import Envoy, extension, tls_context, typed
from harness.policy import TUNNEL, app, grant, write_policy
from harness.server import Server
from harness.tokens import bearer, token
from harness.web import Echo, connect, echoes, exchange

EMAIL = "x-goog-authenticated-user-email"
MIA = "user:mia@example.com"
WIKI = app(
    grant("allUsers", when="request.path.startsWith('/public/')"),
    grant(MIA, when="request.path == '/'"),
    grant(MIA, role=TUNNEL, when="destination.host == 'db.internal' && destination.port == 5432"),
)


@pytest.fixture(scope="module", params=[False, True], ids=["headers", "header_map"])
def envoy(tmp_path_factory, request):
    policy = write_policy(tmp_path_factory.mktemp("p"), WIKI, identity={"cookie": "session"})
    authz = {"encode_raw_headers": request.param}
    with Server(policy) as server, Envoy(server.address, authz=authz) as running:
        yield running


def test_statuses_reach_the_client(envoy):
    assert envoy.get("/public/a").status == 200
    assert envoy.get("/", bearer()).status == 200
    assert envoy.get("/admin", bearer()).status == 403
    assert envoy.get("/public/%zz").status == 400
    challenge = envoy.get("/")
    assert challenge.status == 401
    assert challenge.headers["www-authenticate"].startswith("Bearer")


def test_the_app_sees_the_real_user_once(envoy):
    forged = [(EMAIL, "boss"), (EMAIL.title(), "boss"), ("X-Goog-IAP-Attr-Role", "boss")]
    seen = envoy.get("/", [*bearer().items(), *forged]).json()["headers"]
    assert seen[EMAIL] == "accounts.google.com:mia@example.com"
    assert "boss" not in str(seen)
    assert "boss" not in envoy.get("/public/a", forged).text


def test_the_app_keeps_its_own_credentials_and_never_sees_the_proxys(envoy):
    headers = {"proxy-authorization": f"Bearer {token()}", "authorization": "Basic YTpi"}
    seen = envoy.get("/", headers).json()["headers"]
    assert seen["authorization"] == "Basic YTpi"
    assert "proxy-authorization" not in seen


def test_the_path_goes_upstream_as_sent(envoy):
    target = "/public/a;v=1//%41?q=../x"
    assert envoy.get(target).json()["target"] == target


def test_repeated_headers(envoy):
    assert envoy.get("/", [("cookie", "a=b"), ("cookie", f"session={token()}")]).status == 200
    assert envoy.get("/", [*bearer().items(), *bearer("noor@example.com").items()]).status == 401


def test_a_header_that_is_not_utf8_does_not_cost_the_caller_access(envoy):
    assert envoy.get("/", {**bearer(), "x-name": "M\xeda"}).status == 200


def test_a_denial_carries_envoys_request_id(envoy):
    denial = envoy.get("/admin", {**bearer(), "x-request-id": "abc-123"})
    assert denial.headers.get_all("content-type") == ["application/json"]
    assert denial.json()["requestId"] == "abc-123"


def test_connect(envoy):
    mia = {"proxy-authorization": f"Bearer {token()}"}
    with envoy.tunnel("db.internal:5432", mia) as (reply, tunnel):
        assert reply.status == 200
        assert echoes(tunnel)
    with envoy.tunnel("db.internal:22", mia) as (reply, _):
        assert reply.status == 403
    with envoy.tunnel("db.internal:5432") as (reply, _):
        assert reply.status == 407
        assert reply.headers["proxy-authenticate"].startswith("Bearer")


def test_headers_that_envoy_does_not_show_us_are_still_removed(serve, start_envoy, tmp_path):
    shown = {"allowed_headers": {"patterns": [{"exact": "authorization"}]}}
    envoy = start_envoy(serve(write_policy(tmp_path, WIKI)).address, authz=shown)
    forged = dict.fromkeys(
        [EMAIL, "x-goog-authenticated-user-id", "x-goog-iap-jwt-assertion"], "boss"
    )
    for path, headers in [("/public/a", forged), ("/", forged | bearer())]:
        assert "boss" not in str(envoy.get(path, headers).json())


def test_one_port_opens_and_the_other_tells_nothing(serve, start_envoy, tmp_path):
    server = serve(write_policy(tmp_path, app()))
    envoy = start_envoy(server.address)
    opened, closed = envoy.tcp_ports
    with server.reloading():
        write_policy(
            tmp_path, app(grant("allUsers", role=TUNNEL, when=f"destination.port == {opened}"))
        )

    with connect(opened) as client:
        assert echoes(client)
    with connect(closed) as client:
        client.settimeout(0.5)
        with pytest.raises(TimeoutError):
            client.recv(len(Echo.BANNER))
    with connect(closed) as client, contextlib.suppress(ConnectionResetError):
        client.sendall(b"ping")
        assert client.recv(100) == b""


def test_the_origin_is_the_clients_address(serve, start_envoy, tmp_path):
    office = "inIpRange(origin.ip, '127.0.0.2/32')"
    resource = app(grant("allUsers", when=office), grant("allUsers", role=TUNNEL, when=office))
    server = serve(write_policy(tmp_path, resource))
    envoy = start_envoy(server.address, manager={"use_remote_address": True})
    assert envoy.get(source="127.0.0.2").status == 200
    assert envoy.get(headers={"x-forwarded-for": "127.0.0.2"}).status == 401
    for source, is_open in [("127.0.0.2", True), ("127.0.0.1", False)]:
        with connect(envoy.tcp_ports[0], source) as client:
            assert echoes(client) == is_open


def test_routes_and_metadata_come_in_and_metadata_goes_out(serve, start_envoy, tmp_path):
    condition = "origin.region_code == 'NO' && api.getAttribute('wiki.test/tier', '') == 'gold'"
    reports = app(grant(MIA, when=condition), name="reports", hosts=[])
    server = serve(write_policy(tmp_path, WIKI, reports))

    def route(prefix, tier):
        settings = {"context_extensions": {"resource": "reports", "api.wiki.test/tier": tier}}
        per_route = typed("filters.http.ext_authz.v3.ExtAuthzPerRoute", check_settings=settings)
        value = "%DYNAMIC_METADATA(envoy.filters.http.ext_authz:resource)%"
        return {
            "match": {"prefix": prefix},
            "route": {"cluster": "mirror"},
            "typed_per_filter_config": {"filters.http.ext_authz.v3.ExtAuthz": per_route},
            "request_headers_to_add": [{"header": {"key": "x-resource", "value": value}}],
        }

    region = {"metadata_namespace": "iamgate", "value": {"regionCode": "NO"}}
    envoy = start_envoy(
        server.address,
        authz={"metadata_context_namespaces": ["iamgate"]},
        before=[extension("filters.http.set_metadata.v3.Config", metadata=[region])],
        routes=[route("/gold", "gold"), route("/tin", "tin")],
    )
    assert envoy.get("/gold", bearer()).json()["headers"]["x-resource"] == "reports"
    assert envoy.get("/tin", bearer()).status == 403


def test_client_certificates_name_the_peer_and_the_workload(serve, start_envoy, tmp_path):
    mesh = Authority(tmp_path / "pki")
    spiffe = {name: f"spiffe://mesh.test/{name}" for name in ("db", "backup", "blog")}
    member = "principal://mesh.test/backup"
    database = app(grant(member), grant(member, role=TUNNEL), workloads=[spiffe["db"]])
    identity = {"trustDomains": ["mesh.test"]}
    server = serve(write_policy(tmp_path / "p", database, identity=identity, selectBy="workload"))
    sidecar = extension(
        "transport_sockets.tls.v3.DownstreamTlsContext",
        require_client_certificate=True,
        common_tls_context=tls_context(mesh.certificate, mesh.issue("db", spiffe["db"])),
    )
    envoy = start_envoy(server.address, transport=sidecar)
    for name, status in [("backup", 200), ("blog", 403)]:
        tls = mesh.client_context(mesh.issue(name, spiffe[name]))
        tls.check_hostname = False
        assert envoy.get(tls=tls).status == status
        with tls.wrap_socket(connect(envoy.tcp_ports[0])) as client:
            assert echoes(client) == (status == 200)


def extended_connect(port, protocol):
    """The status of an HTTP/2 CONNECT with a path."""
    session = H2Connection()
    session.initiate_connection()
    target = {":scheme": "http", ":authority": "db.internal:22", ":path": "/"}
    headers = {":method": "CONNECT", ":protocol": protocol, **target, **bearer()}
    with connect(port) as client:
        client.sendall(session.data_to_send())
        while received := client.recv(65536):
            for event in session.receive_data(received):
                if isinstance(event, RemoteSettingsChanged):
                    session.send_headers(1, list(headers.items()))
                elif isinstance(event, ResponseReceived):
                    return int(dict(event.headers)[b":status"])
            client.sendall(session.data_to_send())
    return None


@pytest.mark.parametrize("raw", [False, True], ids=["headers", "header_map"])
def test_web_access_opens_a_websocket_and_no_raw_tunnel(serve, start_envoy, tmp_path, raw):
    server = serve(write_policy(tmp_path, app(grant(MIA))))
    manager = {
        "http2_protocol_options": {"allow_connect": True},
        "upgrade_configs": [{"upgrade_type": "websocket"}],
    }
    envoy = start_envoy(server.address, authz={"encode_raw_headers": raw}, manager=manager)
    assert extended_connect(envoy.web_port, "bytestream") == 400
    assert extended_connect(envoy.web_port, "websocket") == 200


def test_behind_a_waypoint_the_address_selects_and_not_the_host(serve, start_envoy, tmp_path):
    wiki, payroll, unlisted = "192.0.2.1", "192.0.2.2", "192.0.2.3"
    resources = (
        app(grant(MIA), hosts=["wiki.test"], destinations=[f"{wiki}:80"]),
        app(name="payroll", hosts=["payroll.test"], destinations=[payroll]),
    )
    server = serve(write_policy(tmp_path, *resources, selectBy="destination"))
    envoy = start_envoy(server.address, services=[wiki, payroll, unlisted])

    def get(service, host):
        with connect(envoy.web_port) as client:
            client.sendall(f"PROXY TCP4 198.51.100.7 {service} 50123 80\r\n".encode())
            return exchange(client, "GET", "/", {"host": host, **bearer()})

    assert get(wiki, "payroll.test").json()["headers"]["x-service"] == wiki
    assert get(payroll, "wiki.test").status == 403
    assert get(unlisted, "wiki.test").status == 403
