"""The names of the Redis keys.

Hash tags keep the directory, each event and each feed within one cluster slot. Keys are built from a random id and a
feed number, so no name that a user chose appears in one as written.
"""

FORMAT = 4

META = "tracer:{directory}:meta"  # the format, and a check of the master key
EVENTS = "tracer:{directory}:events"  # each event's settings and encrypted key
TRASH = "tracer:{directory}:trash"  # ids of deleted or unfinished events, whose keys are still to be removed
DELETED = "tracer:{directory}:deleted"  # each deleted event's rows and reissues, in case it is restored
REPLICAS = "tracer:{directory}:replicas"
OPERATORS = "tracer:{directory}:operators"  # by name
OPERATOR_TOKENS = "tracer:{directory}:operator_tokens"  # operators' names, by the digest of their token
ACTIVITY = "tracer:{directory}:activity"  # a stream of who did what
BANS = "tracer:{directory}:bans"  # by user id
LIFTED_BANS = "tracer:{directory}:lifted_bans"  # each user's earlier bans, by user id
WATCHERS = "tracer:{directory}:watchers"
WATCHER_PROBLEMS = "tracer:{directory}:watcher_problems"  # why a watcher cannot decrypt an event's originals
EDGES = "tracer:{directory}:edges"  # the latest report of each
REFUSALS = "tracer:{directory}:refusals"  # refused messages for events that do not exist
WAKEUPS = "tracer:{bell}"  # a short stream that wakes replicas


def duty_lease(duty: str) -> str:
    return f"tracer:{{duty}}:{duty}"


class EventKeys:
    def __init__(self, uid: str) -> None:
        self.uid = uid
        self.prefix = prefix = f"tracer:{{{uid}}}:"
        self.state = prefix + "state"  # the head, changes, rollbacks, closing time and delivery positions
        self.feeds = prefix + "feeds"  # feed numbers by name
        self.rows = prefix + "rows"  # each user's row, by user id
        self.users = prefix + "users"  # user ids, in the order of their rows
        self.standings = prefix + "standings"
        self.revoked = prefix + "revoked"  # revocation ids: of disconnected users, and those replaced by a reissue
        self.actions = prefix + "actions"  # operators' actions, which every feed applies
        self.accusations = prefix + "accusations"
        self.notices = prefix + "notices"  # the outbox
        self.dropped = prefix + "dropped"  # notices that an operator has given up sending, by destination and index
        self.refusals = prefix + "refusals"
        self.sources = prefix + "sources"  # pirates' addresses by feed name, encrypted
        self.source_reports = prefix + "source_reports"  # the latest report on each source
        self.pictures = prefix + "pictures"  # the latest picture of each source
        self.catch_pictures = prefix + "catch_pictures"  # by the id of the notice, or by phase and address
        self.recordings = prefix + "recordings"  # what is known of each uploaded recording
        self.drills = prefix + "drills"  # the latest drills, and their plan
        self.tasks = prefix + "tasks"  # the recordings and the drill that watchers have yet to finish
        self.code = prefix + "code"  # the supplied code, if any, encrypted
        self.columns = prefix + "columns"  # the segments whose columns are stored
        self.wanted_accounts = prefix + "wanted_accounts"  # accounts that are near the limit on networks
        self.everything = f"tracer:*{uid}*"

    def source_lease(self, feed: str) -> str:
        return f"{self.prefix}source_lease:{feed.encode().hex()}"

    def task_lease(self, task: str) -> str:
        return f"{self.prefix}task_lease:{task}"

    def recording(self, recording: str) -> str:
        """A recording's file, as a list of chunks."""
        return f"{self.prefix}recording:{recording}"

    def drill_detections(self, drill: str) -> str:
        return f"{self.prefix}drill_detections:{drill}"

    def networks(self, key_id: str, account: str) -> str:
        """The hashed networks that have used an account lately."""
        return f"{self.prefix}networks:{key_id}:{account.split('/')[1]}"

    def column(self, segment: int | str) -> str:
        # No hash tag: columns are the bulk of an event, so they spread over the cluster.
        return f"tracer:column:{self.uid}:{segment}"


class FeedKeys:
    def __init__(self, uid: str, number: int) -> None:
        self.prefix = prefix = f"tracer:{{{uid}/{number}}}:"
        self.state = prefix + "state"  # the position in the log, and the counts
        self.log = prefix + "log"  # a stream of stamped detections
        self.milestones = prefix + "marks"  # named "marks" in released formats
        self.lease = prefix + "lease"
        self.snapshot = prefix + "snapshot"  # the screen's scores, in checksummed chunks of 1 MiB
        self.clock = prefix + "clock"  # arrival times of some journal entries, for charts

    def journal(self, chapter: int = 0) -> str:
        """One chapter of the journal: each detection and its outcome."""
        return f"{self.prefix}journal:{chapter}" if chapter else f"{self.prefix}journal"

    def opening(self, chapter: int) -> str:
        """The feed's state at the start of this chapter."""
        return f"{self.prefix}opening:{chapter}"
