"""The examples do what the manual says, and every policy that we ship is clean."""

import contextlib
import functools
import re
import signal
import socket
import subprocess
from pathlib import Path

import pytest

from harness.process import BINARY, ROOT, Process, environment, iamgate, is_listening, until
from harness.web import fetch

EXAMPLES = ROOT / "examples"
POLICIES = sorted([*EXAMPLES.rglob("iamgate.yaml"), *(ROOT / "deploy").rglob("iamgate.yaml")])
STAYING = "Ctrl-C stops"


@contextlib.contextmanager
def running(name, temporary, *flags):
    variables = {"IAMGATE_BIN": str(BINARY), "TMPDIR": str(temporary)}
    with Process([EXAMPLES / name / "run", *flags], variables, cwd=temporary) as example:
        try:
            yield example
        finally:
            example.process.terminate()
            example.process.wait(30)
            print(example.stdout)


def wait_until_it_stays(example):
    until(lambda: STAYING in example.stdout or example.process.poll() is not None, 120)
    assert example.process.poll() is None


def names_the_rule_and_the_boundary(log):
    return all(reason in log.read_text() for reason in ("denied_by_rule", "outside_boundary"))


def contents():
    return {path: path.read_bytes() for path in EXAMPLES.rglob("*") if path.is_file()}


@pytest.mark.parametrize("policy", POLICIES, ids=lambda path: str(path.relative_to(ROOT)))
def test_a_shipped_policy_has_no_warning(policy):
    done = iamgate("validate", "--strict", "--policy", policy)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_examples_own_policy_tests_pass():
    folder = EXAMPLES / "envoy"
    done = iamgate("test", "--policy", folder / "policy", folder / "policy-tests.yaml")
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("name", ["envoy", "sign-in"])
def test_once_shows_both_verdicts_and_leaves_nothing_behind(name, tmp_path):
    before = contents()
    with running(name, tmp_path, "--once") as example:
        assert example.process.wait(120) == 0
        assert re.search(r"200 +ana .*/admin", example.stdout)
        assert re.search(r"403 +bo .*/admin", example.stdout)
        if name == "envoy":
            assert re.search(r"open +bo .*\n +cut +bo .*\n +403 +bo ", example.stdout)
    assert contents() == before
    assert list(tmp_path.iterdir()) == []


def test_the_tour_avoids_a_busy_port_and_its_advice_works(tmp_path):
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # Then it is busy already.
            stack.enter_context(socket.create_server(("127.0.0.1", 10000)))
        example = stack.enter_context(running("envoy", tmp_path))
        wait_until_it_stays(example)
        advice = example.stdout.partition("another terminal\n")[2].partition("\n\n")[0]
        port = int(re.search(r"curl .*127\.0\.0\.1:(\d+)", advice)[1])
        assert port != 10000

        def follow_the_advice():
            shell = ["bash", "-c", advice]
            return subprocess.run(shell, capture_output=True, text=True, env=environment()).stdout

        assert "403 Forbidden" in follow_the_advice()
        assert "store.yaml" in follow_the_advice()
        assert "prod-ssh" in follow_the_advice()
        console = int(re.search(r"console +http://127\.0\.0\.1:(\d+)", example.stdout)[1])
        assert fetch(console).status == 200
        store = Path(re.search(r"running policy +(\S+)", example.stdout)[1]) / "store.yaml"
        for log in ("decisions.log", "envoy.log"):
            until(functools.partial(names_the_rule_and_the_boundary, store.parents[1] / log))
        store.write_text(store.read_text().replace("group:shop-admins@", "domain:"))
        until(lambda: "Hello, bo@example.com" in follow_the_advice())

        example.process.send_signal(signal.SIGINT)
        assert example.process.wait(30) == 0
    assert not is_listening(port)
    assert list(tmp_path.iterdir()) == []


def test_the_examples_envoy_leaves_no_way_around_the_refund_limit(tmp_path):
    with running("envoy", tmp_path) as example:
        wait_until_it_stays(example)
        port = int(re.search(r"curl .*127\.0\.0\.1:(\d+)", example.stdout)[1])
        [settings] = tmp_path.glob("*/env")
        bo = {"authorization": f"Bearer {re.search('BO=(.*)', settings.read_text())[1]}"}

        def status(target, method="POST", host="api.example.com"):
            return fetch(port, target, bo, host=host, method=method).status

        assert status("/refunds?euros=100", host="API.example.com.:443") == 200
        for query in [
            "",
            "?euros=101",
            "?euros=1&euros=999",
            "?euros=999&x=?euros=1",
            "?euros=-1",
            "?euros=" + "9" * 30,
        ]:
            assert status(f"/refunds{query}") == 403, query
        for path in ["//refunds", "/x/../refunds", "/%72efunds"]:
            assert status(f"{path}?euros=999") == 403, path
        assert status("/refunds;x?euros=999") == status("/refunds?euros=999", "PUT") == 404
        assert status("/refunds?euros=999", host="other.example.com") == 404


def open_websocket(port, path, headers):
    """The status, and the first message if the upgrade went through."""
    headers = {
        "host": "shop.example.com",
        "connection": "upgrade",
        "upgrade": "websocket",
        "sec-websocket-version": "13",
        "sec-websocket-key": "A" * 22 + "==",
        **headers,
    }
    lines = [f"GET {path} HTTP/1.1", *(f"{name}: {value}" for name, value in headers.items())]
    with socket.create_connection(("127.0.0.1", port), 10) as client, client.makefile("rb") as got:
        client.sendall("\r\n".join([*lines, "", ""]).encode())
        status = int(got.readline().split()[1])
        while got.readline().strip():
            pass
        return status, got.read(got.read(2)[1]).decode() if status == 101 else None


def test_the_examples_envoy_passes_what_is_allowed_as_it_was_sent(tmp_path):
    with running("envoy", tmp_path) as example:
        wait_until_it_stays(example)
        port = int(re.search(r"curl .*127\.0\.0\.1:(\d+)", example.stdout)[1])
        [settings] = tmp_path.glob("*/env")
        ana, bo = (
            {"authorization": f"Bearer {re.search(f'{name}=(.*)', settings.read_text())[1]}"}
            for name in ("ANA", "BO")
        )

        assert open_websocket(port, "/admin", ana) == (101, "Hello, ana@example.com.")
        assert open_websocket(port, "/admin", bo) == (403, None)
        assert open_websocket(port, "/admin", {}) == (401, None)

        page = fetch(port, "/admin/team%2Fapp", ana, host="shop.example.com:8443")
        assert "This is shop.example.com:8443/admin/team%2Fapp" in page.text
        assert fetch(port, "/x/..%2Fadmin", bo, host="shop.example.com").status in (400, 403)
        for path in ["/%2Frefunds", "/x/..%2frefunds", "/%5crefunds"]:
            refused = fetch(port, f"{path}?euros=999", bo, host="api.example.com", method="POST")
            assert (refused.status, "%2F" in refused.text) == (400, True), path
