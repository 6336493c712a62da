"""A server with `--api`, called with Google's stubs, over REST and through `iamgate grant`."""

import json
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import grpc
import pytest
from google.iam.v1 import iam_policy_pb2 as iam
from google.iam.v1.iam_policy_pb2_grpc import IAMPolicyStub
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.json_format import MessageToDict, ParseDict
from google.protobuf.message_factory import GetMessageClass
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

from .policy import ADMIN, WEB, Document, allow_policy, grant, write, write_policy
from .process import PATIENCE, free_port, iamgate
from .server import Server, channel
from .tokens import token
from .web import Reply, fetch

PROJECT = "projects/shop"
WIKI = f"{PROJECT}/iap_web/compute/services/wiki"
MODIFIED = "api.getAttribute('iam.googleapis.com/modifiedGrantsByRole', [])"


def managed(
    folder: Path,
    *others: Document,
    admins: Sequence[Document] = (),
    file: str = "wiki.json",
    **top: Any,
) -> Path:
    """A wiki whose policy is `file`, empty unless it exists. `root` may do anything to it, and `lead` only grant the web role."""
    if not (folder / file).exists():
        write(folder / file, {})
    root = grant("user:root@example.com", role=ADMIN)
    lead = grant("user:lead@example.com", role=ADMIN, when=f"{MODIFIED}.hasOnly(['{WEB}'])")
    project = {"name": PROJECT, "allowPolicy": allow_policy(root, lead, *admins)}
    wiki = {"name": WIKI, "hosts": ["wiki.example.com"], "allowPolicy": file}
    return write_policy(folder, project, wiki, *others, **top)


def role(name: str, *permissions: str) -> Document:
    return {"name": f"roles/{name}", "includedPermissions": list(permissions)}


def deny(member: str, permission: str, when: str | None = None) -> Document:
    """A deny policy of one rule."""
    condition = {"denialCondition": {"expression": when}} if when else {}
    rule = {"deniedPrincipals": [member], "deniedPermissions": [permission], **condition}
    return {"rules": [{"denyRule": rule}]}


def audited(log: Path) -> list[Any]:
    return [json.loads(line) for line in log.read_bytes().splitlines()]


class Refused(Exception):
    """Reads `CODE: message`."""


def refused(start: str) -> pytest.RaisesExc[Refused]:
    """Expects a refusal whose text begins with this pattern."""
    return pytest.raises(Refused, match=f"^{start}")


def token_of(who: str, **claims: Any) -> str:
    """For `who`@example.com, or for a whole address. Each person has a subject of their own."""
    return token(who if "@" in who else f"{who}@example.com", **{"sub": who, **claims})


class Client:
    """One caller. Messages go in and come out in their JSON form."""

    def __init__(self, server: "ApiServer", jwt: str | None) -> None:
        self.server, self.jwt = server, jwt
        self.headers = {"authorization": f"Bearer {jwt}"} if jwt else {}
        self.stub = IAMPolicyStub(server.api_channel)

    def call(self, method: Any, request: Any) -> Any:
        try:
            reply = method(request, metadata=tuple(self.headers.items()), timeout=PATIENCE)
        except grpc.RpcError as error:
            raise Refused(f"{error.code().name}: {error.details()}") from None
        return MessageToDict(reply)

    def get(self, resource: str, version: int = 3) -> Any:
        fields = {"resource": resource, "options": {"requestedPolicyVersion": version}}
        return self.call(self.stub.GetIamPolicy, ParseDict(fields, iam.GetIamPolicyRequest()))

    def set(self, resource: str, policy: Document | None, mask: str | None = None) -> Any:
        fields = {"resource": resource, "policy": policy, "updateMask": mask}
        return self.call(self.stub.SetIamPolicy, ParseDict(fields, iam.SetIamPolicyRequest()))

    def add(self, resource: str, *bindings: Document) -> Any:
        """Reads, appends and writes back."""
        policy = self.get(resource)
        extended = [*policy.get("bindings", []), *bindings]
        return self.set(resource, {**policy, "version": 3, "bindings": extended})

    def held(self, resource: str, *permissions: str) -> Any:
        request = iam.TestIamPermissionsRequest(resource=resource, permissions=permissions)
        return self.call(self.stub.TestIamPermissions, request).get("permissions", [])

    def rpc(self, name: str, **fields: object) -> Any:
        """A method of iamgate.v1, such as `Grants/ListGrants`, as reflection describes it."""
        service, method_name = name.split("/")
        described = self.server.descriptors.FindServiceByName(f"iamgate.v1.{service}")
        method = described.methods_by_name[method_name]
        request, reply = GetMessageClass(method.input_type), GetMessageClass(method.output_type)
        stub = self.server.api_channel.unary_unary(
            f"/iamgate.v1.{name}", request.SerializeToString, reply.FromString
        )
        return self.call(stub, ParseDict(fields, request()))

    def rest(self, path: str, body: object = b"", method: str = "POST", **options: Any) -> Reply:
        sent = body if isinstance(body, bytes) else json.dumps(body).encode()
        headers = {**self.headers, **options.pop("headers", {})}
        return fetch(self.server.api_port, path, headers, method=method, body=sent, **options)

    def command(self, *arguments: object) -> subprocess.CompletedProcess[str]:
        return iamgate("grant", *arguments, "--api", self.server.api_address, "--token", self.jwt)

    def grant(self, *arguments: object) -> Any:
        """What `iamgate grant … --json` prints."""
        done = self.command(*arguments, "--json")
        assert done.returncode in (0, 1), done.stderr
        answer = json.loads(done.stdout)
        if done.returncode:
            raise Refused("{status}: {message}".format(**answer["error"]))
        return answer


class ApiServer(Server):
    def __init__(self, policy: Path | str, *flags: object, **options: Any) -> None:
        self.api_port = free_port()
        self.api_address = f"127.0.0.1:{self.api_port}"
        self.api_channel = channel(self.api_address)
        self.descriptors = DescriptorPool(ProtoReflectionDescriptorDatabase(self.api_channel))
        super().__init__(policy, "--api", self.api_address, *flags, **options)

    def client(self, who: str | None, **claims: Any) -> Client:
        return Client(self, token_of(who, **claims) if who else None)

    def open_files(self) -> list[Path]:
        return [link.readlink() for link in Path(f"/proc/{self.process.pid}/fd").iterdir()]

    def close(self) -> None:
        self.api_channel.close()
        super().close()
