"""`iamgate tunnel` and stock clients, through Envoy with TLS, to real servers."""

import random
import re
import socketserver
import subprocess

import pytest

from harness.certificates import Authority
from harness.policy import TUNNEL, app, grant, write_policy
from harness.process import BINARY, PATIENCE, Process, environment, free_port, iamgate, program
from harness.services import Edge, postgres, postgres_program, sshd
from harness.tokens import token
from harness.web import Echo, Loopback, Mirror

MIA = "mia@example.com"


class Count(socketserver.StreamRequestHandler):
    """Answers only once the client has finished."""

    def handle(self):
        self.wfile.write(b"%d" % len(self.rfile.read()))


@pytest.fixture(scope="module")
def ports():
    with Loopback(Echo) as echo, Loopback(Count) as count, Loopback(Mirror) as web:
        running = {"echo": echo.port, "count": count.port, "web": web.port}
        yield running | {name: free_port() for name in ("ssh", "postgres", "down")}


@pytest.fixture(scope="module")
def edge(ports, tmp_path_factory):
    listed = [f"127.0.0.1:{port}" for port in ports.values()]
    hosts = app(grant(f"user:{MIA}", role=TUNNEL), destinations=listed)
    policy = write_policy(tmp_path_factory.mktemp("policy"), hosts, selectBy="host")
    with Edge(policy, tmp_path_factory.mktemp("edge")) as running:
        yield running


@pytest.fixture(autouse=True)
def no_saved_login(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))


def tunnel(edge, port, email=MIA, via=None, ca=None):
    flags = ["--via", via or edge.url, "--ca", ca or edge.ca]
    return ["tunnel", f"127.0.0.1:{port}", *flags, "--token", token(email=email)]


def output(*command, stdin=""):
    words = [str(word) for word in command]
    options = {"text": True, "timeout": PATIENCE, "env": environment(), "check": True}
    return subprocess.run(words, input=stdin, stdout=subprocess.PIPE, **options).stdout


def test_ssh_and_a_large_scp(edge, ports, tmp_path):
    sent, copy = tmp_path / "sent", tmp_path / "copy"
    sent.write_bytes(random.Random(1).randbytes(32 << 20))
    command = f"{BINARY} tunnel %h:%p --via {edge.url} --ca {edge.ca} --token {token(email=MIA)}"
    with sshd(tmp_path, ports["ssh"]) as config:
        flags = ["-F", config, "-o", f"ProxyCommand={command}"]
        assert output(program("ssh"), *flags, "db", "tr a-z A-Z", stdin="hello") == "HELLO"
        output(program("scp"), *flags, f"db:{sent}", copy)
    assert copy.read_bytes() == sent.read_bytes()


def test_psql_connects_twice_to_one_listener(edge, ports):
    port = free_port()
    command = [BINARY, *tunnel(edge, ports["postgres"]), "--listen", f"127.0.0.1:{port}"]
    with postgres(ports["postgres"]), Process(command) as listener:
        listener.wait_for(lambda: "Listening" in listener.stderr)
        psql = [postgres_program("psql"), f"postgres://postgres@127.0.0.1:{port}", "-XAtc"]
        output(*psql, "create table numbers as select generate_series(1, 100) n")
        assert output(*psql, "select sum(n) from numbers") == "5050\n"


def test_a_server_may_speak_first(edge, ports):
    command = [str(word) for word in (BINARY, *tunnel(edge, ports["echo"]))]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=environment(), **pipes) as client:
        assert client.stdout.readline() == Echo.BANNER
        assert client.communicate(b"hello", PATIENCE)[0] == b"hello"
    assert client.returncode == 0


def test_an_answer_arrives_after_a_half_close(edge, ports):
    done = iamgate(*tunnel(edge, ports["count"]), stdin="x" * 5_000_000)
    assert (done.returncode, done.stdout) == (0, "5000000"), done.stderr


def test_a_refusal_names_person_destination_and_request(edge, ports):
    done = iamgate(*tunnel(edge, ports["echo"], "bo@example.com"))
    assert (done.returncode, done.stdout) == (1, "")
    assert f"bo@example.com may not connect to 127.0.0.1:{ports['echo']}" in done.stderr
    request_id = re.search(r"request id ([0-9a-f-]{36})", done.stderr)[1]
    edge.server.wait_for(lambda: request_id in edge.server.stdout)


def test_each_failure_says_what_to_do(edge, ports, tmp_path):
    echo = ports["echo"]
    cases = [
        (tunnel(edge, echo, via=f"https://127.0.0.1:{free_port()}"), 2, "check the address"),
        (tunnel(edge, echo, ca=Authority(tmp_path, "other").certificate), 2, "pass --ca"),
        (tunnel(edge, ports["down"]), 2, "tell whoever runs it"),
        (tunnel(edge, echo)[:-2], 1, f"run `iamgate login {edge.url}`"),
    ]
    for command, status, advice in cases:
        done = iamgate(*command)
        assert (done.returncode, done.stdout) == (status, ""), done.stderr
        assert advice in done.stderr


def test_curl_takes_the_token_as_a_password(edge, ports):
    proxy = ["-p", "-x", edge.url, "--proxy-cacert", edge.ca, "-U", f"me:{token(email=MIA)}"]
    quiet = ["-sS", "-o", "/dev/null", "-w", "%{http_connect} %{http_code}"]
    assert output(program("curl"), *proxy, *quiet, f"http://127.0.0.1:{ports['web']}/") == "200 200"


def test_socat_takes_the_token_as_a_password(edge, ports):
    # Its proxy address has no TLS, so a second socat adds that.
    socat, port = program("socat"), free_port()
    secured = f"OPENSSL:127.0.0.1:{edge.port},cafile={edge.ca}"
    with Process(
        [socat, "-d", "-d", f"TCP-LISTEN:{port},bind=127.0.0.1,reuseaddr", secured]
    ) as tls:
        tls.wait_for(lambda: "listening" in tls.stderr)
        options = f"proxyport={port},proxyauth=me:{token(email=MIA)},readbytes={len(Echo.BANNER)}"
        far = f"PROXY:127.0.0.1:127.0.0.1:{ports['echo']},{options}"
        assert output(socat, "-u", far, "-") == "220 ready\n"
