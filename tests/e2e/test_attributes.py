"""What a condition sees of a CheckRequest. Each policy here compares an attribute with a header."""

import time

import pytest

from harness.checks import connect_check, tcp_check, web_check
from harness.policy import TUNNEL, app, grant, write_policy
from harness.server import Server

GATEWAY = "spiffe://mesh.test/ns/edge/sa/gateway"
WANT = "request.headers['x-want']"
PROBES = {
    "path": f"request.path in [{WANT}, request.headers['x-or']]",
    "host": f"request.host == {WANT}",
    "method": f"request.method == {WANT}",
    "header": f"request.headers['x-team'] == {WANT}",
    "origin": f"has(origin.ip) ? origin.ip == {WANT} : {WANT} == 'absent'",
    "destination": f"destination.ip + '#' + string(destination.port) == {WANT}",
    "time": f"request.time >= timestamp({WANT})",
    "region": f"origin.region_code == {WANT}",
    "type": f"resource.service + ' ' + resource.type == {WANT}",
}
TUNNEL_PROBES = {
    "by-address": "destination.ip == '192.0.2.10' && !has(destination.host)",
    "by-name": "destination.host == 'db.internal' && !has(destination.ip)",
    "port": "destination.port == 5432",
    "no-request": "!has(request.path) && !has(request.host) && !has(request.method)",
    "not-admin": "!request.path.startsWith('/admin')",
    "tunnel-type": "resource.type == 'iap.googleapis.com/TunnelInstance'",
}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    probes = [
        app(grant("allUsers", when=condition, **role), name=name, hosts=[])
        for conditions, role in [(PROBES, {}), (TUNNEL_PROBES, {"role": TUNNEL})]
        for name, condition in conditions.items()
    ]
    identity = {
        "issuers": [],
        "trustDomains": ["mesh.test"],
        "gateways": [GATEWAY],
        "trustedProxies": ["192.0.2.0/28", "2001:db8:1::/48"],
    }
    with Server(write_policy(tmp_path_factory.mktemp("p"), *probes, identity=identity)) as running:
        yield running


@pytest.fixture(params=[False, True], ids=["headers", "header_map"])
def probe(server, request):
    def verdict(name, want, path="/", headers=(), **rest):
        sent = [("x-want", want), *headers]
        check = web_check(path, sent, route={"resource": name}, raw=request.param, **rest)
        return server.verdict(check)

    return verdict


@pytest.mark.parametrize(
    ("path", "as_sent", "normal"),
    [
        ("/Wiki/Home", "/Wiki/Home", None),
        ("/wiki/?q=/../%zz;a#top", "/wiki/", None),
        ("/wiki#a?b", "/wiki", None),
        ("/.well-known/x..y", "/.well-known/x..y", None),
        ("/a%20b/%2525", "/a%20b/%2525", None),
        ("/wiki;lang=de", "/wiki", None),
        ("/wiki;lang=de/edit;x", "/wiki", "/wiki/edit"),
        ("/wiki%3blang/edit", "/wiki%3blang/edit", "/wiki/edit"),
        ("/%77iki/%7Emia", "/%77iki/%7Emia", "/wiki/~mia"),
        ("/a%2fb%5Cc\\d", "/a%2fb%5Cc\\d", "/a/b/c/d"),
        ("///a//b//", "///a//b//", "/a/b/"),
        ("/a/./b/../c", "/a/./b/../c", "/a/c"),
        ("/../../a", "/../../a", "/a"),
        ("/a/b/..", "/a/b/..", "/a/"),
        ("/%c3%a9", "/%c3%a9", "/%C3%A9"),
    ],
)
def test_a_path_is_allowed_only_with_each_of_its_readings(probe, path, as_sent, normal):
    assert probe("path", as_sent, path, [("x-or", normal or "-")]) == 200
    for alone in (as_sent, normal) if normal else ("/other",):
        assert probe("path", alone, path, [("x-or", "-")]) == 403


@pytest.mark.parametrize(
    "path",
    [
        *["", "wiki", "*", "?q", "http://wiki.example.com/"],
        *["/..;/a", "/a/..;x/b", "/a/..%3B/b"],
        *[
            "/a/%2E%2e/b",
            "/a/.%2e/b",
            "/a/..%2Fb",
            "/a\\..\\b",
            "/a/..//b",
            "/a;x/../b",
            "/%61/./b",
        ],
        *["/a;x%2fb", "/a;x%5Cb", "/a;x\\b"],
        *["/%", "/a%4", "/a%g0", "/a%00", "/a%0A", "/a%7f", "/a\tb", "/a\x00", "/a\r\nb"],
    ],
)
def test_a_path_with_further_readings_is_a_bad_request(probe, path):
    assert probe("method", "GET", path) == 400


def test_options_may_ask_about_the_whole_server(probe):
    assert probe("path", "*", "*", [("x-or", "-")], method="OPTIONS") == 200


@pytest.mark.parametrize(
    ("host", "normal"),
    [
        ("Wiki.EXAMPLE.com", "wiki.example.com"),
        ("wiki.example.com.:8443", "wiki.example.com"),
        ("Bücher.example", "xn--bcher-kva.example"),
        ("192.0.2.1:80", "192.0.2.1"),
        ("[2001:DB8::1]:443", "[2001:db8::1]"),
        ("[::1]", "[::1]"),
    ],
)
def test_a_host_has_one_spelling(probe, host, normal):
    assert probe("host", normal, host=host) == 200
    assert probe("host", "other.example.com", host=host) == 403


@pytest.mark.parametrize("host", ["", ":443", "a@b.example", "a.example/b", "a b.example", "[::1"])
def test_an_unclear_host_is_a_bad_request(probe, host):
    assert probe("method", "GET", host=host) == 400


def test_method(probe):
    assert probe("method", "DELETE", method="DELETE") == 200
    assert probe("method", "GET", headers=[("x-http-method-override", "GET")], method="PUT") == 403


def test_repeated_headers_read_as_one_value(probe):
    teams = [("x-team", "red"), ("x-team", "blue")]
    assert probe("header", "red,blue", headers=teams) == 200
    assert probe("header", "red", headers=teams) == 403
    assert probe("header", "") == 403


@pytest.mark.parametrize(
    ("source", "peer", "forwarded", "origin"),
    [
        ("198.51.100.7", "", [], "198.51.100.7"),
        ("::ffff:198.51.100.7", "", [], "198.51.100.7"),
        ("2001:db8:2::7", "", [], "2001:db8:2::7"),
        ("198.51.100.7", "", ["203.0.113.1"], "198.51.100.7"),
        ("192.0.2.1", "", ["203.0.113.1"], "203.0.113.1"),
        ("::ffff:192.0.2.1", "", ["::ffff:203.0.113.1"], "203.0.113.1"),
        ("2001:db8:1::1", "", ["203.0.113.1"], "203.0.113.1"),
        ("192.0.2.1", "", ["junk, 203.0.113.2, 203.0.113.1 , 192.0.2.2"], "203.0.113.1"),
        ("192.0.2.1", "", ["203.0.113.2", "203.0.113.1"], "203.0.113.1"),
        ("192.0.2.1", "", [], "absent"),
        ("192.0.2.1", "", ["192.0.2.2"], "absent"),
        ("192.0.2.1", "", ["203.0.113.1, unknown"], "absent"),
        ("192.0.2.1", "", ["203.0.113.1,"], "absent"),
        ("", "", ["203.0.113.1"], "absent"),
        ("198.51.100.7", GATEWAY, ["203.0.113.2, 203.0.113.1"], "203.0.113.1"),
        ("198.51.100.7", GATEWAY, ["203.0.113.1, 192.0.2.2"], "203.0.113.1"),
        ("198.51.100.7", GATEWAY, [], "absent"),
        ("198.51.100.7", "spiffe://mesh.test/ns/a/sa/b", ["203.0.113.1"], "198.51.100.7"),
    ],
)
def test_origin(probe, source, peer, forwarded, origin):
    headers = [("x-forwarded-for", value) for value in forwarded]
    assert probe("origin", origin, headers=headers, source=source, peer=peer) == 200
    assert probe("origin", "0.0.0.0", headers=headers, source=source, peer=peer) == 403


def test_a_web_request_knows_the_address_that_it_reached(probe):
    assert probe("destination", "192.0.2.77#81", ip="::ffff:192.0.2.77", port=81) == 200
    assert probe("destination", "192.0.2.77#81", ip="192.0.2.77", port=82) == 403


def test_time_is_the_servers_and_not_the_checks(server):
    for offset, verdict in [(-600, 200), (600, 403)]:
        want = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(time.time() + offset))
        check = web_check(headers={"x-want": want}, route={"resource": "time"})
        check.attributes.request.time.seconds = int(time.time()) - 10 * offset
        assert server.verdict(check) == verdict


def test_a_region_comes_only_from_our_metadata(server, probe):
    assert probe("region", "NO", metadata={"regionCode": "NO"}) == 200
    assert probe("region", "NO", metadata={"regionCode": "SE"}) == 403
    assert probe("region", "NO", headers=[("regioncode", "NO"), ("iamgate", "NO")]) == 403
    check = web_check(headers={"x-want": "NO"}, route={"resource": "region"})
    check.attributes.metadata_context.filter_metadata["other"].update({"regionCode": "NO"})
    assert server.verdict(check) == 403


def test_a_route_may_change_the_resources_type_and_service(server, probe):
    assert probe("type", "iap.googleapis.com iap.googleapis.com/WebServiceVersion") == 200
    route = {"resource": "type", "resourceService": "wiki.test", "resourceType": "wiki.test/Page"}
    check = web_check(headers={"x-want": "wiki.test wiki.test/Page"}, route=route)
    assert server.verdict(check) == 200


@pytest.mark.parametrize(
    ("authority", "holds"),
    [
        ("192.0.2.10:5432", {"by-address", "port"}),
        ("[::ffff:192.0.2.10]:22", {"by-address"}),
        ("DB.internal.:5432", {"by-name", "port"}),
        ("other.internal:22", set()),
    ],
)
def test_connect_takes_its_destination_from_the_authority(server, authority, holds):
    def allows(name):
        check = connect_check(authority, ip="192.0.2.10", port=5432, route={"resource": name})
        return server.verdict(check) == 200

    assert set(filter(allows, TUNNEL_PROBES)) == holds | {"no-request", "tunnel-type"}


def test_a_connection_has_a_destination_and_no_request(server):
    def allows(name):
        return server.verdict(tcp_check("192.0.2.10", 5432, route={"resource": name})) == 200

    assert set(filter(allows, TUNNEL_PROBES)) == {"by-address", "port", "no-request", "tunnel-type"}


@pytest.mark.parametrize(
    "authority",
    ["", "db.internal", "db.internal:", "db.internal:65536", "a@db.internal:1", "3221225994:5432"],
)
def test_connect_to_an_unclear_destination_is_a_bad_request(server, authority):
    assert server.verdict(connect_check(authority, route={"resource": "no-request"})) == 400


@pytest.mark.parametrize("raw", [False, True])
@pytest.mark.parametrize(
    ("protocols", "verdict"),
    [(["websocket"], 200), (["bytestream"], 400), (["websocket", "bytestream"], 400), ([], 400)],
)
def test_connect_with_a_path_is_a_web_request_only_for_a_websocket(server, raw, protocols, verdict):
    headers = [("x-want", "CONNECT"), *((":protocol", protocol) for protocol in protocols)]
    check = web_check("/chat", headers, method="CONNECT", raw=raw, route={"resource": "method"})
    assert server.verdict(check) == verdict
