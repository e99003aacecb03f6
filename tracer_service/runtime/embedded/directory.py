"""The embedded mode's directory: its lock, its secrets and the addresses it is running on."""

import fcntl
import json
import os
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

SECRETS = ("master_key", "api_token", "edge_token", "read_token", "token_mac_key", "token_pattern_key")
# Long enough for the servers of a killed service to finish writing and exit.
_LOCK_PATIENCE = 3.0


class DirectoryBusy(Exception):
    pass


@contextmanager
def locked(directory: Path) -> Iterator[int]:
    directory.mkdir(0o700, parents=True, exist_ok=True)
    descriptor = os.open(directory / "lock", os.O_CREAT | os.O_RDWR, 0o600)
    try:
        deadline = time.monotonic() + _LOCK_PATIENCE
        while not _try_lock(descriptor):
            if time.monotonic() > deadline:
                raise DirectoryBusy(f"{directory} is in use by another tracer")
            time.sleep(0.05)
        yield descriptor
    finally:
        os.close(descriptor)


def in_use(directory: Path) -> bool:
    with suppress(FileNotFoundError), (directory / "lock").open() as file:
        return not _try_lock(file.fileno())
    return False


def _try_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def secret(directory: Path, name: str) -> str:
    """Made on first use."""
    path = directory / name
    if not path.exists():
        write_private(path, secrets.token_hex(32) + "\n")
    return path.read_text().strip()


def write_private(path: Path, text: str) -> None:
    """Whole or not at all, and for the owner's eyes only."""
    draft = path.with_name(path.name + ".new")
    with os.fdopen(os.open(draft, os.O_CREAT | os.O_WRONLY | os.O_TRUNC, 0o600), "w") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)


def publish_addresses(directory: Path, url: str, mqtt: str) -> None:
    write_private(directory / "addresses.json", json.dumps({"format": 1, "url": url, "mqtt": mqtt}) + "\n")


def addresses(directory: Path) -> dict[str, Any]:
    found: dict[str, Any] = json.loads((directory / "addresses.json").read_text())
    return found
