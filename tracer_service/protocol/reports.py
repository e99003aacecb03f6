"""The words and the limits of what watchers and edges report to the service."""

import re
from typing import Literal

from tracer_service.errors import UserError

# What a watcher is doing with a source.
# "refused" is only for what a pirate's server does. When the watcher itself fails, the source is "connecting", with a
# cause. Do not add a phase: a service of an earlier release would refuse the whole check-in.
Phase = Literal["connecting", "refused", "searching", "not-our-programme", "no-mark", "reading"]

# The most sources of an event, and of a watcher.
MOST_SOURCES = 1000
# The limit on an uploaded recording, and on those of one event that wait to be read, in bytes.
LARGEST_RECORDING = 512 << 20
# The most missing keys that a watcher names in one check-in.
MOST_KEY_PROBLEMS = 100

# An edge counts the networks that have used an account in this time.
WINDOW_SECONDS = 60
# The most networks counted for one account at one edge. An event's limit on networks must be lower than this.
MOST_NETWORKS = 256
MOST_IN_A_REPORT = 5000
MOST_EVENTS = 200


def edge_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.:-]{0,127}", name):
        raise UserError(f"an edge's name is up to 128 letters, digits, '_', '.', ':' or '-', not {name!r:.80}")
    return name
