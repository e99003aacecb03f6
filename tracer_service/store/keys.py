"""The key layout.

Hash tags put the directory, each event and each feed in a cluster slot of their own. Keys are built from
a random id and a feed number, so no name that a user chose ever becomes part of one.
"""

FORMAT = 3

META = "tracer:{directory}:meta"  # the format, and a check of the master key
EVENTS = "tracer:{directory}:events"  # each event's settings and encrypted key
TRASH = "tracer:{directory}:trash"  # ids of deleted events, to sweep
DELETED = "tracer:{directory}:deleted"  # how many rows each deleted event had, in case it is restored
REPLICAS = "tracer:{directory}:replicas"
OPERATORS = "tracer:{directory}:operators"  # by name
OPERATOR_TOKENS = "tracer:{directory}:operator_tokens"  # each one's name, by the digest of their token
ACTIVITY = "tracer:{directory}:activity"  # a stream of who did what
BANS = "tracer:{directory}:bans"  # by user id
WATCHERS = "tracer:{directory}:watchers"
EDGES = "tracer:{directory}:edges"  # the latest report of each
REFUSALS = "tracer:{directory}:refusals"  # for events that do not exist
WAKEUPS = "tracer:{bell}"  # a short stream that wakes replicas


def duty_lease(duty: str) -> str:
    return f"tracer:{{duty}}:{duty}"


class EventKeys:
    def __init__(self, uid: str) -> None:
        self.uid = uid
        self.prefix = prefix = f"tracer:{{{uid}}}:"
        self.state = prefix + "state"  # the head, changes, rollbacks, closing time and delivery positions
        self.feeds = prefix + "feeds"  # feed numbers by name
        self.rows = prefix + "rows"  # the roster, by id
        self.users = prefix + "users"  # and by row
        self.standings = prefix + "standings"
        self.revoked = prefix + "revoked"  # the ids of disconnected users, and those that a reissue replaced
        self.actions = prefix + "actions"  # what operators did
        self.accusations = prefix + "accusations"
        self.notices = prefix + "notices"  # the outbox
        self.refusals = prefix + "refusals"
        self.sources = prefix + "sources"  # pirates' addresses by feed name, encrypted
        self.source_reports = prefix + "source_reports"  # what a watcher last said of each
        self.pictures = prefix + "pictures"  # the latest of each source
        self.catch_pictures = prefix + "catch_pictures"  # by the id of the notice
        self.code = prefix + "code"  # a supplied one, encrypted
        self.columns = prefix + "columns"  # which are stored
        self.wanted_accounts = prefix + "wanted_accounts"  # those near the limit on networks
        self.everything = f"tracer:*{uid}*"

    def source_lease(self, feed: str) -> str:
        return f"{self.prefix}source_lease:{feed.encode().hex()}"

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
        self.milestones = prefix + "marks"  # accusations, cut-offs and the like, under their released key
        self.lease = prefix + "lease"
        self.snapshot = prefix + "snapshot"  # the screen's scores, in checksummed chunks of 1 MiB
        self.clock = prefix + "clock"  # times of arrival, for charts

    def journal(self, chapter: int = 0) -> str:
        """Each first detection's outcome."""
        return f"{self.prefix}journal:{chapter}" if chapter else f"{self.prefix}journal"

    def opening(self, chapter: int) -> str:
        """The feed's state as the chapter began."""
        return f"{self.prefix}opening:{chapter}"
