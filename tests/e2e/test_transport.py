"""How Envoy reaches iamgate: TLS, mutual TLS and Unix sockets."""

import tempfile
from pathlib import Path

import grpc
import pytest
from envoy.service.auth.v3.external_auth_pb2 import CheckResponse
from google.protobuf.descriptor_pool import DescriptorPool
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

from harness.certificates import Authority
from harness.checks import web_check
from harness.envoy import extension, tls_context
from harness.policy import app, grant, write, write_policy
from harness.process import throughout, until
from harness.server import CHECK, ask, channel, refusal
from harness.web import connect

UNREACHABLE = 503
OUTAGE = {"status_on_error": {"code": UNREACHABLE}}


@pytest.fixture
def policy(tmp_path):
    return write_policy(tmp_path / "policy", app(grant("allUsers", when="request.path == '/'")))


@pytest.fixture
def ca(tmp_path):
    return Authority(tmp_path / "pki")


@pytest.fixture
def socket_path():
    # pytest's own folders can be too long for a socket's name.
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder) / "iamgate.sock"


def tls_flags(identity):
    return ["--tls-cert", identity.certificate, "--tls-key", identity.key]


def secured(trust, identity=None):
    context = tls_context(trust.certificate, identity)
    socket = extension("transport_sockets.tls.v3.UpstreamTlsContext", common_tls_context=context)
    return {"authz": OUTAGE, "upstream": {"transport_socket": socket}}


def statuses(envoy):
    return envoy.get("/").status, envoy.get("/other").status


def presented(server, ca):
    with ca.client_context().wrap_socket(
        connect(server.port), server_hostname="localhost"
    ) as client:
        return client.getpeercert()["subject"][0][0][1]


def admits(server, ca, identity):
    key, chain = (path.read_bytes() for path in (identity.key, identity.certificate))
    credentials = grpc.ssl_channel_credentials(ca.certificate.read_bytes(), key, chain)
    with channel(server.address, credentials) as over:
        try:
            return ask(over, web_check()).status == 200
        except grpc.RpcError:
            return False


def test_tls(serve, start_envoy, policy, ca):
    server = serve(policy, *tls_flags(ca.issue("iamgate")))
    assert statuses(start_envoy(server.address, **secured(ca))) == (200, 401)
    assert start_envoy(server.address, authz=OUTAGE).get().status == UNREACHABLE


def test_mutual_tls(serve, start_envoy, policy, ca, tmp_path):
    server = serve(policy, *tls_flags(ca.issue("iamgate")), "--tls-client-ca", ca.certificate)
    assert statuses(start_envoy(server.address, **secured(ca, ca.issue("envoy")))) == (200, 401)
    assert start_envoy(server.address, **secured(ca)).get().status == UNREACHABLE
    assert admits(server, ca, ca.issue("workload", "spiffe://mesh.test/envoy"))
    assert not admits(server, ca, ca.issue("expired", days=-1))
    assert not admits(server, ca, Authority(tmp_path / "lookalike").issue("envoy"))


def test_clients_that_never_finish_the_handshake_block_nobody(serve, policy, ca):
    server = serve(policy, *tls_flags(ca.issue("iamgate")))
    with connect(server.port), connect(server.port) as halfway:
        halfway.sendall(b"\x16\x03\x01")
        assert admits(server, ca, ca.issue("envoy"))


def test_a_renewed_certificate_is_served_once_its_key_has_come(serve, start_envoy, policy, ca):
    current, renewed = ca.issue("first"), ca.issue("second")
    server = serve(policy, *tls_flags(current))
    envoy = start_envoy(server.address, **secured(ca))
    assert envoy.get().status == 200

    write(current.certificate, renewed.certificate.read_text())
    throughout(lambda: presented(server, ca) == "first", 2.5)
    write(current.key, renewed.key.read_text())
    until(lambda: presented(server, ca) == "second")
    assert envoy.get().status == 200


def test_envoy_trusting_only_a_new_ca_gets_in_after_the_swap(
    serve, start_envoy, policy, ca, tmp_path
):
    current, new = ca.issue("iamgate"), Authority(tmp_path / "pki", "new")
    clients = write(tmp_path / "clients.pem", ca.certificate.read_text())
    server = serve(policy, *tls_flags(current), "--tls-client-ca", clients)
    envoy = start_envoy(server.address, **secured(new, new.issue("envoy")))
    assert envoy.get().status == UNREACHABLE

    for file, replacement in zip(
        [*current, clients], [*new.issue("iamgate"), new.certificate], strict=True
    ):
        file.write_text(replacement.read_text())
    until(lambda: envoy.get().status == 200)
    assert not admits(server, new, ca.issue("old-envoy"))


def test_a_client_ca_file_that_empties_admits_nobody_new(serve, policy, ca, tmp_path):
    clients = write(tmp_path / "clients.pem", ca.certificate.read_text())
    server = serve(policy, *tls_flags(ca.issue("iamgate")), "--tls-client-ca", clients)
    known, stranger = ca.issue("envoy"), Authority(tmp_path / "other").issue("envoy")
    write(clients, "")
    throughout(lambda: admits(server, ca, known) and not admits(server, ca, stranger), 2.5)


def test_unusable_tls_files_are_refused_by_name(policy, ca, tmp_path):
    one, two = ca.issue("one"), ca.issue("two")
    empty = write(tmp_path / "empty.pem", "")
    assert two.key.name in refusal(policy, "--tls-cert", one.certificate, "--tls-key", two.key)
    assert "empty.pem" in refusal(policy, "--tls-cert", empty, "--tls-key", one.key)
    assert "empty.pem" in refusal(policy, *tls_flags(one), "--tls-client-ca", empty)
    assert "--tls-key" in refusal(policy, "--tls-cert", one.certificate)
    assert "--tls-cert" in refusal(policy, "--tls-client-ca", ca.certificate)


def test_a_unix_socket_even_after_a_crash(serve, start_envoy, policy, socket_path):
    server = serve(policy, listen=f"unix:{socket_path}")
    envoy = start_envoy(server.address, authz=OUTAGE)
    assert statuses(envoy) == (200, 401)
    server.close()
    assert envoy.get().status == UNREACHABLE
    serve(policy, listen=server.address)
    until(lambda: envoy.get().status == 200)


def test_a_socket_in_use_or_a_file_in_its_place_is_left_alone(serve, policy, socket_path):
    server = serve(policy, listen=f"unix:{socket_path}")
    assert socket_path.name in refusal(policy, "--listen", server.address)
    assert server.verdict(web_check()) == 200
    notes = write(socket_path.with_name("notes.txt"), "keep")
    assert "notes.txt" in refusal(policy, "--listen", f"unix:{notes}")
    assert notes.read_text() == "keep"


def test_a_compressed_check_is_answered(serve, policy):
    call = serve(policy).channel.unary_unary(CHECK, None, CheckResponse.FromString)
    denied = web_check("/other", {"x-padding": "a" * 2000}).SerializeToString()
    assert call(denied, compression=grpc.Compression.Gzip).status.code != 0


def test_reflection_describes_the_check(serve, policy):
    database = ProtoReflectionDescriptorDatabase(serve(policy).channel)
    service = "envoy.service.auth.v3.Authorization"
    assert {service, "grpc.health.v1.Health"} <= set(database.get_services())
    method = DescriptorPool(database).FindServiceByName(service).methods_by_name["Check"]
    assert "attributes" in method.input_type.fields_by_name
