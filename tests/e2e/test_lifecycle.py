"""Starting, probing and stopping."""

import resource
import signal
import socket
import time

import grpc
import pytest
from envoy.service.auth.v3.external_auth_pb2 import CheckResponse
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import HealthStub

from harness.checks import web_check
from harness.policy import app, grant, write, write_policy
from harness.process import BINARY, Process, free_port, iamgate, until
from harness.server import CHECK, ask, channel, refusal
from harness.tokens import Key
from harness.web import connect, fetch

SERVING, NOT_SERVING = HealthCheckResponse.SERVING, HealthCheckResponse.NOT_SERVING


@pytest.fixture
def policy(tmp_path):
    return write_policy(tmp_path / "policy", app(grant("allUsers")))


def health(server, service=""):
    return HealthStub(server.channel).Check(HealthCheckRequest(service=service), timeout=30).status


def test_probes(serve, policy):
    server = serve(policy)
    assert health(server) == health(server, "envoy.service.auth.v3.Authorization") == SERVING
    assert server.admin("/healthz").status == server.admin("/readyz?verbose").status == 200
    assert server.admin("/nothing").status == 404
    assert server.status()["lastError"] is None


def test_the_api_is_not_on_the_check_port(serve, policy):
    with pytest.raises(grpc.RpcError) as failure:
        serve(policy).channel.unary_unary("/google.iam.v1.IAMPolicy/GetIamPolicy")(b"")
    assert failure.value.code() == grpc.StatusCode.UNIMPLEMENTED


def test_variables_stand_in_for_flags_and_port_zero_is_reported(policy):
    admin = free_port()
    variables = {
        "IAMGATE_POLICY": str(policy),
        "IAMGATE_LISTEN": "127.0.0.1:0",
        "IAMGATE_ADMIN": f"127.0.0.1:{admin}",
        "IAMGATE_DECISION_LOG": "-",
        "IAMGATE_THREADS": "1",
    }
    with Process([BINARY, "serve"], variables) as server:
        server.wait_for(lambda: fetch(admin, "/readyz").status == 200)
        address = fetch(admin, "/status").json()["listeners"]["listen"]
        with channel(address) as over:
            assert ask(over, web_check()).status == 200
        assert "granted" in until(lambda: server.stdout)
        assert address in server.stderr


def test_a_policy_that_does_not_load_is_fatal(policy, tmp_path):
    assert "nowhere" in refusal(tmp_path / "nowhere")
    write(policy / "keys.json", {"keys": [Key("RS256", bits=1024).jwk()]})
    assert "keys.json" in refusal(policy)
    write(policy / "iamgate.yaml", "version: 1\nresorces: []\n")
    assert "iamgate.yaml:2:1" in refusal(policy)


@pytest.mark.parametrize("flag", ["--listen", "--admin"])
def test_a_busy_or_unreadable_address_is_named(policy, flag):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        assert address in refusal(policy, flag, address)
    assert "127.0.0.1:port" in refusal(policy, flag, "127.0.0.1:port")


def test_the_development_issuer_stays_on_loopback(serve, tmp_path):
    assert iamgate("init", tmp_path / "policy").returncode == 0
    assert "--allow-dev-issuer" in refusal(tmp_path / "policy", "--listen", "0.0.0.0:0")
    assert serve(tmp_path / "policy").verdict(web_check()) == 401


def test_an_interrupt_ends_it_cleanly(serve, policy):
    server = serve(policy)
    server.process.send_signal(signal.SIGINT)
    assert server.process.wait(30) == 0


def test_silent_clients_do_not_keep_it_from_stopping(serve, policy):
    server = serve(policy, "--shutdown-delay", 0)
    assert server.verdict(web_check()) == 200
    with connect(server.admin_port), connect(server.port):
        server.process.terminate()
        assert server.process.wait(30) == 0


def test_while_stopping_it_is_unready_but_alive_and_answering(serve, policy):
    server = serve(policy, "--shutdown-delay", 120)
    watch = HealthStub(server.channel).Watch(HealthCheckRequest(), timeout=30)
    assert next(watch).status == SERVING
    server.process.terminate()
    assert next(watch).status == NOT_SERVING
    until(lambda: server.admin("/readyz").status == 503)
    assert server.admin("/healthz").status == 200
    with channel(server.address) as newcomer:
        assert ask(newcomer, web_check()).status == 200


def test_a_check_that_has_begun_is_answered_before_the_exit(serve, policy):
    server = serve(policy, "--shutdown-delay", 0)
    assert server.verdict(web_check()) == 200

    def slowly():
        # The call's headers are on their way; its message follows the signal.
        time.sleep(1)
        server.process.terminate()
        time.sleep(1)
        yield web_check().SerializeToString()

    call = server.channel.stream_unary(CHECK, None, CheckResponse.FromString)
    assert call(slowly(), timeout=30).HasField("ok_response")
    assert server.process.wait(30) == 0


def test_running_out_of_descriptors_passes(serve, policy):
    server = serve(policy)
    _, most = resource.prlimit(server.process.pid, resource.RLIMIT_NOFILE)
    resource.prlimit(server.process.pid, resource.RLIMIT_NOFILE, (48, most))
    crowd = [connect(server.port) for _ in range(64)]
    time.sleep(0.5)
    for client in crowd:
        client.close()
    assert server.verdict(web_check()) == 200
