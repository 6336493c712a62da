"""A real Kubernetes API server and its etcd, on loopback and with RBAC. There are no nodes."""

import base64
import json
import secrets
import ssl
import subprocess
import tempfile
import urllib.request
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import yaml
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from .process import PATIENCE, ROOT, Process, environment, free_port, program, until

NAMESPACE = "iamgate"
LABEL = "iamgate/policy"
CORE = f"/api/v1/namespaces/{NAMESPACE}"
RBAC = f"/apis/rbac.authorization.k8s.io/v1/namespaces/{NAMESPACE}"


def location(policy: str) -> str:
    """The value of `--policy` for the ConfigMaps that are labelled `policy`."""
    return f"kube://{NAMESPACE}/{policy}"


class Cluster:
    """Its methods act as the administrator. `env` gives iamgate only deploy/base/rbac.yaml's Role."""

    def __init__(self) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="iamgate-cluster-")
        self.folder = Path(self._folder.name)
        self.port = free_port()
        self.url = f"https://127.0.0.1:{self.port}"
        self.authority = self.folder / "apiserver.crt"
        self._admin_token = secrets.token_hex()
        self._etcd_url = f"http://127.0.0.1:{free_port()}"
        self._api_server: Process | None = None
        self._write_secrets()
        self._etcd = self._start_etcd()
        try:
            self.start()
            self.admin_kubeconfig = self.write_kubeconfig("admin", {"token": self._admin_token})
            self._create_account()
            self.kubeconfig = self.write_kubeconfig("iamgate", {"token": self.token()})
            self.env = {"KUBECONFIG": str(self.kubeconfig)}
        except BaseException:
            self.close()
            raise

    def start(self) -> None:
        """Starts the API server, unless it runs, and waits until it is ready."""
        if self._api_server:
            return
        flags = {
            "etcd-servers": self._etcd_url,
            "bind-address": "127.0.0.1",
            "advertise-address": "127.0.0.1",
            "secure-port": self.port,
            "cert-dir": self.folder,
            "authorization-mode": "RBAC",
            "token-auth-file": self.folder / "tokens.csv",
            "service-account-issuer": self.url,
            "service-account-key-file": self.folder / "accounts.pem",
            "service-account-signing-key-file": self.folder / "accounts.pem",
            "service-cluster-ip-range": "10.96.0.0/24",
            "endpoint-reconciler-type": "none",  # the others refuse a loopback address
        }
        words = [f"--{name}={value}" for name, value in flags.items()]
        self._api_server = Process([program("kube-apiserver"), *words])
        self._api_server.wait_for(lambda: self._send("GET", "/readyz"), 2 * PATIENCE)

    def stop(self) -> None:
        """Kills the API server. etcd keeps the data."""
        if self._api_server:
            self._api_server.close()
            self._api_server = None

    def call(self, method: str, path: str, body: object = None) -> Any:
        """One request, in JSON. A PATCH is a server-side apply. Raises `HTTPError` if refused."""
        return json.loads(self._send(method, path, body))

    def apply(
        self, policy: str | None, name: str, files: Mapping[str, str | bytes], **fields: object
    ) -> None:
        """Applies the ConfigMap `name`, labelled as part of `policy`. Bytes go in `binaryData`."""
        document = {
            "apiVersion": "v1",
            "kind": "ConfigMap",
            "metadata": {"name": name, "labels": {LABEL: policy} if policy else {}},
            "data": {key: text for key, text in files.items() if isinstance(text, str)},
            "binaryData": {
                key: base64.b64encode(content).decode()
                for key, content in files.items()
                if isinstance(content, bytes)
            },
            **fields,
        }
        self.call("PATCH", f"{CORE}/configmaps/{name}?fieldManager=tests&force=true", document)

    def read(self, name: str) -> dict[str, str]:
        """The `data` of a ConfigMap."""
        return dict(self.call("GET", f"{CORE}/configmaps/{name}").get("data", {}))

    def delete(self, name: str) -> None:
        self.call("DELETE", f"{CORE}/configmaps/{name}")

    def kubectl(self, *arguments: object, stdin: str = "") -> subprocess.CompletedProcess[str]:
        flags = [f"--kubeconfig={self.admin_kubeconfig}", f"--cache-dir={self.folder / 'cache'}"]
        command = [program("kubectl"), *flags, *map(str, arguments)]
        return subprocess.run(
            command, input=stdin, capture_output=True, text=True, timeout=60, env=environment()
        )

    def token(self, account: str = "iamgate") -> str:
        """A new token for a service account."""
        request = {"spec": {"expirationSeconds": 24 * 3600}}
        answer = self.call("POST", f"{CORE}/serviceaccounts/{account}/token", request)
        return str(answer["status"]["token"])

    def write_kubeconfig(self, name: str, user: Mapping[str, str]) -> Path:
        server = {"server": self.url, "certificate-authority": str(self.authority)}
        context = {"cluster": "test", "user": name, "namespace": NAMESPACE}
        config = {
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": "test", "cluster": server}],
            "users": [{"name": name, "user": dict(user)}],
            "contexts": [{"name": "test", "context": context}],
            "current-context": "test",
        }
        path = self.folder / f"{name}.kubeconfig"
        path.write_text(yaml.safe_dump(config))
        return path

    def close(self) -> None:
        self.stop()
        self._etcd.close()
        self._folder.cleanup()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _write_secrets(self) -> None:
        (self.folder / "tokens.csv").write_text(f"{self._admin_token},admin,1,system:masters\n")
        key = ec.generate_private_key(ec.SECP256R1()).private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.TraditionalOpenSSL,
            serialization.NoEncryption(),
        )
        (self.folder / "accounts.pem").write_bytes(key)

    def _start_etcd(self) -> Process:
        peer_url = f"http://127.0.0.1:{free_port()}"
        flags = {
            "data-dir": self.folder / "etcd",
            "listen-client-urls": self._etcd_url,
            "advertise-client-urls": self._etcd_url,
            "listen-peer-urls": peer_url,
            "initial-advertise-peer-urls": peer_url,
            "initial-cluster": f"default={peer_url}",
        }
        return Process([program("etcd"), *(f"--{name}={value}" for name, value in flags.items())])

    def _create_account(self) -> None:
        self.call("POST", "/api/v1/namespaces", {"metadata": {"name": NAMESPACE}})
        for document in yaml.safe_load_all((ROOT / "deploy" / "base" / "rbac.yaml").read_text()):
            group = CORE if document["apiVersion"] == "v1" else RBAC
            self.call("POST", f"{group}/{document['kind'].lower()}s", document)
        # The authorizer learns of a Role a moment after it is stored.
        review = {
            "user": f"system:serviceaccount:{NAMESPACE}:iamgate",
            "resourceAttributes": {
                "namespace": NAMESPACE,
                "verb": "list",
                "resource": "configmaps",
            },
        }
        path = "/apis/authorization.k8s.io/v1/subjectaccessreviews"
        until(lambda: self.call("POST", path, {"spec": review})["status"]["allowed"])

    def _send(self, method: str, path: str, body: object = None) -> bytes:
        kind = "application/apply-patch+yaml" if method == "PATCH" else "application/json"
        headers = {"authorization": f"Bearer {self._admin_token}", "content-type": kind}
        data = None if body is None else json.dumps(body, ensure_ascii=False).encode()
        opener = urllib.request.build_opener(
            urllib.request.ProxyHandler({}),
            urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=self.authority)),
        )
        request = urllib.request.Request(self.url + path, data, headers, method=method)
        with opener.open(request, timeout=PATIENCE) as answer:
            return bytes(answer.read())
