"""The two places where a policy can be kept. A test writes files in `folder`, then publishes."""

import secrets
import subprocess
from pathlib import Path

from .cluster import Cluster, location
from .grants import GRANTS_FILE
from .process import BINARY, environment


class DirectoryStore:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.policy = str(folder)
        self.env: dict[str, str] = {}

    def publish(self, *files: str) -> None:
        """Nothing to do: the folder is the store."""

    def read(self, file: str) -> str:
        return (self.folder / file).read_text()

    def run(self, *arguments: object) -> subprocess.CompletedProcess[str]:
        """Runs one iamgate command, with the credentials that this store needs."""
        command = [str(BINARY), *map(str, arguments)]
        return subprocess.run(
            command, capture_output=True, text=True, timeout=60, env=environment(self.env)
        )


class KubernetesStore(DirectoryStore):
    """A policy with a new name, and a ConfigMap for each file."""

    def __init__(self, folder: Path, cluster: Cluster) -> None:
        super().__init__(folder)
        self.cluster = cluster
        self.name = f"p{secrets.token_hex(4)}"
        self.policy = location(self.name)
        self.env = cluster.env

    def config_map(self, file: str) -> str:
        return f"{self.name}-{'grants' if file == GRANTS_FILE else Path(file).stem}"

    def publish(self, *files: str) -> None:
        """Applies these files, or else all in the folder."""
        for file in files or [path.name for path in self.folder.iterdir()]:
            text = (self.folder / file).read_text()
            self.cluster.apply(self.name, self.config_map(file), {file: text})

    def read(self, file: str) -> str:
        return self.cluster.read(self.config_map(file))[file]
