"""Runs the tests' Kubernetes API server for the suite, which has only the standard library.

Each file of the folder in the argument becomes a ConfigMap. It then prints the policy's location
and a kubeconfig's path, and stops the cluster when its input ends.
"""

import sys
from pathlib import Path

from harness.cluster import Cluster, location

POLICY = "bench"

with Cluster() as cluster:
    for file in Path(sys.argv[1]).iterdir():
        cluster.apply(POLICY, file.name, {file.name: file.read_text()})
    print(location(POLICY), cluster.kubeconfig, flush=True)
    sys.stdin.read()
