"""CheckRequests shaped as Envoy sends them, and what their answers mean."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from envoy.service.auth.v3.external_auth_pb2 import CheckRequest, CheckResponse
from google.protobuf.json_format import MessageToDict

from .web import Headers, pairs

HOST = "wiki.example.com"


def tcp_check(
    ip: str = "192.0.2.10",
    port: int = 8443,
    *,
    source: str = "198.51.100.7",
    peer: str = "",
    workload: str = "",
    route: Mapping[str, str] | None = None,
    metadata: Mapping[str, object] | None = None,
) -> CheckRequest:
    """From the network filter. `route` is the context extensions, `metadata` our namespace."""
    check = CheckRequest()
    attributes = check.attributes
    attributes.source.principal, attributes.destination.principal = peer, workload
    attributes.source.address.socket_address.address = source
    attributes.source.address.socket_address.port_value = 50123
    attributes.destination.address.socket_address.address = ip
    attributes.destination.address.socket_address.port_value = port
    attributes.context_extensions.update(route or {})
    if metadata is not None:
        attributes.metadata_context.filter_metadata["iamgate"].update(metadata)
    return check


def web_check(
    path: str = "/",
    headers: Headers = (),
    *,
    host: str = HOST,
    method: str = "GET",
    raw: bool = False,
    request_id: str = "",
    **connection: Any,
) -> CheckRequest:
    """From the HTTP filter; `raw` is its `encode_raw_headers`."""
    check = tcp_check(**connection)
    http = check.attributes.request.http
    http.method, http.host, http.path, http.scheme = method, host, path, "https"
    sent = [(":authority", host), (":method", method), *pairs(headers)]
    if path:
        sent.append((":path", path))
    if request_id:
        http.id = request_id
        sent.append(("x-request-id", request_id))
    for name, value in sent:
        if raw:
            http.header_map.headers.add(key=name, raw_value=value.encode(errors="surrogateescape"))
        else:
            http.headers[name] = f"{http.headers[name]},{value}" if name in http.headers else value
    return check


def connect_check(authority: str, headers: Headers = (), **rest: Any) -> CheckRequest:
    return web_check("", headers, host=authority, method="CONNECT", **rest)


@dataclass
class Answer:
    status: int
    """What the client would get; 200 stands for an allow."""
    headers: dict[str, str]
    """Set on the request after an allow, and on the response after a denial."""
    removed: set[str]
    body: str
    metadata: dict[str, Any]

    @classmethod
    def read(cls, response: CheckResponse) -> "Answer":
        allowed = response.status.code == 0
        assert not response.HasField("denied_response" if allowed else "ok_response")
        options = (response.ok_response if allowed else response.denied_response).headers
        headers = [option.header for option in options]
        status = 200 if allowed else response.denied_response.status.code or 403
        assert allowed or status >= 300
        return cls(
            status,
            {header.key.lower(): header.value or header.raw_value.decode() for header in headers},
            set(response.ok_response.headers_to_remove),
            response.denied_response.body,
            MessageToDict(response.dynamic_metadata),
        )
