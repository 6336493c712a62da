"""Metrics, traces and the server's own log."""

import json
import signal
import subprocess
import threading

import pytest
from envoy.service.auth.v3.external_auth_pb2 import CheckResponse
from prometheus_client.parser import text_string_to_metric_families

from harness.checks import tcp_check, web_check
from harness.policy import app, grant, write, write_policy
from harness.process import free_port, program, throughout, until
from harness.server import CHECK
from harness.tokens import Key, bearer
from harness.web import Handler, Loopback

TRACE, PARENT = "0af7651916cd43dd8448eb211c80319d", "00f067aa0ba902b8"
DECISIONS = "iamgate_decisions_total"
LOST = "iamgate_spans_lost_total"


@pytest.fixture
def policy(tmp_path):
    wiki = app(grant("user:mia@example.com", when="request.path == '/'"), hosts=["*.example.com"])
    return write_policy(tmp_path, wiki)


class Collecting(Handler):
    def do_POST(self):
        body = self.body()
        self.server.requests.append((self.path, self.headers, body))
        self.server.responsive.wait()
        if self.headers["content-type"] == "application/json":
            self.server.exports.append(json.loads(body))
        self.reply({}, self.server.status)


@pytest.fixture
def collector():
    with Loopback(Collecting) as running:
        running.requests, running.exports, running.status = [], [], 200
        running.responsive = threading.Event()
        running.responsive.set()
        running.url = f"http://127.0.0.1:{running.port}"
        yield running
        running.responsive.set()


def send_traced(server, count=1):
    check = web_check("/", bearer() | {"traceparent": f"00-{TRACE}-{PARENT}-01"})
    for _ in range(count):
        assert server.verdict(check) == 200


def stop(server):
    server.process.send_signal(signal.SIGINT)
    assert server.process.wait(30) == 0


def attributes(owner):
    return {one["key"]: next(iter(one["value"].values())) for one in owner["attributes"]}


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


@pytest.mark.parametrize(
    ("accept", "kind"),
    [
        (None, "text/plain"),
        ("*/*", "text/plain"),
        ("application/openmetrics-text;q=0", "text/plain"),
        ("application/openmetrics-text;q=0.2, text/plain;q=0.9", "text/plain"),
        ("application/openmetrics-text", "application/openmetrics-text"),
        (
            "application/openmetrics-text;version=1.0.0;q=0.5,text/plain;version=0.0.4;q=0.3",
            "application/openmetrics-text",
        ),
    ],
)
def test_metrics_come_in_the_accepted_format(serve, policy, accept, kind):
    reply = serve(policy).admin("/metrics", {"accept": accept} if accept else {})
    assert reply.headers.get_content_type() == kind
    assert reply.text.endswith("# EOF\n") == (kind != "text/plain")


def test_the_text_format_has_every_sample_and_passes_promtool(serve, policy):
    server = serve(policy)
    server.ask(web_check("/", bearer()))
    text = server.admin("/metrics").text
    samples = [one for family in text_string_to_metric_families(text) for one in family.samples]

    def values(samples):
        # The formats spell a bucket's bound differently, as 1 and 1.0.
        return {
            (one.name, *(float(v) if k == "le" else v for k, v in one.labels.items())): one.value
            for one in samples
        }

    assert values(samples) == values(server.samples())
    command = [program("promtool"), "check", "metrics"]
    done = subprocess.run(command, input=text, capture_output=True, text=True)
    assert (done.returncode, done.stdout + done.stderr) == (0, "")


def test_a_span_has_the_verdict_and_nothing_about_the_caller(serve, policy, collector):
    server = serve(policy, "--otlp-endpoint", collector.url)
    send_traced(server)
    [span] = until(lambda: spans(collector))
    assert (span["name"], span["kind"]) == (CHECK.removeprefix("/"), 2)
    found = attributes(span)
    assert found.pop("iamgate.request_id")
    assert found.pop("iamgate.resource")
    assert found == {
        "rpc.system": "grpc",
        "iamgate.allowed": True,
        "iamgate.status": "200",
        "iamgate.reason": "granted",
        "iamgate.version": server.status()["version"],
    }
    resource = collector.exports[0]["resourceSpans"][0]["resource"]
    assert attributes(resource)["service.name"] == "iamgate"
    assert "mia@" not in json.dumps(collector.exports)


@pytest.mark.parametrize(
    ("flag", "variables", "path"),
    [
        ("", {}, "/v1/traces"),
        (None, {"ENDPOINT": "/base/"}, "/base/v1/traces"),
        (None, {"ENDPOINT": "/base", "TRACES_ENDPOINT": "/whole"}, "/whole"),
        ("/flag", {"ENDPOINT": "/base", "TRACES_ENDPOINT": "/whole"}, "/flag"),
    ],
)
def test_the_most_specific_endpoint_wins(serve, policy, collector, flag, variables, path):
    env = {f"OTEL_EXPORTER_OTLP_{name}": collector.url + end for name, end in variables.items()}
    flags = [] if flag is None else ["--otlp-endpoint", collector.url + flag]
    send_traced(serve(policy, *flags, env=env))
    until(lambda: spans(collector))
    assert [request[0] for request in collector.requests] == [path]


@pytest.mark.parametrize(("variable", "name"), [("", "listed"), ("named", "named")])
def test_variables_describe_the_service(serve, policy, collector, variable, name):
    env = {"OTEL_SERVICE_NAME": variable, "OTEL_RESOURCE_ATTRIBUTES": "zone=a,service.name=listed"}
    send_traced(serve(policy, "--otlp-endpoint", collector.url, env=env))
    [export] = until(lambda: collector.exports)
    found = attributes(export["resourceSpans"][0]["resource"])
    assert (found["service.name"], found["zone"]) == (name, "a")


@pytest.mark.parametrize(
    ("protocol", "kind", "trace"),
    [
        ("http/protobuf", "application/x-protobuf", bytes.fromhex(TRACE)),
        ("grpc", "application/json", TRACE.encode()),
    ],
)
def test_the_flag_takes_either_http_protocol(serve, policy, collector, protocol, kind, trace):
    env = {"OTEL_EXPORTER_OTLP_PROTOCOL": protocol}
    send_traced(serve(policy, "--otlp-endpoint", collector.url, env=env))
    [(_, headers, body)] = until(lambda: collector.requests)
    assert headers["content-type"] == kind
    assert trace in body


def test_credentials_reach_the_collector_and_no_log(serve, policy, collector):
    collector.status = 503
    env = {"OTEL_EXPORTER_OTLP_HEADERS": "authorization=Bearer%20SECRET,x-team=iam"}
    url = f"{collector.url}/SECRET?key=SECRET"
    server = serve(policy, "--otlp-endpoint", url, "--log-level", "debug", env=env)
    for count in (1, 2):
        send_traced(server)
        until(lambda count=count: server.metric(LOST) == count)
    stop(server)
    sent = [(headers["authorization"], headers["x-team"]) for _, headers, _ in collector.requests]
    assert sent == [("Bearer SECRET", "iam")] * 2
    [warning] = (line for line in server.stderr.splitlines() if "cannot send spans" in line)
    assert "503" in warning
    assert "SECRET" not in server.stderr


@pytest.mark.parametrize(
    ("name", "value", "warning", "count"),
    [
        ("OTEL_SDK_DISABLED", "TRUE", None, 0),
        ("OTEL_SDK_DISABLED", "false", None, 1),
        ("OTEL_TRACES_EXPORTER", "none", None, 0),
        ("OTEL_EXPORTER_OTLP_PROTOCOL", "grpc", "expected http/json", 0),
        ("OTEL_EXPORTER_OTLP_COMPRESSION", "gzip", None, 1),
        ("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", "no url SECRET", "TRACES_ENDPOINT", 0),
        ("OTEL_BSP_SCHEDULE_DELAY", "0", "OTEL_BSP_SCHEDULE_DELAY", 1),
        ("OTEL_BSP_MAX_QUEUE_SIZE", str(2**60), "OTEL_BSP_MAX_QUEUE_SIZE", 1),
    ],
)
def test_no_variable_stops_the_server(serve, policy, collector, name, value, warning, count):
    server = serve(policy, env={"OTEL_EXPORTER_OTLP_ENDPOINT": collector.url, name: value})
    send_traced(server)
    stop(server)
    assert len(spans(collector)) == count
    assert warning is None or warning in server.stderr
    assert "SECRET" not in server.stderr


def test_spans_wait_for_the_scheduled_delay_or_the_stop(serve, policy, collector):
    env = {"OTEL_BSP_SCHEDULE_DELAY": "600000"}
    server = serve(policy, "--otlp-endpoint", collector.url, env=env)
    send_traced(server, 3)
    throughout(lambda: not collector.requests, 1)
    stop(server)
    assert len(spans(collector)) == 3


def test_spans_past_a_full_queue_are_counted(serve, policy, collector):
    collector.responsive.clear()
    env = {"OTEL_BSP_MAX_QUEUE_SIZE": "4", "OTEL_BSP_MAX_EXPORT_BATCH_SIZE": "1"}
    server = serve(policy, "--otlp-endpoint", collector.url, env=env)
    send_traced(server)
    until(lambda: collector.requests)
    send_traced(server, 10)
    assert server.metric(LOST) == 6
    collector.responsive.set()
    until(lambda: len(collector.exports) == len(spans(collector)) == 5)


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
