"""A server with its console turned on."""

import json
from pathlib import Path
from typing import Any

from .process import free_port
from .server import Server
from .web import Headers, Reply, fetch


class Console(Server):
    def __init__(self, policy: Path, *flags: object, bind: str = "127.0.0.1") -> None:
        self.console_port = free_port()
        self.url = f"http://127.0.0.1:{self.console_port}/"
        super().__init__(policy, "--console", f"{bind}:{self.console_port}", *flags)

    def post(self, route: str, question: object = None, headers: Headers = (), **how: Any) -> Reply:
        body = json.dumps(question or {}).encode()
        return fetch(self.console_port, f"/api/{route}", headers, method="POST", body=body, **how)

    def get(self, route: str, **question: object) -> Any:
        """The answer to a question that must succeed."""
        reply = self.post(route, question)
        assert reply.status == 200, reply.text
        return reply.json()

    def decision(self, request_id: str) -> Any:
        """The one decision that has this id."""
        [entry] = self.get("decisions", id=request_id)["items"]
        return self.get("decision", number=entry["number"])
