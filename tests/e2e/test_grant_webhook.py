"""`--grant-webhook-file`."""

import json
import threading

import pytest

from harness.grants import entitled, entitlement, reaches
from harness.process import free_port, until
from harness.server import refusal
from harness.web import Handler, Loopback

LOST = "iamgate_grant_webhook_lost_total"
SECRET = "/hooks/a-secret"


@pytest.fixture
def receiver():
    messages, is_up = [], threading.Event()
    is_up.set()

    class Receiver(Handler):
        def do_POST(self):
            messages.append(json.loads(self.body()) | {"path": self.path})
            self.reply("ok", 200 if is_up.wait(30) else 500)

    with Loopback(Receiver) as server:
        server.messages, server.is_up = messages, is_up
        yield server
        is_up.set()


@pytest.fixture
def hooked(serve_api, receiver, tmp_path):
    url = tmp_path / "webhook"
    url.write_text(f"http://127.0.0.1:{receiver.port}{SECRET}\r\n")
    return serve_api(entitled(tmp_path / "policy", entitlement()), "--grant-webhook-file", url)


def test_each_change_is_told_with_peoples_words_as_text(hooked, receiver, tmp_path):
    mia, ann = hooked.client("mia"), hooked.client("ann")
    words = "<!channel> `\n<https://evil.example|urgent> & more"

    def told(count):
        until(lambda: len(receiver.messages) == count)
        return receiver.messages[-1]

    first = mia.grant("request", "ssh", "--duration", "30m", "--justification", words)["id"]
    asked = told(1)
    assert (asked["path"], asked["grant"]["justification"]) == (SECRET, words)
    assert asked["text"].startswith("`user:mia@example.com` asks for `ssh` on ")
    assert asked["text"].endswith(
        f"for 30m (grant {first}): "
        "`&lt;!channel&gt; ' &lt;https://evil.example|urgent&gt; &amp; more`"
    )
    ann.grant("approve", first)
    assert told(2)["text"].startswith("`user:ann@example.com` approved `ssh`")
    mia.grant("revoke", first)
    told(3)
    second = mia.grant("request", "ssh")["id"]
    told(4)
    ann.grant("deny", second)
    told(5)
    mia.grant("request", "ssh")
    told(6)
    entitled(tmp_path / "policy", entitlement(name="other"))
    assert told(7)["text"].startswith("An edit of the policy revoked `ssh`")
    events = " ".join(message["event"] for message in receiver.messages)
    assert events == "requested approved revoked requested denied requested revoked"
    assert hooked.metric(LOST) == 0


def test_a_receiver_that_hangs_or_is_away_loses_only_its_messages(hooked, receiver, tmp_path):
    receiver.is_up.clear()
    grant = hooked.client("mia").grant("request", "ssh")["id"]
    hooked.client("ann").grant("approve", grant)
    assert reaches(hooked)
    until(lambda: len(receiver.messages) == 2)
    until(lambda: hooked.metric(LOST) == 2)

    (tmp_path / "webhook").write_text(f"http://127.0.0.1:{free_port()}{SECRET}")
    hooked.wait_for(lambda: "grant-webhook" in hooked.stderr.split("did not take")[-1])
    hooked.client("mia").grant("revoke", grant)
    assert not reaches(hooked)
    until(lambda: hooked.metric(LOST) == 3)
    assert len(receiver.messages) == 2
    assert SECRET not in hooked.stderr


def test_a_file_without_a_url_stops_the_start_and_is_not_quoted(tmp_path):
    url = tmp_path / "webhook"
    url.write_text(f"hooks.example.com{SECRET}")
    policy = entitled(tmp_path / "policy", entitlement())
    message = refusal(policy, "--api", f"127.0.0.1:{free_port()}", "--grant-webhook-file", url)
    assert "--grant-webhook-file" in message
    assert SECRET not in message
