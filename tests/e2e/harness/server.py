"""A running `iamgate serve`."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import grpc
from envoy.service.auth.v3.external_auth_pb2 import CheckRequest, CheckResponse
from prometheus_client.openmetrics.parser import text_string_to_metric_families
from prometheus_client.samples import Sample

from .checks import Answer
from .process import BINARY, PATIENCE, Process, free_port, iamgate, until
from .web import Reply, fetch

CHECK = "/envoy.service.auth.v3.Authorization/Check"
OPEN_METRICS = {"accept": "application/openmetrics-text"}


def channel(address: str, credentials: grpc.ChannelCredentials | None = None) -> grpc.Channel:
    """A channel with a connection of its own, never through a proxy."""
    options: list[tuple[str, object]] = [
        ("grpc.enable_http_proxy", 0),
        ("grpc.use_local_subchannel_pool", 1),
    ]
    if address.startswith("unix:"):
        # grpcio would send the escaped path, which is no valid HTTP/2 authority.
        options.append(("grpc.default_authority", "localhost"))
    if credentials:
        return grpc.secure_channel(address, credentials, options)
    return grpc.insecure_channel(address, options)


def ask(over: grpc.Channel, check: CheckRequest | bytes) -> Answer:
    message = check if isinstance(check, bytes) else check.SerializeToString()
    call: grpc.UnaryUnaryMultiCallable[bytes, bytes] = over.unary_unary(CHECK)
    return Answer.read(CheckResponse.FromString(call(message, timeout=PATIENCE)))


class Server(Process):
    """Starts on free ports and, unless `ready` is off, waits for `/readyz`."""

    def __init__(
        self,
        policy: Path | str,
        *flags: object,
        listen: str | None = None,
        env: Mapping[str, str] | None = None,
        launcher: Sequence[object] = (),
        ready: bool = True,
    ) -> None:
        self.policy = policy
        self.port, self.admin_port = free_port(), free_port()
        self.address = listen or f"127.0.0.1:{self.port}"
        self.channel = channel(self.address)
        addresses = ["--listen", self.address, "--admin", f"127.0.0.1:{self.admin_port}"]
        super().__init__([*launcher, BINARY, "serve", "--policy", policy, *addresses, *flags], env)
        self.wait_for(lambda: self.admin("/readyz" if ready else "/healthz").status == 200)

    def ask(self, check: CheckRequest | bytes) -> Answer:
        return ask(self.channel, check)

    def verdict(self, check: CheckRequest | bytes) -> int:
        """The status that the client would get; 200 stands for an allow."""
        return self.ask(check).status

    def admin(self, path: str, headers: Mapping[str, str] | None = None) -> Reply:
        return fetch(self.admin_port, path, headers or {})

    def status(self) -> Any:
        return self.admin("/status").json()

    @contextlib.contextmanager
    def reloading(self) -> Iterator[None]:
        """Waits, after the block, until the policy that it wrote is serving."""
        before = self.status()["version"]
        yield
        until(lambda: self.status()["version"] != before)

    def samples(self) -> list[Sample]:
        families = text_string_to_metric_families(self.admin("/metrics", OPEN_METRICS).text)
        return [sample for family in families for sample in family.samples]

    def metric(self, name: str, **labels: str) -> float:
        """The sum of the samples that have this name and at least these labels."""
        return sum(
            sample.value
            for sample in self.samples()
            if sample.name == name and labels.items() <= sample.labels.items()
        )

    def close(self) -> None:
        self.channel.close()
        super().close()


def refusal(policy: Path, *flags: object) -> str:
    """What `serve` says as it refuses to start."""
    anywhere = [
        word
        for flag in ("--listen", "--admin")
        if flag not in flags
        for word in (flag, "127.0.0.1:0")
    ]
    done = iamgate("serve", "--policy", policy, *anywhere, *flags)
    assert done.returncode == 2, done.stderr
    return done.stderr
