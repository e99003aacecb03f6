"""Running the child processes of `tracer up`. Each is a `tracer` command, restarted if it ends or hangs.

A part reports its progress through a heartbeat, and writes its messages as JSON, with their level and their fields.
"""

import asyncio
import json
import subprocess
import sys
import threading
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, closing, suppress
from pathlib import Path
from typing import Any

from tracer_service.system.log import Log, as_text, printable
from tracer_service.system.processes import heartbeat
from tracer_service.system.processes.child import Child
from tracer_service.system.processes.restarting import CHECK_SECONDS, kept_running

log = Log(__name__)
# How long a part may make no progress. Viewers wait for the first three. The others can be busy for longer.
_PATIENCE_SECONDS = {"encoder": 10, "origin": 10, "edge": 10, "watcher": 30, "service": 30}
# How long it may take to start. The service's first start includes compiling.
_START_SECONDS = dict.fromkeys(_PATIENCE_SECONDS, 120) | {"service": 600}
_NOTICE_TEXTS = {"disconnect": "{user} is cut off.", "suspicion": "{user} is a suspect; decide in the console."}


class Parts:
    def __init__(self, logs: Path, variables: Mapping[str, str]) -> None:
        self._logs, self._variables = logs, variables
        # A part that fails before the stream is on air is probably misconfigured, so it is not restarted.
        self.is_on_air = False
        self._failure: str | None = None

    @asynccontextmanager
    async def running(self, name: str, *arguments: object) -> AsyncIterator[None]:
        has_input = name == "encoder"
        log_file, beats = self._logs / f"{name}.log", heartbeat.Listener()
        # Counted in checks and not by the clock, so that a pause of the whole machine is not blamed on the part.
        silent_seconds = allowed_seconds = 0.0

        def start() -> Child:
            nonlocal silent_seconds, allowed_seconds
            beats.has_heard()
            silent_seconds, allowed_seconds = 0, _START_SECONDS[name]
            child = Child(
                [sys.executable, "-P", "-m", "tracer_service", *arguments],
                env={**self._variables, heartbeat.VARIABLE: str(beats.descriptor)},
                pass_fds=[beats.descriptor],
                stdin=None if has_input else subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
            )
            threading.Thread(target=self._relay_output, args=(name, child, log_file), daemon=True).start()
            return child

        def is_hung() -> bool:
            nonlocal silent_seconds, allowed_seconds
            silent_seconds += CHECK_SECONDS
            if beats.has_heard():
                silent_seconds, allowed_seconds = 0, _PATIENCE_SECONDS[name]
            return silent_seconds > allowed_seconds

        def has_ended(status: int) -> bool:
            if has_input and not status:
                log.info("The input has ended. The rest keeps running until Ctrl-C.")
                return False
            if silent_seconds > allowed_seconds:
                how = f"has made no progress for {allowed_seconds} s"
            else:
                how = f"was killed by signal {-status}" if status < 0 else f"stopped with exit status {status}"
            if self.is_on_air:
                log.warning(f"the {name} {how}; starting it again. Its log is {log_file}")
            else:
                self._failure = self._failure or f"the {name} {how} before the stream was on air; its log is {log_file}"
            return self.is_on_air

        with closing(beats):
            async with kept_running(start, has_ended, is_hung):
                yield

    async def pause(self) -> None:
        """Sleep briefly in a polling loop, and raise if a part has failed to start."""
        await asyncio.sleep(0.1)
        if self._failure:
            raise ChildProcessError(self._failure)

    def _relay_output(self, name: str, child: Child, log_file: Path) -> None:
        assert child.stdout
        with child.stdout:
            for raw in child.stdout:
                line = raw.decode(errors="replace").rstrip()
                entry = _entry(line)
                # Keep reading even if the disk is full. Otherwise the pipe would fill up and block the part.
                with suppress(OSError), log_file.open("a") as file:
                    print(line if name == "service" else as_text(entry), file=file)
                if (
                    text := _for_the_operator(entry)
                    if name == "service"
                    else not entry.get("routine") and as_text(entry)
                ):
                    for each in text.splitlines():
                        log.info(f"{name}: {each}")


def _entry(line: str) -> dict[str, Any]:
    """Parse a part's message. Other output, such as a traceback, is taken for a plain message."""
    with suppress(ValueError, TypeError):
        if {"level", "message"} <= (entry := dict(json.loads(line))).keys():
            return entry
    return {"level": "info", "message": line, "announce": True}


def _for_the_operator(entry: dict[str, Any]) -> str | None:
    """The service logs everything that it does. Show only its catches, its problems, and what it announces."""
    if entry.get("notice") in _NOTICE_TEXTS:
        return _NOTICE_TEXTS[entry["notice"]].format(user=printable(entry["user"]))
    if entry["level"] not in ("warning", "error") and not entry.get("announce"):
        return None
    hidden = ("level", "message", "time", "announce")
    details = ", ".join(f"{name}: {value}" for name, value in entry.items() if name not in hidden and value)
    return f"{entry['message']} ({details})" if details else str(entry["message"])
