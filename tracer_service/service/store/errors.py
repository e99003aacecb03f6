"""What can go wrong in the store, named by cause."""


class StoreUnavailable(Exception):
    """Redis cannot be reached or cannot take the command now. It may or may not have been applied."""


class Unconfirmed(StoreUnavailable):
    """The primary ran a script and returned `result`, but too few replicas confirmed it in time."""

    def __init__(self, cause: str, result: object) -> None:
        super().__init__(cause)
        self.result = result


class StoreRefused(Exception):
    """This process cannot use the store: wrong credentials, wrong master key, or a newer format."""


class NotAuthorised(StoreRefused):
    """Redis refused the credentials."""


class WrongKey(StoreRefused):
    """Something was encrypted under another key."""


class Damaged(Exception):
    """Stored data is not what the service wrote. Trying again will not help."""


class Fenced(Exception):
    """A write was refused: another replica now owns the feed, or the stored position is not the expected one."""


class NotFound(LookupError):
    pass


class Barred(Exception):
    """The user may have no token: they are disconnected, banned, or no longer a subscriber."""


class Conflict(Exception):
    """The request contradicts what is stored."""
