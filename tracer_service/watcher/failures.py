"""Why a source is not being read: because of what its server sends, or because of the watcher. Logging it."""

import time
import traceback
from collections.abc import MutableMapping
from typing import Any

from tracer_service.errors import UserError
from tracer_service.system.log import Log, printable
from tracer_service.system.troubles import REPEAT_SECONDS, Troubles


class SourceError(UserError):
    """The pirate's server refuses, or sends something that cannot be read or that breaks a source's limits.

    The message is in our own words. Text from the server gets into it only through `system.quoting`.
    """


class Ended(SourceError):
    """A recording on a server has been read to its end. The same address may offer something else later."""

    def __init__(self) -> None:
        super().__init__("it is a recording, and has been read to its end")


class WatcherError(UserError):
    """The watcher cannot read a source at the moment, for a reason of its own that the message gives."""


def fault(error: BaseException) -> tuple[str, str]:
    """Return one line about an unexpected error, and its traceback.

    Both leave out the error's message, because a library may have put a source's address or its server's reply there.
    """
    frames = "".join(traceback.format_tb(error.__traceback__))
    name = type(error).__qualname__
    return f"a fault in the watcher ({name}); its log has the traceback", f"Traceback:\n{frames}{name}"


class WatcherLog(Log):
    """Starts each message with the `feed`, if there is one. A message may have a `traceback`, as text."""

    def __init__(self, feed: str = "") -> None:
        super().__init__("tracer_service.watcher")
        self._prefix = f"{feed}: " if feed else ""
        self.troubles = Troubles(self, time.monotonic, REPEAT_SECONDS)

    def process(self, msg: object, kwargs: MutableMapping[str, Any]) -> tuple[object, MutableMapping[str, Any]]:
        if lines := kwargs.pop("traceback", "").splitlines():
            # A decoder's last output can hold anything.
            kwargs["exception"] = "\n".join(map(printable, lines))
        return super().process(f"{self._prefix}{msg}", kwargs)
