"""A candidate policy that is judged beside the live one and changes nothing."""

import json

import pytest

from harness.checks import web_check
from harness.policy import app, grant, issuer, write, write_policy
from harness.process import until
from harness.server import refusal
from harness.tokens import bearer

DISAGREEMENTS = "iamgate_shadow_disagreements_total"


def opening(folder, *paths, **rest):
    return write_policy(
        folder, app(grant("user:mia@example.com", when=f"request.path in {list(paths)}")), **rest
    )


@pytest.fixture
def live(tmp_path):
    return opening(tmp_path / "live", "/both", "/old")


@pytest.fixture
def candidate(tmp_path):
    return opening(tmp_path / "candidate", "/both", "/new")


def counts(server):
    return [server.metric(DISAGREEMENTS, change=change) for change in ("gains", "loses")]


def test_disagreements_are_counted_and_logged_and_answers_stay(serve, live, candidate, tmp_path):
    log = tmp_path / "decisions.log"
    plain, shadowed = serve(live), serve(live, "--shadow", candidate, "--decision-log", log)
    paths = ["/both", "/neither", "/%zz", "/new", "/new", "/old"]
    for path in paths:
        check = web_check(path, bearer(), request_id="same")
        assert shadowed.ask(check) == plain.ask(check)
    until(lambda: counts(shadowed) == [2, 1])
    until(lambda: log.read_text().count("\n") == len(paths))
    records = [json.loads(line) for line in log.read_text().splitlines()]
    assert [record["shadow"]["allowed"] for record in records[3:]] == [True, True, False]
    assert [record["allowed"] for record in records[3:]] == [False, False, True]
    assert shadowed.metric("iamgate_decisions_total") == len(paths)


def test_the_candidates_own_identity_settings_apply_to_it_alone(serve, live, tmp_path):
    identity = {"issuers": [issuer(audiences=["renamed"])]}
    server = serve(live, "--shadow", opening(tmp_path / "candidate", "/both", identity=identity))
    for _ in range(2):
        assert server.verdict(web_check("/both", bearer(aud="renamed"))) == 401
    assert server.verdict(web_check("/both", bearer())) == 200
    until(lambda: counts(server) == [2, 1])


def test_the_candidate_reloads_and_its_mistakes_stay_its_own(serve, live, candidate):
    server = serve(live, "--shadow", candidate)
    before = server.status()
    opening(candidate, "/both", "/old")
    until(lambda: server.status()["shadow"]["version"] == before["version"])

    write(candidate / "iamgate.yaml", "version: [")
    until(lambda: server.status()["shadow"]["lastError"])
    assert server.status()["lastError"] is None
    assert server.verdict(web_check("/old", bearer())) == 200
    assert counts(server) == [0, 0]


def test_a_broken_candidate_is_fatal_at_start(live, candidate):
    write(candidate / "iamgate.yaml", "version: [")
    assert "candidate" in refusal(live, "--shadow", candidate)
