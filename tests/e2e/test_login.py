"""`iamgate login` with npm's `oidc-provider`, and tunnels that use the saved login."""

import json
import re

import pytest

from harness.policy import TUNNEL, app, grant, write_policy
from harness.process import BINARY, PATIENCE, Process, iamgate, until
from harness.provider import CLI_CLIENT_ID, CLIENT_ID, Provider, approve_device, choose_account
from harness.services import Edge
from harness.tokens import token
from harness.web import Echo, Loopback

ANA = "ana@example.com"


@pytest.fixture(scope="module")
def destination():
    with Loopback(Echo) as echo:
        yield f"127.0.0.1:{echo.port}"


@pytest.fixture(scope="module")
def edge(destination, tmp_path_factory):
    with Provider("https://wiki.example.com/_iamgate/callback") as provider:
        issuer = {"issuer": provider.issuer, "audiences": [CLIENT_ID, CLI_CLIENT_ID]}
        sign_in = {"issuer": provider.issuer, "clientId": CLIENT_ID, "cliClientId": CLI_CLIENT_ID}
        policy = write_policy(
            tmp_path_factory.mktemp("policy"),
            app(grant(f"user:{ANA}", role=TUNNEL), destinations=[destination]),
            identity={"issuers": [issuer | {"emailDomains": ["example.com"]}], "signIn": sign_in},
            selectBy="host",
        )
        with Edge(policy, tmp_path_factory.mktemp("edge")) as running:
            yield running


@pytest.fixture(autouse=True)
def logins(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    monkeypatch.setenv("BROWSER", "false")
    return tmp_path / "iamgate/logins"


def start_login(edge, *flags):
    return Process([BINARY, "login", edge.url, "--ca", edge.ca, "--yes", *flags])


def assert_connects(edge, destination):
    done = iamgate("tunnel", destination, "--via", edge.url, stdin="hello")
    assert (done.returncode, done.stdout) == (0, "220 ready\nhello"), done.stderr


def test_a_browser_login_is_private_refreshes_and_expires(edge, destination, page, logins):
    with start_login(edge) as login:
        page.goto(login.wait_for(lambda: re.search(r"go to:\n +(\S+)\n", login.stderr))[1])
        choose_account(page, ANA)
        assert login.process.wait(PATIENCE) == 0
        assert f"as {ANA}" in login.stderr
    [saved] = logins.glob("*.json")
    assert (logins.stat().st_mode & 0o777, saved.stat().st_mode & 0o777) == (0o700, 0o600)
    assert_connects(edge, destination)

    def change(**fields):
        saved.write_text(json.dumps(json.loads(saved.read_text()) | fields))

    change(idToken=token(exp=1))
    assert_connects(edge, destination)

    other_origin = iamgate(
        "tunnel", destination, "--via", f"localhost:{edge.port}", "--ca", edge.ca
    )
    assert "needs a login" in other_origin.stderr

    change(idToken=token(exp=1), refreshToken="forgotten")
    done = iamgate("tunnel", destination, "--via", edge.url)
    assert done.returncode == 2
    assert f"your login has expired; run `iamgate login {edge.url}`" in done.stderr

    assert iamgate("logout").returncode == 0
    assert not saved.exists()


def test_a_device_login(edge, destination, page):
    with start_login(edge, "--device") as login:
        shown = until(lambda: re.search(r"go to (\S+) and enter the code (\S+)\n", login.stderr))
        approve_device(page, f"{shown[1]}?user_code={shown[2]}", ANA)
        assert login.process.wait(PATIENCE) == 0
    assert_connects(edge, destination)


def test_a_first_login_needs_a_yes(edge, logins):
    done = iamgate("login", edge.url, "--ca", edge.ca, stdin="\n")
    assert done.returncode == 2
    assert CLI_CLIENT_ID in done.stderr
    assert "you did not confirm" in done.stderr
    assert not list(logins.glob("*.json"))
