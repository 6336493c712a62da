"""What `iamgate envoy` prints sends a request only to the host or destination that was judged."""

import contextlib
import json
import subprocess

import pytest
import yaml

from harness.checks import connect_check
from harness.envoy import ENVOY, PrintedEnvoy, oldest_envoy, printed_config
from harness.policy import TUNNEL, app, grant, write_policy
from harness.process import iamgate
from harness.tokens import bearer
from harness.web import Echo, Handler, Loopback, connect, echoes, exchange, fetch

APPS = {
    "hr": "hr.example.com",
    "deep": "*.eu.example.com",
    "wild": "*.example.com",
    "rest": "*",
}
PLAIN_HOSTS = {
    "hr.example.com": "hr",
    "HR.Example.COM": "hr",
    "hr.example.com.": "hr",
    "hr.example.com:8443": "hr",
    "HR.example.com.:8443": "hr",
    "a.hr.example.com": "wild",
    "eu.example.com": "wild",
    "a.b.EU.example.com.": "deep",
    "example.com": "rest",
    "hr.example.com.example.org": "rest",
}
ODD_HOSTS = [
    *(
        f"hr.example.com{end}"
        for end in ("..", "..:80", ":", ".:", ":080", ":+80", ":99999", ":1:2")
    ),
    *(f"{start}.example.com" for start in ("", ".hr", "hr.", "%68r", "a@hr", "*", ".eu")),
    "\uff48r.example.com".encode().decode("latin-1"),
    "[hr.example.com]",
]


@pytest.fixture
def running():
    with contextlib.ExitStack() as stack:
        yield stack.enter_context


class Port(Handler):
    def do_GET(self):
        self.reply(self.server.port)


def tunnels(name, *destinations):
    """A resource that only NAME@example.com may tunnel to."""
    binding = grant(f"user:{name}@example.com", role=TUNNEL)
    return app(binding, name=name, destinations=list(destinations))


def reaches(envoy, who, authority, headers=None):
    with connect(envoy.port) as client:
        sent = {"host": authority, **bearer(f"{who}@example.com"), **(headers or {})}
        return exchange(client, "CONNECT", authority, sent).status == 200 and echoes(client)


def test_each_person_reaches_only_their_own_app_however_the_host_is_spelt(running, serve, tmp_path):
    ports = {name: running(Loopback(Port)).port for name in APPS}
    resources = [
        app(grant(f"user:{name}@example.com"), name=name, hosts=[APPS[name]], upstream=url)
        for name, port in ports.items()
        for url in [f"http://127.0.0.1:{port}"]
    ]
    unrouted = app(grant("allUsers"), name="unrouted", hosts=["new.example.com"])
    policy = write_policy(tmp_path, *resources, unrouted)
    envoy = running(PrintedEnvoy(policy, serve(policy).address))
    for name, port in ports.items():
        token = bearer(f"{name}@example.com")
        for host in [*PLAIN_HOSTS, *ODD_HOSTS]:
            reply = fetch(envoy.port, "/", token, host=host)
            assert reply.status != 200 or reply.json() == port, (name, host)
            if host in PLAIN_HOSTS:
                assert reply.status == (200 if PLAIN_HOSTS[host] == name else 403), (name, host)
    for host in ("new.example.com", "NEW.example.com.:1"):
        assert fetch(envoy.port, host=host).status == 404
    for end in ("..", ":", ".:", ":+80", ":99999", ":1:2"):
        assert fetch(envoy.port, host=f"new.example.com{end}").status in (400, 404), end
    assert "unrouted has no upstream" in iamgate("envoy", "--policy", policy).stderr


def test_a_tunnel_goes_only_to_what_is_listed_and_judged(running, serve, tmp_path):
    exact, named, ranged, unlisted = (running(Loopback(Echo)).port for _ in range(4))
    policy = write_policy(
        tmp_path,
        tunnels("exact", f"127.0.0.1:{exact}"),
        tunnels("named", f"localhost:{named}"),
        tunnels("ranged", f"127.0.0.0/8:{ranged}", f"0.0.0.0/0:{exact}", f"0.0.0.0/0:{named}"),
        tunnels("any", "*"),
    )
    envoy = running(PrintedEnvoy(policy, serve(policy).address))
    plain = ["127.0.0.1", "localhost", "LocalHost"]
    mapped = ["[::ffff:127.0.0.1]", "[::ffff:7f00:1]"]
    reached = {
        (who, host, port)
        for who in ("exact", "named", "ranged", "any")
        for host in [*plain, *mapped]
        for port in (exact, named, ranged, unlisted)
        if reaches(envoy, who, f"{host}:{port}")
    }
    assert reached == {
        ("exact", "127.0.0.1", exact),
        ("named", "localhost", named),
        ("named", "LocalHost", named),
    }
    upgrade = {"connection": "upgrade", "upgrade": "websocket"}
    assert not reaches(envoy, "any", f"127.0.0.1:{unlisted}", upgrade)


@pytest.mark.parametrize("host", ["127.1", "2130706433", "0x7f.0.0.1", "127.0.0.01", "0177.0.0.1"])
def test_an_odd_spelling_of_an_address_is_refused_before_envoy_resolves_it(serve, tmp_path, host):
    server = serve(write_policy(tmp_path, tunnels("mia", "*")))
    assert server.verdict(connect_check(f"{host}:22", bearer())) == 400


def varied(folder):
    hosts = ["*.example.com", "null", "10.0.0.1", "[2001:db8::1]"]
    return write_policy(
        folder,
        app(name="a", hosts=hosts, upstream="https://app.internal"),
        app(name="b", hosts=["true", "1e3.example.org"], upstream="https://[2001:db8::2]:8443/"),
        tunnels("c", "10.0.0.0/8", "10.1.2.3:22", "2001:db8::/32", "db.internal:5432", "no", "*"),
    )


@pytest.mark.parametrize("is_oldest", [True, False])
def test_it_validates_on_the_oldest_and_the_newest_envoy(tmp_path, is_oldest):
    for policy in (varied(tmp_path / "varied"), write_policy(tmp_path / "web", app(hosts=["a"]))):
        (policy / "envoy.yaml").write_text(printed_config(policy, "--console-url", "https://c.io"))
        command = [oldest_envoy() if is_oldest else ENVOY, "--mode", "validate", "-c", "envoy.yaml"]
        done = subprocess.run(command, cwd=policy, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert "deprecated" not in done.stderr.lower()


def test_names_stay_text(tmp_path):
    path = 'a: b\n- "c" #{d}'
    config = yaml.safe_load(printed_config(varied(tmp_path), "--tls-cert", path, "--tls-key", "~"))
    [chain] = config["static_resources"]["listeners"][0]["filter_chains"]
    assert chain["transport_socket"]["typed_config"]["common_tls_context"]["tls_certificates"] == [
        {"certificate_chain": {"filename": path}, "private_key": {"filename": "~"}}
    ]
    hosts = chain["filters"][0]["typed_config"]["route_config"]["virtual_hosts"]
    domains = {domain for host in hosts for domain in host["domains"]}
    assert domains >= {"*", "*.example.com", "null", "true", "[2001:db8::1]"}


def test_no_cidr_leads_to_loopback_unspecified_or_link_local_addresses(tmp_path):
    config = yaml.safe_load(printed_config(write_policy(tmp_path, tunnels("a", "0.0.0.0/0"))))
    _, excepted = json.dumps(config).split('"not_rule"')
    for network in ("0.0.0.0/8", "127.0.0.0/8", "169.254.0.0/16", "::/127", "fe80::/10"):
        address, bits = network.split("/")
        assert json.dumps({"address_prefix": address, "prefix_len": int(bits)}) in excepted


@pytest.mark.parametrize(
    "url", ["app:80", "ftp://app", "http://app/x", "http://a@app", "http://app:0", "http://a\nb: c"]
)
def test_a_bad_upstream_is_refused(tmp_path, url):
    done = iamgate("envoy", "--policy", write_policy(tmp_path, app(upstream=url)))
    assert (done.returncode, done.stdout) == (2, "")
    assert "is not an upstream" in done.stderr
