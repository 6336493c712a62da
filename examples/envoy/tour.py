"""Starts iamgate behind a real Envoy, shows what they let through, and stays up for your requests."""

import json
from pathlib import Path
from typing import Any

from apps import TcpService, WebApp, serving
from callers import (
    CONNECT_PORT,
    HOME,
    ORDERS_PORT,
    REPORTS_PORT,
    WEB_PORT,
    Callers,
    can_call_from,
    heading,
)
from stage import ADMIN_PORT, CHECK_PORT, ENVOY_ADMIN_PORT, Stage, get, perform
from toolchain import ExampleError, run

HERE = Path(__file__).resolve().parent
BACK_ENDS = {18080: WebApp, 18081: TcpService, 18082: TcpService, 18083: TcpService}
API_PORT, CONSOLE_PORT = 9193, 9194
GRANT_SECONDS = 4
LISTENERS = [WEB_PORT, REPORTS_PORT, ORDERS_PORT, CONNECT_PORT]
PORTS = [*LISTENERS, *BACK_ENDS, CHECK_PORT, ENVOY_ADMIN_PORT]


def edit(file: Path, old: str, new: str) -> None:
    text = file.read_text()
    if old not in text:
        raise ExampleError(f"the tour expects {old!r} in {file.name}")
    file.write_text(text.replace(old, new))


def local_policy(stage: Stage) -> Path:
    """A copy of the policy that trusts a throw-away key and takes this machine for the office."""
    run(stage.iamgate, "init", stage.folder / "policy")
    policy = stage.copy(HERE / "policy", "policy", PORTS)
    development = "https://dev.iamgate.invalid\n      jwksFile: dev-keys.json"
    edit(policy / "iamgate.yaml", "https://login.example.com", development)
    edit(policy / "office.yaml", "192.0.2.0/24", "127.0.0.1/32")
    return policy


def show_web(callers: Callers) -> None:
    heading("Web requests")
    callers.web("anyone", "GET shop.example.com/", 200, "the shop window is public")
    callers.web("anyone", "GET shop.example.com/orders", 401, "not signed in")
    callers.web("bo", "GET shop.example.com/orders", 200, "staff see orders")
    callers.web("ana", "GET shop.example.com/admin", 200, "she is a shop admin")
    callers.web("bo", "GET shop.example.com/admin", 403, "he is not")

    heading("An access level, a deny rule and a boundary")
    if can_call_from(HOME):
        callers.web("ana", "GET shop.example.com/admin", 403, f"{HOME} is not the office", HOME)
    else:
        print(f"  (No request from outside the office: this machine has no address {HOME}.)")
    callers.web("bo", "GET customers.example.com/", 200, "support sees customers")
    callers.web("cy", "GET customers.example.com/", 403, "a contractor, and it is tagged personal")
    callers.web("robot", "GET shop.example.com/healthz", 200, "granted on the whole organization")
    callers.web("robot", "GET customers.example.com/healthz", 403, "but outside its boundary")

    heading("One operation of an API, with an amount from Envoy's metadata")
    refund = "POST api.example.com/refunds?euros="
    callers.web("bo", f"{refund}80", 200, "up to 100 is his to refund")
    callers.web("bo", f"{refund}800", 403, "this is not")


def show_tunnels(callers: Callers) -> None:
    heading("TCP connections and tunnels")
    callers.tcp(REPORTS_PORT, "open", "the office may reach this port")
    callers.tcp(ORDERS_PORT, "closed", "but not this one")
    callers.tunnel("ana", "orders.internal:5432", "open", "admins reach the orders database")
    callers.tunnel("bo", "orders.internal:5432", "403", "support does not")


def show_reload(stage: Stage, callers: Callers, policy: Path) -> None:
    def status() -> Any:
        return json.loads(get(stage.port(ADMIN_PORT), "/status")[1])

    heading("Editing the policy, with no restart")
    original = status()["version"]
    admins = "[user:ana@example.com]", "[user:ana@example.com, user:bo@example.com]"
    edit(policy / "iamgate.yaml", *admins)
    stage.wait("the edit to load", lambda: status()["version"] != original)
    callers.web("bo", "GET shop.example.com/admin", 200, "added to shop-admins")

    edit(policy / "store.yaml", "condition:", "conditon:")
    stage.wait("the typo to be refused", lambda: status()["lastError"])
    callers.web("cy", "GET shop.example.com/admin", 403, "a typo, `conditon:`, is refused")
    callers.web("bo", "GET shop.example.com/admin", 200, "and the last good policy serves")

    edit(policy / "iamgate.yaml", *reversed(admins))
    edit(policy / "store.yaml", "conditon:", "condition:")
    stage.wait("the first policy to load", lambda: status()["version"] == original)
    callers.web("bo", "GET shop.example.com/admin", 403, "both edits undone")


def show_grant(stage: Stage, callers: Callers) -> None:
    def grant(who: str, *arguments: str) -> Any:
        access = ["--api", stage.address(API_PORT), "--token", callers.tokens[who]]
        return json.loads(run(stage.iamgate, "grant", *arguments, *access, "--json"))

    heading("Access just in time")
    ssh, duration = "prod.internal:22", f"{GRANT_SECONDS}s"
    callers.tunnel("bo", ssh, "403", "nobody has standing access")
    asked = grant("bo", "request", "prod-ssh", "--duration", duration, "--justification", "Outage")
    callers.tunnel("bo", ssh, "403", f"he has asked for {GRANT_SECONDS} seconds")
    grant("ana", "approve", asked["id"])
    callers.tunnel_until_cut("bo", ssh, "ana has approved", "the time is up")
    callers.tunnel("bo", ssh, "403", "and he cannot open another")


def invite(stage: Stage, callers: Callers, policy: Path) -> None:
    settings = stage.folder / "env"
    lines = [f"{name.upper()}={token}" for name, token in callers.tokens.items()]
    settings.write_text("\n".join([*lines, f"PATH='{stage.iamgate.parent}':$PATH", ""]))
    heading("Your turn, in another terminal")
    print(f"""\
  . {settings}    # sets $ANA, $BO, $CY and $ROBOT to their tokens
  curl -i {stage.address(WEB_PORT)}/admin -H 'Host: shop.example.com' -H "Authorization: Bearer $BO"
  iamgate check --policy {policy} --explain --source-ip 127.0.0.1 \\
      --principal user:bo@example.com --url https://shop.example.com/admin
  iamgate grant list --all --api {stage.address(API_PORT)} --token "$BO"

  See why, in the console   http://{stage.address(CONSOLE_PORT)}/
  Edit the running policy   {policy}
  Read the logs             {stage.folder}/{{iamgate,envoy,decisions}}.log""")


def tour(stage: Stage, once: bool) -> None:
    policy = local_policy(stage)
    for port, app in BACK_ENDS.items():
        stage.enter_context(serving(app, stage.port(port)))
    listeners = ["--api", stage.address(API_PORT), "--console", stage.address(CONSOLE_PORT)]
    stage.start_iamgate(policy, *listeners, "--decision-log", stage.folder / "decisions.log")
    stage.start_envoy(stage.copy(HERE / "envoy.yaml", "envoy.yaml", PORTS))
    print("Envoy and iamgate are running on 127.0.0.1, from a copy of examples/envoy.")

    callers = Callers(stage, policy)
    show_web(callers)
    show_tunnels(callers)
    show_reload(stage, callers, policy)
    show_grant(stage, callers)
    if callers.surprises:
        raise ExampleError(f"{callers.surprises} of {callers.shown} verdicts were unexpected")
    print(f"\nAll {callers.shown} verdicts were as expected.")
    if not once:
        invite(stage, callers, policy)


if __name__ == "__main__":
    perform(__doc__, "check the verdicts, then exit", tour)
