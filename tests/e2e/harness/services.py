"""What tunnels lead through and to: the Envoy that `iamgate envoy` prints, sshd and PostgreSQL."""

import contextlib
import getpass
import os
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from .certificates import Authority
from .envoy import run_envoy
from .policy import write
from .process import PATIENCE, Process, free_port, iamgate, is_listening, program
from .server import Server


class Edge(contextlib.ExitStack):
    """iamgate behind its own Envoy configuration, at `url`, with a certificate signed by `ca`."""

    def __init__(self, policy: Path, folder: Path) -> None:
        super().__init__()
        authority, self.port = Authority(folder), free_port()
        self.url, self.ca = f"https://127.0.0.1:{self.port}", authority.certificate
        certificate, key = authority.issue("edge")
        with contextlib.ExitStack() as started:
            self.server = started.enter_context(Server(policy, "--decision-log", "-"))
            flags = ["--listen", f"127.0.0.1:{self.port}", "--gate", self.server.address]
            tls = ["--tls-cert", certificate, "--tls-key", key]
            printed = iamgate("envoy", "--policy", policy, *flags, *tls)
            assert printed.returncode == 0, printed.stderr
            envoy = started.enter_context(run_envoy(write(folder / "envoy.yaml", printed.stdout)))
            envoy.wait_for(lambda: is_listening(self.port))
            self.push(started.pop_all())


@contextlib.contextmanager
def sshd(folder: Path, port: int) -> Iterator[Path]:
    """Lets the current user in. Gives an ssh configuration for the host `db`."""
    key = folder / "key"
    subprocess.run([program("ssh-keygen"), "-q", "-t", "ed25519", "-N", "", "-f", key], check=True)
    if os.geteuid() == 0:
        # As root, sshd insists on this empty directory.
        Path("/run/sshd").mkdir(mode=0o755, exist_ok=True)
    settings = (
        f"ListenAddress 127.0.0.1:{port}\nHostKey {key}\nAuthorizedKeysFile {key}.pub\n"
        "PidFile none\nStrictModes no\nPasswordAuthentication no\n"
        "KbdInteractiveAuthentication no\nSubsystem sftp internal-sftp\n"
    )
    client = (
        f"Host db\nHostName 127.0.0.1\nPort {port}\nUser {getpass.getuser()}\nBatchMode yes\n"
        f"IdentityFile {key}\nIdentitiesOnly yes\nIdentityAgent none\n"
        f"UserKnownHostsFile {folder}/known_hosts\nStrictHostKeyChecking accept-new\n"
    )
    binary = program("sshd")
    with Process([binary, "-De", "-f", write(folder / "sshd_config", settings)]) as server:
        server.wait_for(lambda: is_listening(port))
        yield write(folder / "ssh_config", client)


@contextlib.contextmanager
def postgres(port: int) -> Iterator[None]:
    """An empty database that trusts the user `postgres`."""
    with tempfile.TemporaryDirectory(prefix="iamgate-test-") as data:
        launcher = []
        # PostgreSQL refuses to run as root.
        if os.geteuid() == 0:
            shutil.chown(data, "nobody")
            launcher = ["setpriv", "--reuid=nobody", "--regid=65534", "--clear-groups"]
        create = [postgres_program("initdb"), "--no-sync", "-A", "trust", "-U", "postgres", data]
        subprocess.run([*launcher, *create], check=True, cwd=data)
        serve = [postgres_program("postgres"), "-D", data, "-h", "127.0.0.1", "-k", "", "-p", port]
        with Process([*launcher, *serve], cwd=Path(data)) as server:
            server.wait_for(lambda: "ready to accept connections" in server.stderr)
            try:
                yield
            finally:
                # Unlike a kill, this ends its children too.
                server.process.send_signal(signal.SIGQUIT)
                server.process.wait(PATIENCE)


def postgres_program(name: str) -> str:
    """Debian keeps these off PATH."""
    found = sorted(Path("/usr/lib/postgresql").glob(f"*/bin/{name}"))
    return str(found[-1]) if found else program(name)
