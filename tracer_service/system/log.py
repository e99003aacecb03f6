"""Logging, for all the programs. Messages go through the standard `logging`, and a command prints them to stderr."""

import json
import logging
import sys
from collections.abc import MutableMapping
from datetime import UTC, datetime
from typing import Any


class Log(logging.LoggerAdapter[logging.Logger]):
    """A logger whose keyword arguments become the message's fields: `log.info("event restored", event=name)`."""

    def __init__(self, name: str, **fields: object) -> None:
        """`fields` are added to every message."""
        super().__init__(logging.getLogger(name), fields)

    def process(self, msg: object, kwargs: MutableMapping[str, Any]) -> tuple[object, MutableMapping[str, Any]]:
        return msg, {"exc_info": kwargs.pop("exc_info", None), "extra": {"fields": {**(self.extra or {}), **kwargs}}}


def printable(text: str) -> str:
    """Escape control codes, so that users' text can neither steer a terminal nor forge a line."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def as_text(entry: dict[str, Any]) -> str:
    level = "" if entry["level"] in ("debug", "info") else f"{entry['level']}: "
    return level + printable(entry["message"]) + (f"\n{entry['exception']}" if "exception" in entry else "")


class _Printer(logging.Handler):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def emit(self, record: logging.LogRecord) -> None:
        try:
            time = datetime.fromtimestamp(record.created, UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
            entry = {"message": record.getMessage(), **getattr(record, "fields", {})}
            entry |= {"level": record.levelname.lower(), "time": time}
            if record.exc_info:
                entry["exception"] = logging.Formatter().formatException(record.exc_info)
            # Look sys.stderr up each time, because a status line replaces it to keep messages above itself.
            sys.stderr.write((json.dumps(entry, default=repr) if self._as_json else as_text(entry)) + "\n")
        except Exception:
            self.handleError(record)


def print_messages(level: str = "info", as_json: bool = False) -> None:
    """Print each message as a line of text, or as a JSON object with all its fields."""
    number = logging.getLevelNamesMapping()[level.upper()]
    # Libraries stay at warning: httpx would log a webhook's whole address.
    logging.basicConfig(handlers=[_Printer(as_json)], level=max(logging.WARNING, number), force=True)
    logging.getLogger("tracer_service").setLevel(number)
