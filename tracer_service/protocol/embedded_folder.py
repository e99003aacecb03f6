"""The embedded mode's directory: its lock, its secrets and the addresses it is running on."""

import json
import os
import secrets
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from tracer_service.errors import UserError
from tracer_service.system import locks

SECRETS = ("master_key", "api_token", "edge_token", "read_token", "watcher_token", "token_mac_key", "token_pattern_key")
# Long enough for the servers of a killed service to finish writing and exit.
_LOCK_WAIT_SECONDS = 3.0


class DirectoryBusy(Exception):
    pass


def locked(directory: Path) -> AbstractContextManager[int]:
    directory.mkdir(0o700, parents=True, exist_ok=True)
    busy = DirectoryBusy(f"{directory} is in use by another tracer")
    return locks.exclusive(directory / "lock", busy, _LOCK_WAIT_SECONDS, mode=0o600)


def in_use(directory: Path) -> bool:
    return locks.is_held(directory / "lock")


def secret(directory: Path, name: str) -> str:
    """Read a secret from its file, generating it on first use."""
    path = directory / name
    if not path.exists():
        write_private(path, secrets.token_hex(32) + "\n")
    return path.read_text().strip()


def write_private(path: Path, text: str) -> None:
    """Write a file atomically, so that only its owner can read it."""
    draft = path.with_name(path.name + ".new")
    with os.fdopen(os.open(draft, os.O_CREAT | os.O_WRONLY | os.O_TRUNC, 0o600), "w") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)


def publish_addresses(directory: Path, url: str, mqtt: str) -> None:
    write_private(directory / "addresses.json", json.dumps({"format": 1, "url": url, "mqtt": mqtt}) + "\n")


def addresses(directory: Path) -> dict[str, Any]:
    try:
        found: dict[str, Any] = json.loads((directory / "addresses.json").read_text())
    except ValueError:
        raise UserError(f"{directory / 'addresses.json'} is damaged; start the service again to write it") from None
    return found
