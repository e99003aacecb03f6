"""The key layout. docs/architecture.md says what each key holds.

Hash tags put the directory, each event and each feed in a cluster slot of their own. Keys are built from
a random id and a feed number, so no name that a user chose ever becomes part of one.
"""

FORMAT = 2

META = "tracer:{directory}:meta"
EVENTS = "tracer:{directory}:events"
TRASH = "tracer:{directory}:trash"
REPLICAS = "tracer:{directory}:replicas"
REFUSALS = "tracer:{directory}:refusals"
WAKEUPS = "tracer:{bell}"


def duty_lease(duty: str) -> str:
    return f"tracer:{{duty}}:{duty}"


class EventKeys:
    def __init__(self, uid: str) -> None:
        self.uid = uid
        self.prefix = prefix = f"tracer:{{{uid}}}:"
        self.state = prefix + "state"
        self.feeds = prefix + "feeds"
        self.rows = prefix + "rows"
        self.users = prefix + "users"
        self.standings = prefix + "standings"
        self.revoked = prefix + "revoked"
        self.actions = prefix + "actions"
        self.accusations = prefix + "accusations"
        self.notices = prefix + "notices"
        self.refusals = prefix + "refusals"
        self.code = prefix + "code"
        self.columns = prefix + "columns"
        self.everything = f"tracer:*{uid}*"

    def column(self, segment: int | str) -> str:
        # No hash tag: columns are the bulk of an event, so they spread over the cluster.
        return f"tracer:column:{self.uid}:{segment}"


class FeedKeys:
    def __init__(self, uid: str, number: int) -> None:
        self.prefix = prefix = f"tracer:{{{uid}/{number}}}:"
        self.state = prefix + "state"
        self.log = prefix + "log"
        self.marks = prefix + "marks"
        self.lease = prefix + "lease"
        self.snapshot = prefix + "snapshot"
        self.clock = prefix + "clock"

    def journal(self, chapter: int = 0) -> str:
        return f"{self.prefix}journal:{chapter}" if chapter else f"{self.prefix}journal"

    def opening(self, chapter: int) -> str:
        return f"{self.prefix}opening:{chapter}"
