"""The machine's own Chromium, driven by Playwright."""

import contextlib
import os
import shutil
from collections.abc import Iterator

from playwright.sync_api import Browser, sync_playwright

from .process import environment

# Every name under .localhost is this machine; no other name resolves.
RESOLVER_RULES = (
    "MAP *.localhost 127.0.0.1, MAP localhost 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
)


@contextlib.contextmanager
def chromium() -> Iterator[Browser]:
    names = [os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome"]
    path = next(filter(None, map(shutil.which, names)), None)
    assert path, "Chromium is missing: scripts/test installs it, or set CHROMIUM to its path"
    flags = ["--disable-gpu", "--disable-quic", f"--host-resolver-rules={RESOLVER_RULES}"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=path, args=flags, env={**environment()}
        )
        with contextlib.closing(browser):
            yield browser
