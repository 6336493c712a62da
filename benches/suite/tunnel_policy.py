"""A policy that lets one caller open tunnels to one destination."""

from dataclasses import dataclass
from pathlib import Path

from . import processes, tools
from .bench import Bench
from .policies import allow_policy, email

RESOURCE = """\
resources:
  - name: projects/bench/iap_tunnel/zones/a/instances/db
    destinations: ["{destination}"]
    allowPolicy: tunnel.json
"""


@dataclass
class TunnelPolicy:
    folder: Path
    token: str

    @classmethod
    def create(cls, bench: Bench, name: str, destination: str) -> "TunnelPolicy":
        folder = bench.scratch / name
        processes.output([tools.IAMGATE, "init", folder], bench.server_core)
        token = processes.output(
            [tools.IAMGATE, "token", "--policy", folder, "--email", email(0)], bench.server_core
        )
        policy = cls(folder, token.strip())
        policy.allow(email(0))
        settings = folder / "iamgate.yaml"
        identity = settings.read_text().partition("\nresources:")[0]
        settings.write_text(f"{identity}\n{RESOURCE.format(destination=destination)}")
        return policy

    def allow(self, user: str) -> None:
        """Makes that user the only one. The condition keeps the watch looking at the clock."""
        expression = "request.time < timestamp('2100-01-01T00:00:00Z')"
        binding = {
            "role": "roles/iap.tunnelResourceAccessor",
            "members": [f"user:{user}"],
            "condition": {"title": "bench", "expression": expression},
        }
        draft = self.folder / ".draft"
        draft.write_text(allow_policy([binding]))
        draft.replace(self.folder / "tunnel.json")
