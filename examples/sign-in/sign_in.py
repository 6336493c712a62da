"""Starts an OpenID provider, Envoy, iamgate and an app, for you to sign in to with a browser."""

import secrets
import shutil
import urllib.error
import urllib.request
from http.cookiejar import CookieJar, DefaultCookiePolicy
from pathlib import Path

from apps import WebApp, serving
from stage import CHECK_PORT, ENVOY_ADMIN_PORT, PATIENCE, Stage, get, perform
from toolchain import ROOT, ExampleError, run

HERE = Path(__file__).resolve().parent
WEB_PORT, APP_PORT, PROVIDER_PORT = 10000, 18080, 9400
PORTS = [WEB_PORT, APP_PORT, PROVIDER_PORT, CHECK_PORT, ENVOY_ADMIN_PORT]


def start_provider(stage: Stage, origin: str, env: dict[str, str]) -> None:
    if not shutil.which("node"):
        raise ExampleError("this example's OpenID provider needs Node.js")
    if not (ROOT / "node_modules/oidc-provider").exists():
        print("Installing oidc-provider into node_modules.")
        run("npm", "ci", "--ignore-scripts")
    port = stage.port(PROVIDER_PORT)
    stage.start("provider", "node", HERE / "provider.js", port, origin, env=env)
    stage.wait("the provider to start", lambda: get(port, "/jwks")[0] == 200)


def status_after_signing_in(email: str, url: str) -> int:
    # Browsers send Secure cookies to localhost over plain HTTP, so this client must too.
    cookies = CookieJar(DefaultCookiePolicy(secure_protocols=["http"]))
    handlers = urllib.request.HTTPCookieProcessor(cookies), urllib.request.ProxyHandler({})
    client = urllib.request.build_opener(*handlers)
    try:
        with client.open(url, timeout=PATIENCE) as form:
            return int(client.open(form.url, f"email={email}".encode(), PATIENCE).status)
    except urllib.error.HTTPError as refusal:
        return refusal.code


def check(origin: str) -> None:
    for name, path, expected in [("bo", "/", 200), ("bo", "/admin", 403), ("ana", "/admin", 200)]:
        status = status_after_signing_in(f"{name}@example.com", origin + path)
        print(f"  {status}  {name} signs in and opens {path}")
        if status != expected:
            raise ExampleError(f"that should have been {expected}")


def show(stage: Stage, once: bool) -> None:
    origin = f"http://localhost:{stage.port(WEB_PORT)}"
    env = {name: secrets.token_hex(32) for name in ("CLIENT_SECRET", "COOKIE_SECRET")}
    start_provider(stage, origin, env)
    stage.enter_context(serving(WebApp, stage.port(APP_PORT)))
    policy = stage.copy(HERE / "policy", "policy", PORTS)
    stage.start_iamgate(policy)
    stage.start_envoy(stage.copy(HERE / "envoy.yaml", "envoy.yaml", PORTS), env)
    print("The provider, Envoy and iamgate are running, from a copy of examples/sign-in.\n")
    check(origin)
    if not once:
        print(f"\nOpen {origin}/ in a browser. The running policy is in {policy}.")


if __name__ == "__main__":
    perform(__doc__, "sign in without a browser, then exit", show)
