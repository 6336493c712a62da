"""npm's `oidc-provider`, as the sign-in example sets it up."""

import secrets
from pathlib import Path

from playwright.sync_api import Page

from .process import ROOT, Process, free_port, program
from .web import fetch

CLIENT_ID, CLI_CLIENT_ID = "iamgate", "iamgate-cli"


class Provider(Process):
    """Knows ana@example.com, who is in wiki-admins@example.com, and bo@example.com.

    `CLIENT_ID` is confidential and has `redirect_uris`. `CLI_CLIENT_ID` is public: it has PKCE
    with `/` or `/callback` on any port of 127.0.0.1, the device flow and refresh tokens.
    """

    def __init__(self, *redirect_uris: str, token_seconds: int = 3600) -> None:
        self.port, self.secret = free_port(), secrets.token_hex(32)
        self.issuer = f"http://127.0.0.1:{self.port}"
        command = [program("node"), ROOT / "examples/sign-in/provider.js", self.port]
        env = {"CLIENT_SECRET": self.secret, "TOKEN_SECONDS": str(token_seconds)}
        super().__init__([*command, *redirect_uris], env)
        self.secret_file: Path = self.scratch / "client-secret"
        self.secret_file.write_text(self.secret)
        self.wait_for(lambda: fetch(self.port, "/jwks").status == 200)


def choose_account(page: Page, email: str) -> None:
    """Answers the provider's form, which stands for a password."""
    page.get_by_role("button", name=email).click()


def approve_device(page: Page, verification_uri_complete: str, email: str) -> None:
    page.goto(verification_uri_complete)
    page.get_by_role("button", name="Continue").click()
    choose_account(page, email)
    page.get_by_role("heading", name="Device signed in").wait_for()
