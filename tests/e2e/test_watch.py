"""Tunnels and WebSockets end when their access does, through the Envoy that `iamgate envoy` prints."""

import contextlib
import time
from datetime import UTC, datetime
from socketserver import BaseRequestHandler

import grpc
import h2.config
import h2.connection
import h2.events
import pytest
from envoy.service.ext_proc.v3.external_processor_pb2 import ProcessingRequest
from envoy.service.ext_proc.v3.external_processor_pb2_grpc import ExternalProcessorStub

from harness.api import audited
from harness.envoy import PrintedEnvoy
from harness.policy import TUNNEL, WEB, app, grant, write_policy
from harness.process import PATIENCE, until
from harness.tokens import bearer
from harness.web import Echo, Loopback, Mirror, connect, echoes, exchange, fetch

HOST = "wiki.example.com"
WATCHED = "iamgate_watched_connections"
MIA, BO = "user:mia@example.com", "user:bo@example.com"


class WebSocketEcho(Mirror):
    def do_GET(self):
        if "upgrade" not in self.headers:
            return super().do_GET()
        self.wfile.write(b"HTTP/1.1 101 OK\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n")
        while chunk := self.connection.recv(4096):
            self.wfile.write(chunk)


class Site(contextlib.ExitStack):
    """One resource, with a WebSocket app and a tunnel's destination."""

    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        self.upstream = f"http://127.0.0.1:{self.enter_context(Loopback(WebSocketEcho)).port}"
        self.destination = f"127.0.0.1:{self.enter_context(Loopback(Echo)).port}"

    def write(self, *bindings, **top):
        selectors = {"hosts": [HOST], "destinations": [self.destination]}
        return write_policy(self.folder, app(*bindings, upstream=self.upstream, **selectors), **top)

    def start(self, server, watcher=None):
        self.port = self.enter_context(
            PrintedEnvoy(self.folder, server.address, watcher=watcher)
        ).port

    def open(self, who, headers=None, **claims):
        """A live tunnel and a live WebSocket."""
        sent = {**bearer(f"{who}@example.com", **{"sub": who, **claims}), **(headers or {})}
        tunnel, websocket = (self.enter_context(connect(self.port)) for _ in range(2))
        asked = exchange(tunnel, "CONNECT", self.destination, {"host": self.destination, **sent})
        upgrade = {"host": HOST, "connection": "upgrade", "upgrade": "websocket", **sent}
        assert (asked.status, exchange(websocket, "GET", "/live", upgrade).status) == (200, 101)
        assert are_open([tunnel, websocket])
        return [tunnel, websocket]


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path / "policy") as made:
        yield made


def both(*members, when=None):
    return [grant(*members, when=when, role=role) for role in (WEB, TUNNEL)]


def are_open(connections):
    return all(map(echoes, connections))


def assert_closed(connections, since=None):
    """Within 3 s, and without a byte from the client to prompt it."""
    deadline = (since or time.time()) + 3
    for connection in connections:
        connection.settimeout(max(deadline - time.time(), 0.01))
        with contextlib.suppress(ConnectionError):
            assert connection.recv(4096) == b""


def test_an_edit_closes_only_the_connections_that_lose_access(site, serve, tmp_path):
    log = tmp_path / "decisions.jsonl"
    server = serve(site.write(*both(MIA, BO)), "--decision-log", log)
    site.start(server)
    mia, bo = site.open("mia"), site.open("bo")
    assert server.metric(WATCHED) == 4

    with server.reloading():
        site.write(*both(BO), grant(MIA))
    assert_closed(mia[:1])
    assert are_open([mia[1], *bo])

    with server.reloading():
        site.write(*both(BO), grant(MIA), suspended=[BO])
    assert_closed(bo)
    assert are_open(mia[1:])

    with server.reloading():
        site.write()
    assert_closed(mia[1:])
    assert (server.metric(WATCHED), server.metric("iamgate_ended_connections_total")) == (0, 4)
    until(lambda: len(audited(log)) == 8)
    opened, ended = audited(log)[:4], audited(log)[4:]
    assert all(line["ended"] and not line["allowed"] for line in ended)
    assert not any("ended" in line for line in opened)
    assert {line["requestId"] for line in ended} == {line["requestId"] for line in opened}


def test_a_grant_takes_its_connections_along_when_revoked_or_over(site, serve_api):
    roles = [{"role": WEB}, {"role": TUNNEL}]
    offer = {"name": "all", "resource": "wiki", "roles": roles, "maxDuration": "1h"}
    server = serve_api(site.write(entitlements=[{**offer, "eligible": [MIA, BO]}]))
    site.start(server)
    held = server.client("mia").grant("request", "all", "--duration", "1h")
    mia = site.open("mia")
    server.client("bo").grant("request", "all", "--duration", "2s")
    end = time.time() + 2
    assert_closed(site.open("bo"), since=end)
    assert are_open(mia)
    server.client("mia").grant("revoke", held["id"])
    assert_closed(mia)


def test_the_end_of_a_time_window_closes_connections_and_of_a_token_does_not(site, serve):
    server = serve(site.write(*both(BO)))
    site.start(server)
    # Expired, but for two seconds more within the allowance for clock skew.
    stale = {"iat": int(time.time()) - 600, "exp": int(time.time()) - 28}
    bo = site.open("bo", **stale)
    end = time.time() + 3
    window = f"request.time < timestamp('{datetime.fromtimestamp(end, UTC).isoformat()}')"
    with server.reloading():
        site.write(*both(BO), *both(MIA, when=window))
    assert_closed(site.open("mia"), since=end)
    assert time.time() >= end
    assert fetch(site.port, "/", bearer("bo@example.com", **stale), host=HOST).status == 401
    with server.reloading():
        site.write(*both(BO))
    time.sleep(0.3)
    assert server.metric(WATCHED) == 2
    assert are_open(bo)


def test_a_header_that_was_not_carried_is_not_taken_for_absent(site, serve):
    server = serve(site.write(*both(MIA, BO)))
    site.start(server)
    mia, bo = site.open("mia", {"x-debug": "1"}), site.open("bo")
    plain = "!('x-debug' in request.headers) || request.headers['x-debug'] != '1'"
    with server.reloading():
        site.write(grant(MIA, BO, role=TUNNEL), grant(MIA, BO, when=plain))
    assert_closed(mia[1:])
    assert are_open([mia[0], *bo])


def test_another_replica_can_watch(site, serve):
    checker, watcher = serve(site.write(*both(MIA, BO))), serve(site.folder)
    site.start(checker, watcher.address)
    mia, bo = site.open("mia"), site.open("bo")
    assert (checker.metric(WATCHED), watcher.metric(WATCHED)) == (0, 4)
    checker.close()
    with watcher.reloading():
        site.write(*both(BO))
    assert_closed(mia)
    assert are_open(bo)
    for connection in bo:
        connection.close()
    until(lambda: watcher.metric(WATCHED) == 0)


def test_an_ordinary_request_opens_no_stream(site, serve):
    checker, watcher = serve(site.write(*both(MIA))), serve(site.folder)
    site.start(checker, watcher.address)
    watcher.close()
    assert fetch(site.port, "/", bearer(), host=HOST).status == 200
    upgrade = {"connection": "upgrade", "upgrade": "websocket", **bearer()}
    assert fetch(site.port, "/", upgrade, host=HOST).status >= 500


@pytest.mark.parametrize("said", [None, "", "{}", 7])
def test_a_stream_that_does_not_say_what_was_allowed_is_refused(site, serve, said):
    server = serve(site.write(*both("allUsers")))
    message = ProcessingRequest(request_headers={})
    if said is not None:
        message.metadata_context.filter_metadata["envoy.filters.http.ext_authz"]["connection"] = (
            said
        )
    with pytest.raises(grpc.RpcError, match="does not say what was allowed"):
        next(ExternalProcessorStub(server.channel).Process(iter([message]), timeout=PATIENCE))


@pytest.mark.parametrize("flags", [[], ["--keep-connections-at-shutdown"]])
def test_a_stopping_replica_ends_what_it_watches_unless_told_to_keep_it(site, serve, flags):
    server = serve(site.write(*both(MIA)), "--shutdown-delay", 0, *flags)
    site.start(server)
    mia = site.open("mia")
    server.process.terminate()
    assert server.process.wait(PATIENCE) == 0
    if flags:
        time.sleep(1.2)  # Envoy takes a second to close an HTTP/1.1 connection.
        assert are_open(mia)
    else:
        assert_closed(mia)


class Ticker(BaseRequestHandler):
    def handle(self):
        while True:
            self.request.sendall(b"tick")
            time.sleep(0.05)


@pytest.mark.parametrize("ending", ["open", "data", "headers"])
def test_an_http2_tunnel_stays_watched_once_its_client_has_finished_sending(site, serve, ending):
    site.destination = f"127.0.0.1:{site.enter_context(Loopback(Ticker)).port}"
    server = serve(site.write(*both(MIA)))
    site.start(server)
    client = site.enter_context(connect(site.port))
    session = h2.connection.H2Connection(h2.config.H2Configuration(validate_outbound_headers=False))

    def wait_for(kind, seconds):
        deadline = time.time() + seconds
        client.sendall(session.data_to_send())
        while not any(isinstance(event, kind) for event in session.receive_data(client.recv(4096))):
            assert time.time() < deadline

    session.initiate_connection()
    headers = {":method": "CONNECT", ":authority": site.destination, **bearer()}
    session.send_headers(1, list(headers.items()), end_stream=ending == "headers")
    wait_for(h2.events.DataReceived, PATIENCE)
    if ending == "data":
        session.end_stream(1)
    for _ in range(3):
        wait_for(h2.events.DataReceived, 3)
    assert server.metric(WATCHED) == 1
    with server.reloading():
        site.write()
    wait_for((h2.events.StreamReset, h2.events.StreamEnded), 3)
