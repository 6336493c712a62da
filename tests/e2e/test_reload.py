"""Changing the policy under a running server."""

import os
import shutil
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.checks import web_check
from harness.policy import allow_policy, app, grant, issuer, render, write, write_policy
from harness.process import throughout, until
from harness.tokens import KEY, Key, bearer, key_set

PATHS = ["/a", "/b", "/c", "/secret"]
# Longer than the two seconds in which a change is noticed.
NOTICE = 2.5
STAFF = app(grant("group:staff@example.com"))


def only(path):
    return allow_policy(grant("allUsers", when=f"request.path == '{path}'"))


def open_paths(server):
    return [path for path in PATHS if server.verdict(web_check(path)) == 200]


def until_open(server, path):
    until(lambda: open_paths(server) == [path])


def layout(folder, path="/a"):
    write(folder / "apps" / "allow.yaml", only(path))
    return write_policy(folder, app(allowPolicy="apps/allow.yaml"))


def in_place(file, text):
    file.write_text(text)


def with_the_same_size_and_time(file, text):
    before = file.stat()
    file.write_text(text)
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))


def by_moving_aside(file, text):
    file.rename(file.with_suffix(".yaml~"))
    file.write_text(text)


def by_replacing_the_folder(file, text):
    shutil.rmtree(file.parent)
    write(file, text)


def by_renaming_the_folder(file, text):
    fresh = write(file.parent.with_name("fresh") / file.name, text).parent
    file.parent.rename(file.parent.with_name(f"old-{file.parent.stat().st_ino}"))
    fresh.rename(file.parent)


@pytest.mark.parametrize(
    "save",
    [
        in_place,
        write,
        with_the_same_size_and_time,
        by_moving_aside,
        by_replacing_the_folder,
        by_renaming_the_folder,
    ],
)
def test_each_way_of_saving_is_noticed_more_than_once(serve, tmp_path, save):
    server = serve(layout(tmp_path))
    for path in ("/b", "/c"):
        save(tmp_path / "apps" / "allow.yaml", render(only(path)))
        until_open(server, path)


def test_a_link_to_the_whole_policy_can_be_repointed(serve, tmp_path):
    current = tmp_path / "current"
    current.symlink_to(layout(tmp_path / "1"))
    server = serve(current)
    (tmp_path / "next").symlink_to(layout(tmp_path / "2", "/b"))
    (tmp_path / "next").rename(current)
    until_open(server, "/b")
    write(tmp_path / "2" / "apps" / "allow.yaml", only("/c"))
    until_open(server, "/c")


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_a_file_that_is_written_under_another_name_is_noticed(serve, tmp_path, link):
    real = write(tmp_path / "elsewhere" / "real.yaml", only("/a"))
    link(real, tmp_path / "allow.yaml")
    server = serve(tmp_path / "allow.yaml")
    real.write_text(render(only("/b")))
    until_open(server, "/b")


def test_a_file_that_the_new_policy_names_is_awaited_and_then_watched(serve, tmp_path):
    policy = layout(tmp_path / "policy")
    server = serve(policy)
    write_policy(policy, app(allowPolicy="../common/new/allow.json"))
    assert "allow.json" in str(until(lambda: server.status()["lastError"]))
    assert open_paths(server) == ["/a"]
    for path in ("/b", "/c"):
        write(tmp_path / "common" / "new" / "allow.json", only(path))
        until_open(server, path)


def test_sighup_reloads_even_unchanged_files(serve, tmp_path):
    # A changed file would be reloaded without the signal.
    server = serve(layout(tmp_path))

    def reloads():
        return server.metric("iamgate_reloads_total", result="success")

    throughout(lambda: reloads() == 0, NOTICE)
    for count in (1, 2):
        server.process.send_signal(signal.SIGHUP)
        until(lambda count=count: reloads() == count)
    assert open_paths(server) == ["/a"]


BREAKAGES = {
    "syntax": lambda file: write(file, "bindings: [\n"),
    "typo": lambda file: write(file, render(only("/b")).replace("condition", "conditon")),
    "condition": lambda file: write(file, only("/b'")),
    "binary": lambda file: file.write_bytes(b"\x00\xff\xfe" * 100),
    "deleted": lambda file: file.unlink(),
    "folder": lambda file: (file.unlink(), file.mkdir()),
    "pipe": lambda file: (file.unlink(), os.mkfifo(file)),
    "link loop": lambda file: (file.unlink(), file.symlink_to(file.name)),
}


@pytest.mark.parametrize("breakage", BREAKAGES)
def test_the_last_good_policy_serves_until_the_mistake_is_mended(serve, tmp_path, breakage):
    server, file = serve(layout(tmp_path)), tmp_path / "apps" / "allow.yaml"
    good = server.status()["version"]
    BREAKAGES[breakage](file)
    assert "allow.yaml" in str(until(lambda: server.status()["lastError"]))
    assert (server.status()["version"], open_paths(server)) == (good, ["/a"])
    assert server.admin("/readyz").status == 200
    until(lambda: server.metric("iamgate_reloads_total", result="failure") >= 1)
    until(lambda: "allow.yaml" in server.stderr)

    if breakage == "folder":
        file.rmdir()
    write(file, only("/a"))
    until(lambda: server.status()["lastError"] is None)
    assert server.status()["version"] == good


@pytest.mark.parametrize("fresh", [False, True], ids=["truncated", "created"])
def test_a_file_is_not_read_while_its_writer_holds_it(serve, tmp_path, fresh):
    server, file = serve(layout(tmp_path)), tmp_path / "apps" / "allow.yaml"
    # The first part alone is valid, and grants everything.
    first, cut, rest = render(only("/b")).partition("  condition:")
    if fresh:
        file.unlink()
    with file.open("w") as writer:
        writer.write(first)
        writer.flush()
        # None of these may be taken as a sign that the file is finished.
        server.process.send_signal(signal.SIGHUP)
        write_policy(tmp_path, app(allowPolicy="apps/allow.yaml", name="renamed"))
        file.open("a").close()
        throughout(lambda: open_paths(server) == ["/a"], NOTICE)
        writer.write(cut + rest)
    until_open(server, "/b")


def test_a_file_being_written_at_start_is_not_served(serve, tmp_path):
    file = layout(tmp_path) / "apps" / "allow.yaml"
    first, cut, rest = render(only("/b")).partition("  condition:")
    with file.open("w") as writer:
        writer.write(first)
        writer.flush()
        finish = threading.Timer(1, lambda: (writer.write(cut + rest), writer.close()))
        finish.start()
        try:
            assert open_paths(serve(tmp_path)) == ["/b"]
        finally:
            finish.join()


def test_a_reader_that_holds_the_file_delays_nothing(serve, tmp_path):
    server, file = serve(layout(tmp_path)), tmp_path / "apps" / "allow.yaml"
    with file.open():
        file.write_text(render(only("/b")))
        until_open(server, "/b")


def test_the_version_depends_on_content_alone(serve, tmp_path):
    policies = layout(tmp_path / "one"), layout(tmp_path / "two") / "iamgate.yaml"
    one, two = (serve(policy) for policy in policies)
    assert one.status()["version"] == two.status()["version"]
    with two.reloading():
        write(tmp_path / "two" / "keys.json", key_set(KEY, Key(kid="second")))


def test_a_busy_neighbour_neither_causes_nor_delays_a_reload(serve, tmp_path):
    log = tmp_path / "apps" / "decisions.log"
    server = serve(layout(tmp_path), "--decision-log", log)
    before = server.metric("iamgate_reloads_total")
    throughout(lambda: open_paths(server) == ["/a"], NOTICE)
    assert server.metric("iamgate_reloads_total") == before
    write(tmp_path / "apps" / "allow.yaml", only("/b"))
    until_open(server, "/b")


@pytest.mark.parametrize(
    "withdraw",
    [
        lambda folder: write(folder / "keys.json", key_set(Key(kid=KEY.kid))),
        lambda folder: write(folder / "keys.json", key_set()),
        lambda folder: write_policy(folder, STAFF, identity={"issuers": [issuer(audiences=["x"])]}),
        lambda folder: write_policy(
            folder, STAFF, identity={"issuers": [issuer(emailDomains=["example.org"])]}
        ),
        lambda folder: write_policy(folder, STAFF, identity={"issuers": [issuer(groupsClaim="x")]}),
        lambda folder: write_policy(folder, STAFF, identity={"issuers": []}),
    ],
    ids=["key", "every key", "audience", "domain", "groups", "issuer"],
)
def test_a_remembered_token_is_judged_by_the_new_identity_settings(serve, tmp_path, withdraw):
    server = serve(write_policy(tmp_path, STAFF))
    check = web_check(headers=bearer(groups=["staff@example.com"]))
    assert server.verdict(check) == server.verdict(check) == 200
    with server.reloading():
        withdraw(tmp_path)
    assert server.verdict(check) in (401, 403)


def test_a_check_sees_one_policy_and_never_a_mix(serve, tmp_path):
    """Both policies allow the one check and deny the other. Halves of each would not."""

    def publish(round_number):
        team = f"team-{round_number}"
        identity = {"issuers": [issuer(groupPrefix=f"{team}-")]}
        write_policy(tmp_path, app(grant(f"group:{team}-in"), name=team), identity=identity)

    publish(0)
    server, done = serve(tmp_path), threading.Event()
    checks = {
        200: web_check("/", bearer(groups=["in"])),
        403: web_check("/", bearer(groups=["out"])),
    }

    def ask():
        pairs = set()
        while not done.is_set():
            for expected, check in checks.items():
                answer = server.ask(check)
                assert answer.status == expected
                pairs.add((answer.metadata["version"], answer.metadata["resource"]))
        return pairs

    with ThreadPoolExecutor() as pool:
        askers = [pool.submit(ask) for _ in range(2)]
        try:
            for round_number in range(1, 16):
                with server.reloading():
                    publish(round_number)
        finally:
            done.set()
    pairs = askers[0].result() | askers[1].result()
    assert len(dict(pairs)) == len(pairs) > 1
