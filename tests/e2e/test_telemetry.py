"""Metrics, traces and the server's own log."""

import json

import pytest
from envoy.service.auth.v3.external_auth_pb2 import CheckResponse

from harness.checks import tcp_check, web_check
from harness.policy import app, grant, write, write_policy
from harness.process import free_port, until
from harness.server import CHECK
from harness.tokens import Key, bearer
from harness.web import Handler, Loopback

TRACE, PARENT = "0af7651916cd43dd8448eb211c80319d", "00f067aa0ba902b8"
DECISIONS = "iamgate_decisions_total"


@pytest.fixture
def policy(tmp_path):
    wiki = app(grant("user:mia@example.com", when="request.path == '/'"), hosts=["*.example.com"])
    return write_policy(tmp_path, wiki)


class Collecting(Handler):
    def do_POST(self):
        body = self.body()
        if self.path == "/v1/traces":
            assert self.headers["content-type"] == "application/json"
            self.server.exports.append(json.loads(body))
        self.reply({})


@pytest.fixture
def collector():
    with Loopback(Collecting) as running:
        running.exports = []
        running.url = f"http://127.0.0.1:{running.port}"
        yield running


def spans(collector):
    resources = [one for export in collector.exports for one in export["resourceSpans"]]
    return [span for one in resources for scope in one["scopeSpans"] for span in scope["spans"]]


def test_each_check_is_counted_by_reason_and_timed(serve, policy):
    server = serve(policy)
    checks = {
        "granted": [web_check("/", bearer())] * 3,
        "no_binding": [web_check("/"), web_check("/a", bearer())],
        "unknown_resource": [tcp_check()],
        "malformed_request": [web_check("/%"), b"\x80"],
    }
    for reason, sent in checks.items():
        for check in sent:
            server.ask(check)
        assert server.metric(DECISIONS, reason=reason) == len(sent)
    assert server.metric(DECISIONS) == server.metric("iamgate_check_duration_seconds_count") == 8
    assert server.metric("iamgate_check_duration_seconds_sum") > 0


def test_token_failures_are_told_apart(serve, policy):
    server = serve(policy)
    failing = [
        bearer(exp=1),
        bearer(aud="x"),
        bearer(key=Key()),
        bearer(key=Key(kid="x")),
        bearer(email_verified=False),
    ]
    for headers in [*failing, bearer(), {}]:
        server.ask(web_check("/", headers))
    counts = [one.value for one in server.samples() if one.name == "iamgate_token_failures_total"]
    assert [count for count in counts if count] == [1] * len(failing)


def test_clients_cannot_add_series(serve, policy):
    server = serve(policy)

    def series_after(numbers):
        for n in numbers:
            for headers in (
                bearer(f"u{n}@example.com"),
                bearer(key=Key(kid=f"k{n}")),
                bearer(iss=f"i{n}"),
            ):
                server.ask(web_check(f"/{n}", headers, host=f"h{n}.example.com", method=f"M{n}"))
            server.ask(web_check(route={"resource": f"wiki/{n}"}))
        return {(one.name, str(one.labels)) for one in server.samples()}

    assert series_after([0]) == series_after(range(1, 30))


def test_a_span_joins_envoys_trace(serve, start_envoy, policy, collector):
    server = serve(policy, "--otlp-endpoint", collector.url)
    exporter = {
        "http_uri": {"uri": "http://mirror/v1/traces", "cluster": "mirror", "timeout": "1s"}
    }
    provider = {
        "name": "envoy.tracers.opentelemetry",
        "typed_config": {
            "@type": "type.googleapis.com/envoy.config.trace.v3.OpenTelemetryConfig",
            "service_name": "envoy",
            "http_service": exporter,
        },
    }
    envoy = start_envoy(server.address, manager={"tracing": {"provider": provider}})
    reply = envoy.get("/?key=SECRET", bearer() | {"traceparent": f"00-{TRACE}-{PARENT}-01"})
    assert reply.status == 200
    [span] = until(lambda: spans(collector))
    assert span["traceId"] == TRACE
    # Its parent is Envoy's span for the check, not the client's.
    assert len(span["parentSpanId"]) == len(span["spanId"]) == 16
    assert span["parentSpanId"] not in (PARENT, span["spanId"])
    assert 0 < int(span["startTimeUnixNano"]) <= int(span["endTimeUnixNano"])
    assert "granted" in json.dumps(span["attributes"])
    assert "SECRET" not in json.dumps(collector.exports)


def test_only_sampled_traces_get_a_span_and_a_stop_sends_the_last(serve, policy, collector):
    server = serve(policy, "--otlp-endpoint", collector.url, "--shutdown-delay", 0)
    call = server.channel.unary_unary(CHECK)
    for parent in [
        f"00-{'1' * 32}-{PARENT}-00",
        f"00-{'0' * 32}-{PARENT}-01",
        "junk",
        f"00-{TRACE}-{PARENT}-01",
    ]:
        call(web_check().SerializeToString(), metadata=[("traceparent", parent)])
    server.process.terminate()
    assert server.process.wait(30) == 0
    assert [(span["traceId"], span["parentSpanId"]) for span in spans(collector)] == [
        (TRACE, PARENT)
    ]


def test_an_absent_collector_changes_no_answer(serve, policy):
    server = serve(
        policy, "--otlp-endpoint", f"http://127.0.0.1:{free_port()}", "--shutdown-delay", 0
    )
    call = server.channel.unary_unary(CHECK, None, CheckResponse.FromString)
    check, parent = web_check("/", bearer()).SerializeToString(), f"00-{TRACE}-{PARENT}-01"
    assert {call(check, metadata=[("traceparent", parent)]).status.code for _ in range(300)} == {0}
    server.process.terminate()
    assert server.process.wait(30) == 0


def test_the_json_log_is_one_object_a_line_even_for_a_policy_error(serve, policy):
    server = serve(policy, "--log-format", "json")
    write(policy / "iamgate.yaml", "version: 1\nresorces: []\n")
    until(lambda: "resorces" in server.stderr and server.stderr.endswith("\n"))
    levels = {json.loads(line)["level"] for line in server.stderr.splitlines()}
    assert levels & {"WARN", "ERROR"}
    assert server.stdout == ""
