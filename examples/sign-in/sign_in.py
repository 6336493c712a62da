"""Starts an OpenID provider, Envoy, iamgate and two apps, for you to sign in to with a browser."""

import http.client
import secrets
import shutil
import socket
import ssl
import urllib.error
import urllib.request
from http.cookiejar import CookieJar
from pathlib import Path

from apps import WebApp, serving
from stage import CHECK_PORT, ENVOY_ADMIN_PORT, PATIENCE, Stage, get, perform
from toolchain import ROOT, ExampleError, run

HERE = Path(__file__).resolve().parent
WEB_PORT, APP_PORT, PROVIDER_PORT = 10000, 18080, 9400
API_PORT, CONSOLE_PORT = 9193, 9194
PORTS = [WEB_PORT, APP_PORT, PROVIDER_PORT, CHECK_PORT, CHECK_PORT + 100, ENVOY_ADMIN_PORT]


class LoopbackHttps(urllib.request.HTTPSHandler):
    """Reaches every host on this machine, as browsers do for names under .localhost."""

    def __init__(self, certificate: Path) -> None:
        super().__init__()
        self._tls = ssl.create_default_context(cafile=certificate)

    def https_open(self, req: urllib.request.Request) -> http.client.HTTPResponse:
        tls = self._tls

        class Connection(http.client.HTTPSConnection):
            def connect(self) -> None:
                plain = socket.create_connection(("127.0.0.1", self.port), PATIENCE)
                self.sock = tls.wrap_socket(plain, server_hostname=self.host)

        return self.do_open(Connection, req, context=tls)


def start_provider(stage: Stage, redirect_uris: list[str], secret: str) -> None:
    if not shutil.which("node"):
        raise ExampleError("this example's OpenID provider needs Node.js")
    if not (ROOT / "node_modules/oidc-provider").exists():
        print("Installing oidc-provider into node_modules.")
        run("npm", "ci", "--ignore-scripts")
    port = stage.port(PROVIDER_PORT)
    env = {"CLIENT_SECRET": secret}
    stage.start("provider", "node", HERE / "provider.js", port, *redirect_uris, env=env)
    stage.wait("the provider to start", lambda: get(port, "/jwks")[0] == 200)


def make_certificate(folder: Path) -> tuple[Path, Path]:
    certificate, key = folder / "certificate.pem", folder / "key.pem"
    kind = ["-newkey", "rsa:2048", "-nodes", "-subj", "/CN=iamgate example"]
    names = ["-addext", "subjectAltName=DNS:wiki.localhost,DNS:tasks.localhost"]
    run("openssl", "req", "-x509", *kind, *names, "-keyout", key, "-out", certificate)
    return certificate, key


def check(wiki: str, tasks: str, certificate: Path) -> None:
    def visit(cookies: CookieJar, url: str, form: bytes | None = None) -> tuple[int, str]:
        """The status and address at which a browser ends up."""
        client = urllib.request.build_opener(
            urllib.request.HTTPCookieProcessor(cookies),
            urllib.request.ProxyHandler({}),
            LoopbackHttps(certificate),
        )
        request = urllib.request.Request(url, form, {"accept": "text/html"})
        try:
            with client.open(request, timeout=PATIENCE) as page:
                return page.status, page.url
        except urllib.error.HTTPError as refusal:
            return refusal.code, refusal.url

    browsers = {name: CookieJar() for name in ("anyone", "bo", "ana")}
    for name, url, signs_in, expected in [
        ("anyone", f"{wiki}/public/about", False, 200),
        ("bo", f"{wiki}/pages/welcome", True, 200),
        ("bo", f"{tasks}/", False, 200),
        ("bo", f"{wiki}/admin", False, 403),
        ("ana", f"{wiki}/admin", True, 200),
    ]:
        status, reached = visit(browsers[name], url)
        if signs_in:
            status, reached = visit(browsers[name], reached, f"email={name}@example.com".encode())
        print(f"  {status}  {name} {'signs in and opens' if signs_in else 'opens'} {url}")
        if (status, reached) != (expected, url):
            raise ExampleError(f"that should have been {expected}, at that address")


def show(stage: Stage, once: bool) -> None:
    wiki, tasks = (f"https://{app}.localhost:{stage.port(WEB_PORT)}" for app in ("wiki", "tasks"))
    client_secret, session_key = stage.folder / "client-secret", stage.folder / "session-key"
    for file in (client_secret, session_key):
        file.write_text(secrets.token_hex(32))
    console = f"http://console.localhost:{stage.port(CONSOLE_PORT)}"
    callbacks = [f"{origin}/_iamgate/callback" for origin in (wiki, console)]
    start_provider(stage, callbacks, client_secret.read_text())
    stage.enter_context(serving(WebApp, stage.port(APP_PORT)))
    policy = stage.copy(HERE / "policy", "policy", PORTS)
    flags = ["--client-secret-file", client_secret, "--session-key", session_key]
    flags += ["--console-url", console]
    services = ["--api", stage.address(API_PORT), "--console", stage.address(CONSOLE_PORT)]
    stage.start_iamgate(policy, *flags, *services)
    stage.start_iamgate(policy, *flags, replica=1)
    certificate, key = make_certificate(stage.folder)
    env = {"TLS_CERTIFICATE": certificate.read_text(), "TLS_KEY": key.read_text()}
    stage.start_envoy(stage.copy(HERE / "envoy.yaml", "envoy.yaml", PORTS), env)
    print("The provider, Envoy and iamgate are running, from a copy of examples/sign-in.\n")
    check(wiki, tasks, certificate)
    if not once:
        print(f"\nOpen {wiki}/ and {tasks}/ in a browser.")
        print("It will warn of the certificate, which was made just now.")
        print(f"As bo, open {wiki}/admin and request access.")
        print(f"As ana, in a private window, approve it at {console}/me.")
        print(f"The running policy is in {policy}.")


if __name__ == "__main__":
    perform(__doc__, "sign in without a browser, then exit", show)
