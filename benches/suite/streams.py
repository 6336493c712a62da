"""Just enough HTTP/2 and protobuf to hold gRPC streams open with the standard library."""

import socket
import struct

from .processes import BenchError

CHECK = "/envoy.service.auth.v3.Authorization/Check"

DATA, HEADERS, SETTINGS, PING, GOAWAY = 0, 1, 4, 6, 7
END_STREAM = ACK = 1
END_HEADERS = 4


def field(number: int, *parts: bytes | str) -> bytes:
    """A length-delimited protobuf field."""
    value = b"".join(part.encode() if isinstance(part, str) else part for part in parts)
    prefix, length = [number << 3 | 2], len(value)
    while length > 127:
        prefix.append(length & 127 | 128)
        length >>= 7
    return bytes([*prefix, length]) + value


def entry(number: int, key: str, value: bytes | str) -> bytes:
    """One entry of a protobuf map."""
    return field(number, field(1, key), field(2, value))


class Channel:
    """One connection. It ignores flow control, so it suits only a few small messages."""

    def __init__(self, port: int) -> None:
        self._socket = socket.create_connection(("127.0.0.1", port), 30)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._reader = self._socket.makefile("rb")
        self._next_stream = 1
        self._socket.sendall(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + _frame(SETTINGS, 0, 0, b""))

    def call(self, method: str, message: bytes, is_last: bool = False) -> None:
        headers = {
            ":method": "POST",
            ":scheme": "http",
            ":authority": "iamgate",
            ":path": method,
            "content-type": "application/grpc",
            "te": "trailers",
        }
        block = "".join(f"\0{chr(len(k))}{k}{chr(len(v))}{v}" for k, v in headers.items()).encode()
        body = struct.pack(">BI", 0, len(message)) + message
        self._socket.sendall(
            _frame(HEADERS, END_HEADERS, self._next_stream, block)
            + _frame(DATA, END_STREAM if is_last else 0, self._next_stream, body)
        )
        self._next_stream += 2

    def reply(self) -> bytes:
        """The next message on any stream."""
        if (message := self._next_event()) is None:
            raise BenchError("a stream ended without a reply")
        return message

    def wait_for_an_end(self) -> None:
        if self._next_event() is not None:
            raise BenchError("a stream replied when it should have ended")

    def close(self) -> None:
        self._reader.close()
        self._socket.close()

    def _next_event(self) -> bytes | None:
        """A message, or None for a stream's trailers."""
        while len(head := self._reader.read(9)) == 9 and head[3] != GOAWAY:
            kind, flags = head[3:5]
            payload = self._reader.read(int.from_bytes(head[:3], "big"))
            if kind == DATA:
                return payload[5:]
            if kind == HEADERS and flags & END_STREAM:
                return None
            if kind in (SETTINGS, PING) and not flags & ACK:
                self._socket.sendall(_frame(kind, ACK, 0, payload if kind == PING else b""))
        raise BenchError("the server closed the connection")


def _frame(kind: int, flags: int, stream: int, payload: bytes) -> bytes:
    return len(payload).to_bytes(3, "big") + struct.pack(">BBI", kind, flags, stream) + payload
