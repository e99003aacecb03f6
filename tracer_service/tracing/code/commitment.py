"""The commitment that an event publishes at creation: a hash that fixes its name, its settings and its key."""

import hashlib
import json

from tracer_service.tracing.code.keyed import subkey
from tracer_service.tracing.settings import EventSettings


def key_digest(key: bytes) -> str:
    """Identifies a key and reveals nothing about it."""
    return subkey(key, "commitment").hex()


def commitment(event: str, settings: EventSettings, digest: str) -> str:
    document = json.dumps([event, settings.as_stored(), digest], sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(document.encode()).hexdigest()
