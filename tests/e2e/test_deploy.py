"""The files under deploy/ fit Kubernetes' schemas and agree with each other."""

import re
import tomllib
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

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
INSTANCES = ["base", "istio/gateway", "istio/sidecar"]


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
CHECK_PORT, ADMIN_PORT = (int(FLAGS[flag].rpartition(":")[2]) for flag in ("listen", "admin"))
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


@pytest.mark.parametrize("directory", [*INSTANCES, "istio/in-mesh"])
def test_kustomization_names_exactly_the_files_that_exist(directory):
    here, listing = DEPLOY / directory, kustomization(directory)
    named = {*listing["resources"], *listing.get("components", [])}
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
    assert POD["serviceAccountName"] == document("base/service-account.yaml")["metadata"]["name"]


def test_ports_agree():
    assert PORTS == {"grpc": CHECK_PORT, "http-admin": ADMIN_PORT}
    assert {port["name"]: SERVICE_PORTS[port["port"]] for port in SERVICE["spec"]["ports"]} == PORTS
    assert f"EXPOSE {CHECK_PORT} {ADMIN_PORT}\n" in DOCKERFILE
    for flag in ("policy", "listen", "admin"):
        assert f"IAMGATE_{flag.upper()}={FLAGS[flag]}" in DOCKERFILE.split()


@pytest.mark.parametrize(
    ("probe", "path"),
    [("startupProbe", "/healthz"), ("livenessProbe", "/healthz"), ("readinessProbe", "/readyz")],
)
def test_probe_asks_the_admin_listener(probe, path):
    request = CONTAINER[probe]["httpGet"]
    assert (request["path"], PORTS[request["port"]]) == (path, ADMIN_PORT)


@pytest.mark.parametrize("instance", ["base", "istio/sidecar"])
def test_a_policy_edit_reaches_running_pods(instance):
    [generator] = kustomization(instance)["configMapGenerator"]
    [volume], [mount] = POD["volumes"], CONTAINER["volumeMounts"]
    assert generator["options"] == {"disableNameSuffixHash": True}
    assert volume["configMap"] == {"name": generator["name"]}
    assert mount == {"name": volume["name"], "mountPath": FLAGS["policy"], "readOnly": True}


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
    policy, grant = documents("envoy-gateway/security-policy.yaml")
    ext_auth = policy["spec"]["extAuth"]
    [backend] = ext_auth["grpc"]["backendRefs"]
    assert backend["name"] == SERVICE["metadata"]["name"]
    assert backend["namespace"] == kustomization("base")["namespace"]
    assert SERVICE_PORTS[backend["port"]] == CHECK_PORT
    assert ext_auth["failOpen"] is False
    assert (ext_auth["timeout"], ext_auth["statusOnError"]) == ("2s", 503)
    assert "headersToExtAuth" not in ext_auth
    assert grant["metadata"]["namespace"] == backend["namespace"]
    assert grant["spec"] == {
        "from": [
            {
                "group": policy["apiVersion"].split("/")[0],
                "kind": policy["kind"],
                "namespace": policy["metadata"]["namespace"],
            }
        ],
        "to": [{"group": "", "kind": "Service", "name": backend["name"]}],
    }
