"""Policies as other tools write them, and as they come from a web page."""

import pytest

from harness.policy import WEB, allow_policy, write
from harness.process import iamgate

YAML = f"version: 3\nbindings:\n  - role: {WEB}\n    members:\n      - allUsers\n"


@pytest.mark.parametrize("members", [{}, {"members": None}])
def test_a_json_binding_without_members_grants_nothing(tmp_path, members):
    policy = write(tmp_path / "policy.json", allow_policy({"role": WEB, **members}))
    done = iamgate("validate", "--policy", policy)
    assert done.returncode == 0
    assert "no-members" in done.stdout + done.stderr
    assert iamgate("check", "--policy", policy, "--url", "https://a.example.com/").returncode == 1


def test_a_yaml_binding_without_members_may_be_cut_short(tmp_path):
    (tmp_path / "policy.yaml").write_text(YAML.split("    members")[0])
    done = iamgate("validate", "--policy", tmp_path / "policy.yaml")
    assert done.returncode != 0
    assert 'needs the key "members"' in done.stdout + done.stderr


@pytest.mark.parametrize("at", [at for at, letter in enumerate(YAML) if letter == " "])
def test_a_no_break_space_is_named_as_the_cause(tmp_path, at):
    (tmp_path / "policy.yaml").write_text(f"{YAML[:at]}\u00a0{YAML[at + 1 :]}")
    done = iamgate("validate", "--policy", tmp_path / "policy.yaml")
    assert "no-break space" in done.stdout + done.stderr
