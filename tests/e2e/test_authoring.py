"""docs/authoring.md, followed from top to bottom, and what needs a terminal or a validator."""

import json
import os
import pty
import re
import subprocess

import jsonschema
import pytest
import yaml

from harness.checks import web_check
from harness.process import BINARY, ROOT, environment, iamgate

PAGE = (ROOT / "docs" / "authoring.md").read_text()
# The paragraph before a block, the block's language, and its text.
BLOCK = re.compile(r"([^\n]*)\n\n```(\w+)\n(.*?)(?=```)", re.DOTALL)
CONFIGS = sorted(
    path for top in ("examples", "deploy") for path in ROOT.glob(f"{top}/**/iamgate.yaml")
)


def shell(script, folder):
    """What the script prints, on either stream."""
    settings = {
        "PATH": f"{folder.parent / 'bin'}:{os.environ['PATH']}",
        "GIT_CONFIG_GLOBAL": str(folder.parent / "gitconfig"),
        "GIT_CONFIG_NOSYSTEM": "1",
    }
    inherited = {
        name: value for name, value in environment().items() if not name.startswith("GIT_")
    }
    done = subprocess.run(
        ["bash", "-e", "-c", script],
        cwd=folder,
        env={**inherited, **settings},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=60,
    )
    assert done.returncode == 0, f"{script}\n{done.stdout}"
    return done.stdout


def test_the_page_works_as_written(serve, tmp_path):
    folder = tmp_path / "work"
    folder.mkdir()
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin" / "iamgate").symlink_to(BINARY)
    (tmp_path / "gitconfig").write_text("[user]\nname = test\nemail = test@example.com\n")
    blocks = BLOCK.findall(PAGE)
    assert len(blocks) == PAGE.count("```") / 2
    for before, language, text in blocks:
        if language == "sh":
            shell(text, folder)
        elif language == "console":
            command, shown = text.removeprefix("$ ").split("\n", 1)
            assert shell(command, folder) == shown
        else:
            (folder / re.findall(r"`([\w/-]+\.(?:yaml|sh))`", before)[-1]).write_text(text)

    assert "Gains: 0. Losses: 1." in (folder / "access-changes.txt").read_text()
    assert "dev-key.pem" not in shell("git ls-files", folder)
    shell("bash -n iamgate.bash", folder)
    signed_in = {"authorization": "Bearer " + (folder / "token.txt").read_text().strip()}
    server = serve(folder / "policy")
    assert (server.verdict(web_check(headers=signed_in)), server.verdict(web_check())) == (200, 401)


def test_the_manual_lists_every_warning():
    page = (ROOT / "docs" / "warnings.md").read_text()
    sources = "".join(path.read_text() for path in (ROOT / "src").rglob("*.rs"))
    raised = set(re.findall(r'(?:\.warning|Slip::new)\(\s*"([a-z-]+)"', sources))
    rows = re.findall(r"^\| ((?:`[a-z-]+`(?:, )?)+) \|", page, re.MULTILINE)
    listed = set(re.findall(r"[a-z-]+", " ".join(rows)))
    assert len(raised) > 20
    assert raised <= listed
    assert [code for code in listed if f'"{code}"' not in sources] == []


@pytest.fixture(scope="module")
def schema():
    document = json.loads(iamgate("schema").stdout)
    jsonschema.Draft7Validator.check_schema(document)
    return jsonschema.Draft7Validator(document)


def inlined(node, folder):
    """The config with each document in place of its path."""
    if isinstance(node, dict):
        return {
            key: item if key == "jwksFile" else inlined(item, folder) for key, item in node.items()
        }
    if isinstance(node, list):
        return [inlined(item, folder) for item in node]
    if isinstance(node, str) and node.endswith((".yaml", ".json")):
        return yaml.safe_load((folder / node).read_text())
    return node


@pytest.mark.parametrize("path", CONFIGS, ids=lambda path: str(path.relative_to(ROOT)))
def test_the_schema_accepts_a_shipped_policy(schema, path):
    config = yaml.safe_load(path.read_text())
    schema.validate(config)
    schema.validate(inlined(config, path.parent))


@pytest.mark.parametrize(
    ("text", "is_valid"),
    [
        ("{version: 1, select_by: workload, x-note: a, _note: b}", True),
        ("{version: 1, resources: [{name: a, tags: {1/env: {value: dev}, 1/pci: true}}]}", True),
        ("{resources: []}", False),
        ("{version: 3}", False),
        ("{version: 1, selectBy: path}", False),
        ("{version: 1, resources: [{name: a, host: [a.example]}]}", False),
        ("{version: 1, resources: [{name: a, hosts: a.example}]}", False),
        (
            "{version: 1, resources: [{name: a, allowPolicy: {bindings: [{members: [allUsers]}]}}]}",
            False,
        ),
        ("{version: 1, identity: {issuers: [{issuer: 'https://a.example'}]}}", False),
    ],
)
def test_the_schema_and_the_loader_agree(schema, tmp_path, text, is_valid):
    (tmp_path / "iamgate.yaml").write_text(text)
    assert schema.is_valid(yaml.safe_load(text)) == is_valid
    assert (iamgate("validate", "--policy", tmp_path).returncode == 0) == is_valid


@pytest.mark.parametrize(("no_color", "in_colour"), [("", True), ("1", False)])
def test_a_terminal_gets_colour_unless_told(tmp_path, no_color, in_colour):
    screen, terminal = pty.openpty()
    try:
        subprocess.run(
            [BINARY, "validate", "--policy", tmp_path],
            stdout=subprocess.DEVNULL,
            stderr=terminal,
            env=environment({"TERM": "xterm", "NO_COLOR": no_color}),
            timeout=60,
        )
        os.write(terminal, b"\n")
        shown = os.read(screen, 4096)
    finally:
        os.close(screen)
        os.close(terminal)
    assert b"cannot read" in shown
    assert (b"\x1b[" in shown) == in_colour
