"""Rewrites the figures in docs/performance.md."""

import os
import platform
import re
from datetime import UTC, datetime
from pathlib import Path

from .findings import Findings
from .processes import BenchError
from .tools import ROOT

PAGE = ROOT / "docs/performance.md"


def write(findings: Findings, command: str) -> None:
    text = PAGE.read_text()
    caption = f"<sub>`{command}`, {datetime.now(UTC):%Y-%m-%d}, {machine()}</sub>"
    for name, block in findings.blocks.items():
        before, _, after = _split(text, name)
        text = f"{before}\n{block}\n\n{caption}\n{after}"
    PAGE.write_text(text)


def machine() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    kernel = ".".join(platform.release().split(".")[:2])
    return f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores, Linux {kernel}"


def _split(text: str, name: str) -> tuple[str, str, str]:
    found = re.fullmatch(
        rf"(.*<!-- figures:{name} -->\n)(.*?)(\n<!-- /figures -->.*)", text, re.DOTALL
    )
    if not found:
        raise BenchError(f"{PAGE} has no <!-- figures:{name} --> block")
    return found[1], found[2], found[3]
