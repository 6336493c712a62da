"""Asking and approving in Chromium, with a real Envoy and provider, on the example's policy."""

import contextlib

import pytest
from playwright.sync_api import expect

from harness.provider import choose_account
from harness.sign_in_site import ANA, BO, PATIENCE_MS, Site


@pytest.fixture
def site(tmp_path):
    with Site() as running:
        running.start(tmp_path)
        yield running


@pytest.fixture
def new_page(browser):
    """Gives pages that share no cookies, and fails if a script or the content policy complains."""
    problems = []

    def note(message):
        if "Content Security Policy" in message.text:
            problems.append(message.text)

    def open_page():
        context = browser.new_context(ignore_https_errors=True)
        page = contexts.enter_context(contextlib.closing(context)).new_page()
        page.on("pageerror", lambda error: problems.append(error))
        page.on("console", note)
        return page

    with contextlib.ExitStack() as contexts:
        yield open_page
    assert problems == []


def shows(page, selector, text):
    expect(page.locator(selector)).to_contain_text(text, timeout=PATIENCE_MS)


def settles_on(site, page, url, status):
    """Waits until both replicas serve the same policy. Envoy takes them in turn."""
    first, second = site.replicas.values()
    first.wait_for(lambda: first.status()["version"] == second.status()["version"])
    assert {page.goto(url).status for _ in range(2)} == {status}


def test_refused_ask_approve_get_in_revoked_out(site, new_page):
    bo, ana, admin = new_page(), new_page(), f"{site.wiki}/admin"
    bo.goto(admin)
    choose_account(bo, BO)
    shows(bo, "h1", "Access denied")
    bo.get_by_role("link", name="Request access").click()
    expect(bo).to_have_url(f"{site.console}/me?entitlement=wiki-admin", timeout=PATIENCE_MS)
    shows(bo, "#reach", "tasks.localhost")
    expect(bo.get_by_label("Why you need it")).to_be_focused()
    why = "Mend the <b>sidebar</b>"
    bo.get_by_label("Why you need it").fill(why)
    bo.get_by_role("combobox").select_option(label="30 minutes")
    bo.get_by_role("button", name="Request").click()
    shows(bo, "#own", "Pending")
    wiki = bo.context.new_page()
    settles_on(site, wiki, admin, 403)

    ana.goto(f"{site.console}/me")
    choose_account(ana, ANA)
    shows(ana, "#waiting", f"{BO} asks for wiki-admin30 minutes")
    shows(ana, "#waiting blockquote", why)
    ana.get_by_role("button", name="Approve").click()
    shows(ana, "#approved", f"{BO} has wiki-admin")
    shows(bo, "#own", f"Approved by {ANA}")
    shows(bo, "#reach", "With your grant")
    settles_on(site, wiki, admin, 200)
    assert "__Host-" not in wiki.inner_text("body")

    ana.get_by_role("button", name="Revoke").click()
    shows(bo, "#own", f"Revoked by {ANA}")
    settles_on(site, wiki, admin, 403)

    bo.get_by_role("link", name="Sign out").click()
    shows(bo, "h1", "Signed out")
    assert bo.context.cookies(site.console) == []


def test_a_reader_signs_in_to_the_console_and_others_are_shown_their_own_page(site, new_page):
    policy = site.folder / "policy/iamgate.yaml"
    root = "  - name: projects/intranet\n"
    reader = (
        f"    allowPolicy: {{bindings: [{{role: roles/iap.admin, members: ['user:{ANA}']}}]}}\n"
    )
    with next(iter(site.replicas.values())).reloading():
        policy.write_text(policy.read_text().replace(root, root + reader))
    ana, bo = new_page(), new_page()
    for page, email in [(ana, ANA), (bo, BO)]:
        page.goto(f"{site.console}/#live")
        page.get_by_role("link", name="Sign in", exact=True).click()
        choose_account(page, email)
    shows(ana, "#tree", "intranet")
    shows(bo, "#sign-in", "may not read")
    bo.get_by_role("link", name="See your own access").click()
    shows(bo, "#entitlements", "wiki-admin")


def test_the_page_leads_to_the_consoles_own_address(site, new_page):
    page = new_page()
    page.goto(site.console.replace("console.localhost", "127.0.0.1") + "/me?grant=gone")
    choose_account(page, BO)
    shows(page, "#notices", "no longer open")
    assert page.url == f"{site.console}/me?grant=gone"
