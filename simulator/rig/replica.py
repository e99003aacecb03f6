"""`tracer serve` as a child process."""

import os
import secrets
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Self

import httpx
from prometheus_client.parser import text_string_to_metric_families

from simulator.rig.process import HOST, Process, free_port, wait_for
from tracer_service.protocol.client.api import Client
from tracer_service.protocol.embedded_folder import SECRETS
from tracer_service.service.runtime.replica.config import variable

TRACER = [sys.executable, "-m", "tracer_service"]


def new_secrets() -> dict[str, str]:
    return {name: secrets.token_hex(32) for name in SECRETS}


def environment(**settings: object) -> dict[str, str]:
    """Return this process's environment, with `settings` as its only TRACER_* variables."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("TRACER_")}
    return inherited | {variable(name): str(value) for name, value in settings.items()}


class Replica(Process):
    program: Sequence[str] = TRACER

    def __init__(self, directory: Path, **settings: object) -> None:
        port = free_port()
        command = [*self.program, "serve", "--listen", f"{HOST}:{port}"]
        super().__init__(command, directory, port, environment(**settings))
        self.url = f"http://{HOST}:{port}"
        self.settings = {name: str(value) for name, value in settings.items()}
        self._http = httpx.Client(base_url=self.url, trust_env=False, limits=httpx.Limits(max_keepalive_connections=0))

    def client(self, role: str = "api") -> Client:
        return Client(self.url, self.settings[f"{role}_token"])

    def answers(self) -> bool:
        return self.status("/healthz") == 200

    def status(self, path: str) -> int | None:
        with suppress(httpx.TransportError):
            return self._http.get(path).status_code
        return None

    def until_ready(self) -> Self:
        wait_for(lambda: self.status("/readyz") == 200, "the service to be ready")
        return self

    def metric(self, name: str, **labels: str) -> float | None:
        """Return the sum of the metric's samples that have these labels, or None if there are none."""
        headers = {"Authorization": f"Bearer {self.settings['api_token']}"}
        values = [
            sample.value
            for family in text_string_to_metric_families(self._http.get("/metrics", headers=headers).text)
            for sample in family.samples
            if sample.name == name and labels.items() <= sample.labels.items()
        ]
        return sum(values) if values else None
