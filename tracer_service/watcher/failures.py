"""Why a source is not being read: because of what its server sends, or because of the watcher."""

import traceback
from collections.abc import Callable

from tracer_service.errors import UserError


class SourceError(UserError):
    """The pirate's server refuses, or sends something that cannot be read or that breaks a source's limits.

    The message is in our own words. Text from the server gets into it only through `network.quoting`.
    """


class WatcherError(UserError):
    """The watcher cannot read a source at the moment, for a reason of its own that the message gives."""


def fault(error: BaseException) -> tuple[str, str]:
    """Return one line about an unexpected error, and its traceback.

    Both leave out the error's message, because a library may have put a source's address or its server's reply there.
    """
    frames = "".join(traceback.format_tb(error.__traceback__))
    name = type(error).__qualname__
    return f"a fault in the watcher ({name}); its log has the traceback", f"Traceback:\n{frames}{name}"


def by_lines(say: Callable[[str], None]) -> Callable[[str], None]:
    """Let `say`, which takes one line, take a warning with a traceback."""

    def say_each(message: str) -> None:
        for line in message.split("\n"):
            say(line)

    return say_each
