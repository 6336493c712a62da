"""The files under deploy/ agree with each other, and a real API server takes them."""

import json
import re
import shutil
import tomllib
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

from harness.api import WIKI, managed
from harness.certificates import Authority
from harness.cluster import Cluster
from harness.policy import grant, write
from harness.process import BINARY, PATIENCE, Process, free_port, until
from harness.web import fetch

ROOT = Path(__file__).resolve().parents[2]
DEPLOY = ROOT / "deploy"
KUBERNETES_VERSIONS = ["1.30", "1.37"]
DRAIN_SECONDS = 10
# kubernetes-validate has no schemas for these API groups.
CUSTOM_GROUPS = {
    "gateway.envoyproxy.io",
    "gateway.networking.k8s.io",
    "kustomize.config.k8s.io",
    "security.istio.io",
}
INSTANCES = ["base", "istio/gateway", "istio/sidecar", "mounted"]
COMPONENTS = ["console", "istio/in-mesh", "sign-in", "tls"]


def documents(path):
    return list(yaml.safe_load_all((DEPLOY / path).read_text()))


def document(path):
    [only] = documents(path)
    return only


def kustomization(directory):
    return document(Path(directory, "kustomization.yaml"))


def objects():
    for path in sorted(DEPLOY.rglob("*.yaml")):
        if path.name not in ("iamgate.yaml", "mesh-config.yaml"):
            for item in documents(path):
                yield f"{path.relative_to(DEPLOY)}:{item['kind']}", item


def policy_of(instance):
    directory = instance if "configMapGenerator" in kustomization(instance) else "base"
    [generator] = kustomization(directory)["configMapGenerator"]
    assert "policy/iamgate.yaml" in generator["files"]
    return document(Path(directory, "policy/iamgate.yaml"))


BUILT_IN = {
    name: item for name, item in objects() if item["apiVersion"].split("/")[0] not in CUSTOM_GROUPS
}
CARGO = tomllib.loads((ROOT / "Cargo.toml").read_text())
DOCKERFILE = (DEPLOY / "Dockerfile").read_text()
DEPLOYMENT = document("base/deployment.yaml")
SERVICE = document("base/service.yaml")
POD = DEPLOYMENT["spec"]["template"]["spec"]
[CONTAINER] = POD["containers"]
FLAGS = dict(arg.removeprefix("--").split("=", 1) for arg in CONTAINER["args"][1:])
CHECK_PORT, ADMIN_PORT, API_PORT = (
    int(FLAGS[flag].rpartition(":")[2]) for flag in ("listen", "admin", "api")
)
PORTS = {port["name"]: port["containerPort"] for port in CONTAINER["ports"]}
SERVICE_PORTS = {port["port"]: PORTS[port["targetPort"]] for port in SERVICE["spec"]["ports"]}
PROVIDERS = {
    provider["name"]: provider["envoyExtAuthzGrpc"]
    for provider in document("istio/mesh-config.yaml")["extensionProviders"]
}


@pytest.mark.parametrize("version", KUBERNETES_VERSIONS)
@pytest.mark.parametrize("name", BUILT_IN)
def test_object_fits_its_schema(name, version):
    assert kubernetes_validate.validate(BUILT_IN[name], version, strict=True) == version


def test_schema_refuses_a_misspelt_field():
    misspelt = document("base/deployment.yaml")
    misspelt["spec"]["template"]["spec"]["enableServiceLink"] = False
    with pytest.raises(kubernetes_validate.ValidationError, match="enableServiceLink"):
        kubernetes_validate.validate(misspelt, KUBERNETES_VERSIONS[-1], strict=True)


@pytest.mark.parametrize("directory", [*INSTANCES, *COMPONENTS])
def test_kustomization_names_exactly_the_files_that_exist(directory):
    here, listing = DEPLOY / directory, kustomization(directory)
    named = {*listing.get("resources", []), *listing.get("components", [])}
    for generator in listing.get("configMapGenerator", []):
        named.update(generator["files"])
    present = {str(path.relative_to(here)) for path in here.rglob("*") if path.is_file()}
    assert present - named == {"kustomization.yaml"}
    for other in named - present:
        assert (here / other / "kustomization.yaml").is_file()


def test_every_selector_finds_the_pods():
    [spread] = POD["topologySpreadConstraints"]
    selectors = [
        DEPLOYMENT["spec"]["selector"],
        spread["labelSelector"],
        {"matchLabels": SERVICE["spec"]["selector"]},
        document("base/disruption-budget.yaml")["spec"]["selector"],
        document("base/network-policy.yaml")["spec"]["podSelector"],
        document("istio/in-mesh/network-policy.yaml")["spec"]["podSelector"],
        document("istio/in-mesh/peer-authentication.yaml")["spec"]["selector"],
    ]
    for selector in selectors:
        assert selector == {"matchLabels": DEPLOYMENT["spec"]["template"]["metadata"]["labels"]}


def test_names_agree():
    base = kustomization("base")
    [image] = base["images"]
    assert (image["name"], image["newTag"]) == (CONTAINER["image"], CARGO["package"]["version"])
    assert base["namespace"] == document("base/namespace.yaml")["metadata"]["name"]


def test_ports_agree():
    assert PORTS == {"grpc": CHECK_PORT, "http-admin": ADMIN_PORT, "http2-api": API_PORT}
    assert {port["name"]: SERVICE_PORTS[port["port"]] for port in SERVICE["spec"]["ports"]} == PORTS
    assert f"EXPOSE {CHECK_PORT} {ADMIN_PORT}\n" in DOCKERFILE
    for flag in ("listen", "admin"):
        assert f"IAMGATE_{flag.upper()}={FLAGS[flag]}" in DOCKERFILE.split()


@pytest.mark.parametrize(
    ("probe", "path"),
    [("startupProbe", "/healthz"), ("livenessProbe", "/healthz"), ("readinessProbe", "/readyz")],
)
def test_probe_asks_the_admin_listener(probe, path):
    request = CONTAINER[probe]["httpGet"]
    assert (request["path"], PORTS[request["port"]]) == (path, ADMIN_PORT)


def test_service_links_cannot_set_flags():
    assert POD["enableServiceLinks"] is False


def test_a_stopping_pod_has_time_to_drain():
    [patch] = kustomization("istio/in-mesh")["patches"]
    assert patch["target"] == {"kind": "Deployment", "name": DEPLOYMENT["metadata"]["name"]}
    annotations = yaml.safe_load(patch["patch"])["spec"]["template"]["metadata"]["annotations"]
    proxy = yaml.safe_load(annotations["proxy.istio.io/config"])
    proxy_drain = int(proxy["terminationDrainDuration"].removesuffix("s"))
    needed = int(FLAGS["shutdown-delay"]) + DRAIN_SECONDS
    assert needed < proxy_drain < POD["terminationGracePeriodSeconds"]


def test_two_replicas_survive_a_disruption():
    autoscaler = document("base/autoscaler.yaml")["spec"]
    budget = document("base/disruption-budget.yaml")["spec"]
    assert autoscaler["scaleTargetRef"] == {
        "apiVersion": DEPLOYMENT["apiVersion"],
        "kind": DEPLOYMENT["kind"],
        "name": DEPLOYMENT["metadata"]["name"],
    }
    assert "replicas" not in DEPLOYMENT["spec"]
    assert autoscaler["minReplicas"] - budget["maxUnavailable"] >= 2
    [metric] = autoscaler["metrics"]
    assert metric["resource"]["name"] in CONTAINER["resources"]["requests"]


def test_each_port_is_open_only_to_labelled_namespaces():
    opened = {
        port["port"]: rule["from"]
        for rule in document("base/network-policy.yaml")["spec"]["ingress"]
        for port in rule["ports"]
    }
    assert opened == {
        CHECK_PORT: [{"namespaceSelector": {"matchLabels": {"iamgate/checks": "allowed"}}}],
        ADMIN_PORT: [{"namespaceSelector": {"matchLabels": {"iamgate/admin": "allowed"}}}],
        API_PORT: [{"namespaceSelector": {"matchLabels": {"iamgate/api": "allowed"}}}],
    }


def test_checks_in_the_mesh_need_mutual_tls():
    spec = document("istio/in-mesh/peer-authentication.yaml")["spec"]
    assert spec["mtls"]["mode"] == "STRICT"
    assert list(spec["portLevelMtls"]) == [str(ADMIN_PORT)]


def test_image_and_pod_run_as_the_same_unprivileged_user():
    context = POD["securityContext"]
    assert context["runAsNonRoot"] is True
    assert context["runAsUser"] != 0
    assert f"\nUSER {context['runAsUser']}:{context['runAsGroup']}\n" in DOCKERFILE


def test_image_builds_with_our_rust_on_the_debian_it_runs_on():
    build, run = re.findall(r"^FROM (\S+)", DOCKERFILE, re.MULTILINE)
    release = run.removeprefix("debian:").removesuffix("-slim")
    assert build == f"rust:{CARGO['package']['rust-version']}-{release}"


def test_build_context_holds_what_cargo_needs():
    lines = (DEPLOY / "Dockerfile.dockerignore").read_text().splitlines()
    admitted = {line.removeprefix("!") for line in lines if line.startswith("!")}
    needed = ["Cargo.toml", "Cargo.lock", *CARGO["package"]["include"]]
    needed += CARGO.get("workspace", {}).get("members", [])
    for kind, directory in [("bench", "benches"), ("example", "examples"), ("test", "tests")]:
        needed += [target.get("path", directory) for target in CARGO.get(kind, [])]
    assert {path.lstrip("/").split("/")[0] for path in needed} - {"."} <= admitted


@pytest.mark.parametrize(
    ("name", "instance", "select_by"),
    [
        ("gateway", "istio/gateway", "host"),
        ("sidecar", "istio/sidecar", "workload"),
        ("tcp", "istio/sidecar", "workload"),
    ],
)
def test_istio_asks_the_iamgate_that_selects_safely(name, instance, select_by):
    spec = document(f"istio/authorization/{name}.yaml")["spec"]
    provider = PROVIDERS[spec["provider"]["name"]]
    namespace = kustomization(instance)["namespace"]
    assert spec["action"] == "CUSTOM"
    assert provider["service"] == f"{SERVICE['metadata']['name']}.{namespace}.svc.cluster.local"
    assert SERVICE_PORTS[provider["port"]] == CHECK_PORT
    assert provider["failOpen"] is False
    assert policy_of(instance)["selectBy"] == select_by


def test_gateways_and_sidecars_have_separate_instances():
    gateway, sidecar = kustomization("istio/gateway"), kustomization("istio/sidecar")
    assert gateway["namespace"] != sidecar["namespace"]


@pytest.mark.parametrize("name", ["gateway", "sidecar"])
def test_istio_sends_every_request(name):
    assert document(f"istio/authorization/{name}.yaml")["spec"]["rules"] == [{}]


@pytest.mark.parametrize("name", ["sidecar", "tcp"])
def test_guarded_workload_has_a_resource(name):
    guard = document(f"istio/authorization/{name}.yaml")
    # In the examples an app's service account has the app's name.
    namespace, app = guard["metadata"]["namespace"], guard["spec"]["selector"]["matchLabels"]["app"]
    declared = [resource.get("workloads") for resource in policy_of("istio/sidecar")["resources"]]
    assert [f"spiffe://cluster.local/ns/{namespace}/sa/{app}"] in declared


def test_envoy_gateway_may_and_does_ask_the_base():
    policy, reference = documents("envoy-gateway/security-policy.yaml")
    ext_auth = policy["spec"]["extAuth"]
    [backend] = ext_auth["grpc"]["backendRefs"]
    assert backend["name"] == SERVICE["metadata"]["name"]
    assert backend["namespace"] == kustomization("base")["namespace"]
    assert SERVICE_PORTS[backend["port"]] == CHECK_PORT
    assert ext_auth["failOpen"] is False
    assert (ext_auth["timeout"], ext_auth["statusOnError"]) == ("2s", 503)
    assert "headersToExtAuth" not in ext_auth
    assert reference["metadata"]["namespace"] == backend["namespace"]
    assert reference["spec"] == {
        "from": [
            {
                "group": policy["apiVersion"].split("/")[0],
                "kind": policy["kind"],
                "namespace": policy["metadata"]["namespace"],
            }
        ],
        "to": [{"group": "", "kind": "Service", "name": backend["name"]}],
    }


def stand_in(item):
    """A CustomResourceDefinition that takes any object of this one's kind."""
    group, version = item["apiVersion"].split("/")
    plural = re.sub("y$", "ie", item["kind"].lower()) + "s"
    schema = {"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": True}}
    return {
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {
            "name": f"{plural}.{group}",
            "annotations": {"api-approved.kubernetes.io": "unapproved, a stand-in"},
        },
        "spec": {
            "group": group,
            "scope": "Namespaced",
            "names": {"kind": item["kind"], "plural": plural},
            "versions": [{"name": version, "served": True, "storage": True, "schema": schema}],
        },
    }


def kubectl(cluster, *arguments, stdin=""):
    done = cluster.kubectl(*arguments, stdin=stdin)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def cluster():
    custom = {
        item["kind"]: stand_in(item)
        for name, item in objects()
        if name not in BUILT_IN and "metadata" in item
    }
    with Cluster() as running:
        kubectl(running, "create", "-f", "-", stdin=yaml.safe_dump_all(custom.values()))
        kubectl(running, "wait", "--for=condition=Established", "crd", "--all")
        for namespace in ("edge", "hr", "istio-system"):
            running.call("POST", "/api/v1/namespaces", {"metadata": {"name": namespace}})
        yield running


def install(cluster, directory):
    """Applies a kustomization, and gives what the API server stored, by kind."""
    # The cluster already has a RoleBinding of ours, from another manager.
    flags = ["--server-side", "--force-conflicts", "-o", "json"]
    stored = json.loads(kubectl(cluster, "apply", "-k", directory, *flags))
    return {item["kind"]: item for item in stored["items"]}


def pod_of(installed):
    return installed["Deployment"]["spec"]["template"]["spec"]


def environment_of(installed):
    """The container's variables, expanded as a kubelet does: each from those before it."""
    [container], values = pod_of(installed)["containers"], {}
    for variable in container["env"]:
        if "valueFrom" in variable:
            assert variable["valueFrom"]["fieldRef"]["fieldPath"] == "metadata.namespace"
            value = installed["Deployment"]["metadata"]["namespace"]
        else:
            value = re.sub(r"\$\((\w+)\)", lambda name: values[name[1]], variable["value"])
        values[variable["name"]] = value
    return values


def test_every_kustomization_is_listed():
    found = {str(path.parent.relative_to(DEPLOY)) for path in DEPLOY.rglob("kustomization.yaml")}
    assert found == {*INSTANCES, *COMPONENTS}


@pytest.mark.parametrize("instance", ["base", "istio/gateway", "istio/sidecar"])
def test_an_instance_reads_its_policy_with_its_own_account(cluster, instance):
    installed = install(cluster, DEPLOY / instance)
    namespace, account = kustomization(instance)["namespace"], POD["serviceAccountName"]
    assert installed["ConfigMap"]["metadata"]["name"] == "iamgate-policy"
    assert installed["ServiceAccount"].get("automountServiceAccountToken", True)
    assert pod_of(installed).get("automountServiceAccountToken", True)
    token = kubectl(cluster, "create", "token", account, "-n", namespace).strip()
    env = {"KUBECONFIG": str(cluster.write_kubeconfig("pod", {"token": token}))}
    policy = environment_of(installed)["IAMGATE_POLICY"]
    assert policy == f"kube://{namespace}/iamgate"
    user = f"--as=system:serviceaccount:{namespace}:{account}"
    can_list = ["auth", "can-i", "list", "configmaps", "-n", namespace, user]
    until(lambda: cluster.kubectl(*can_list).returncode == 0)
    source = DEPLOY / (instance if instance == "istio/sidecar" else "base") / "policy"
    with Process([BINARY, "diff", policy, source], env) as diff:
        assert diff.process.wait(PATIENCE) == 0, diff.stdout


def test_a_mounted_policy_needs_no_rights_and_follows_edits(cluster):
    installed = install(cluster, DEPLOY / "mounted")
    pod = pod_of(installed)
    [volume], [mount] = pod["volumes"], pod["containers"][0]["volumeMounts"]
    assert not installed.keys() & {"Role", "RoleBinding"}
    assert pod["automountServiceAccountToken"] is False
    assert volume["configMap"]["name"] == installed["ConfigMap"]["metadata"]["name"]
    directory = environment_of(installed)["IAMGATE_POLICY"]
    assert mount == {"name": volume["name"], "mountPath": directory, "readOnly": True}
    assert f"IAMGATE_POLICY={directory}" in DOCKERFILE.split()


@pytest.mark.parametrize("directory", ["envoy-gateway", "istio/authorization"])
def test_the_api_server_takes_the_proxies_files(cluster, directory):
    assert "serverside-applied" in kubectl(
        cluster, "apply", "--server-side", "-f", DEPLOY / directory
    )


def test_the_pods_settings_serve_a_write_over_tls(cluster, serve_api, tmp_path):
    shutil.copytree(DEPLOY, tmp_path / "deploy")
    overlay = {"resources": ["../base"], "components": ["../sign-in", "../tls"]}
    installed = install(cluster, write(tmp_path / "deploy/own/kustomization.yaml", overlay).parent)
    authority = Authority(tmp_path / "authority")
    certificate, key = authority.issue("server")
    secrets = {
        "iamgate-sign-in": {"session-key": "k" * 32, "client-secret": "secret"},
        "iamgate-tls": {"tls.crt": certificate.read_text(), "tls.key": key.read_text()},
    }
    pod, env = pod_of(installed), environment_of(installed)
    volumes = {volume["name"]: volume["secret"]["secretName"] for volume in pod["volumes"]}
    for mount in pod["containers"][0]["volumeMounts"]:
        for name, text in secrets[volumes[mount["name"]]].items():
            [variable] = [each for each in env if env[each] == f"{mount['mountPath']}/{name}"]
            env[variable] = str(write(tmp_path / name, text))
    assert "IAMGATE_API_ALLOW_PLAINTEXT" not in env

    files = {path.name: path.read_text() for path in managed(tmp_path / "policy").iterdir()}
    cluster.apply("iamgate", "iamgate-policy", files)
    server = serve_api(env["IAMGATE_POLICY"], env={**env, **cluster.env})
    policy = {"bindings": [grant("user:bo@example.com")]}
    reply = server.client("root").rest(
        f"/v1/{WIKI}:setIamPolicy", {"policy": policy}, tls=authority.client_context()
    )
    assert reply.status == 200, reply.text
    assert json.loads(cluster.read("iamgate-policy")["wiki.json"])["bindings"] == policy["bindings"]
    cluster.delete("iamgate-policy")


def test_the_console_component_opens_one_port_and_asks_who_calls(cluster, serve, tmp_path):
    shutil.copytree(DEPLOY, tmp_path / "deploy")
    overlay = {"resources": ["../base"], "components": ["../console"]}
    installed = install(cluster, write(tmp_path / "deploy/own/kustomization.yaml", overlay).parent)
    env = {name: it for name, it in environment_of(installed).items() if "CONSOLE" in name}
    port = int(env["IAMGATE_CONSOLE"].rpartition(":")[2])
    ports = {it["name"]: it["containerPort"] for it in pod_of(installed)["containers"][0]["ports"]}
    assert ports[installed["Service"]["spec"]["ports"][-1]["targetPort"]] == port
    assert installed["NetworkPolicy"]["spec"]["ingress"][-1]["ports"][0]["port"] == port

    port = free_port()
    serve(managed(tmp_path / "policy"), env={**env, "IAMGATE_CONSOLE": f"127.0.0.1:{port}"})
    assert fetch(port, "/api/status", method="POST").status == 401
