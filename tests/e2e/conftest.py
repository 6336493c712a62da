"""Fixtures that start things and stop them when the test ends."""

import contextlib

import pytest

from harness.api import ApiServer
from harness.browser import chromium
from harness.cluster import Cluster
from harness.console import Console
from harness.envoy import Envoy
from harness.server import Server
from harness.tokens import Issuer


def _starter(kind):
    with contextlib.ExitStack() as running:
        yield lambda *arguments, **options: running.enter_context(kind(*arguments, **options))


@pytest.fixture
def serve():
    """`serve(policy, *flags)` gives a ready Server."""
    yield from _starter(Server)


@pytest.fixture
def start_console():
    """`start_console(policy, *flags)` gives a ready Server with its console on."""
    yield from _starter(Console)


@pytest.fixture
def serve_api():
    """`serve_api(policy, *flags)` gives a ready ApiServer."""
    yield from _starter(ApiServer)


@pytest.fixture
def start_envoy():
    """`start_envoy(server.address)` gives a ready Envoy."""
    yield from _starter(Envoy)


@pytest.fixture
def start_issuer():
    """`start_issuer(*keys)` gives an Issuer on loopback."""
    yield from _starter(Issuer)


@pytest.fixture(scope="session")
def shared_cluster():
    with Cluster() as started:
        yield started


@pytest.fixture
def cluster(shared_cluster):
    """A running Cluster. Tests share it, so each uses a policy name of its own."""
    shared_cluster.start()
    return shared_cluster


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@pytest.fixture
def page(browser):
    """A Playwright page with no cookies."""
    with contextlib.closing(browser.new_context()) as context:
        yield context.new_page()
