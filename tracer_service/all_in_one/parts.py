"""Running the child processes of `tracer up`. Each is a `tracer` command, restarted if it ends or hangs."""

import asyncio
import json
import subprocess
import sys
import threading
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import asynccontextmanager, closing, suppress
from pathlib import Path

from tracer_service.system.processes import heartbeat
from tracer_service.system.processes.child import Child
from tracer_service.system.processes.restarting import CHECK_SECONDS, kept_running

# How long a part may make no progress. Viewers wait for the first three. The others can be busy for longer.
_PATIENCE_SECONDS = {"encoder": 10, "origin": 10, "edge": 10, "watcher": 30, "service": 30}
# How long it may take to start. The service's first start includes compiling.
_START_SECONDS = dict.fromkeys(_PATIENCE_SECONDS, 120) | {"service": 600}
_HIDDEN_PREFIXES = ("Encoded ", "Starting the edge", "Waiting for /", "Watcher ")
_NOTICE_TEXTS = {"disconnect": "{user} is cut off.", "suspicion": "{user} is a suspect; decide in the console."}


class Parts:
    def __init__(self, logs: Path, variables: Mapping[str, str], say: Callable[[str], None]) -> None:
        self._logs, self._variables, self._say = logs, variables, say
        # A part that fails before the stream is on air is probably misconfigured, so it is not restarted.
        self.is_on_air = False
        self._failure: str | None = None

    @asynccontextmanager
    async def running(self, name: str, *arguments: object, has_input: bool = False) -> AsyncIterator[None]:
        log, beats = self._logs / f"{name}.log", heartbeat.Listener()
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
            threading.Thread(target=self._relay_output, args=(name, child, log), daemon=True).start()
            return child

        def is_hung() -> bool:
            nonlocal silent_seconds, allowed_seconds
            silent_seconds += CHECK_SECONDS
            if beats.has_heard():
                silent_seconds, allowed_seconds = 0, _PATIENCE_SECONDS[name]
            return silent_seconds > allowed_seconds

        def has_ended(status: int) -> bool:
            if has_input and not status:
                self._say("The input has ended. The rest keeps running until Ctrl-C.")
                return False
            if silent_seconds > allowed_seconds:
                how = f"has made no progress for {allowed_seconds} s"
            else:
                how = f"was killed by signal {-status}" if status < 0 else f"stopped with exit status {status}"
            if self.is_on_air:
                self._say(f"warning: the {name} {how}; starting it again. Its log is {log}")
            else:
                self._failure = self._failure or f"the {name} {how} before the stream was on air; its log is {log}"
            return self.is_on_air

        with closing(beats):
            async with kept_running(start, has_ended, is_hung):
                yield

    async def pause(self) -> None:
        """Sleep briefly in a polling loop, and raise if a part has failed to start."""
        await asyncio.sleep(0.1)
        if self._failure:
            raise ChildProcessError(self._failure)

    def _relay_output(self, name: str, child: Child, log: Path) -> None:
        assert child.stdout
        with child.stdout:
            for raw in child.stdout:
                # Keep reading even if the disk is full. Otherwise the pipe would fill up and block the part.
                with suppress(OSError), log.open("ab") as file:
                    file.write(raw)
                if message := _worth_showing(raw.decode(errors="replace").strip()):
                    self._say(f"{name}: {message}")


def _worth_showing(line: str) -> str | None:
    """The text to show the user for a line of output, or None. The service logs JSON; other parts log plain text."""
    try:
        entry = json.loads(line)
        level, message = entry.pop("level"), entry.pop("message")
    except (ValueError, KeyError, AttributeError, TypeError):
        return None if line.startswith(_HIDDEN_PREFIXES) else line
    if message in _NOTICE_TEXTS:
        return _NOTICE_TEXTS[message].format(user=entry.get("user"))
    details: Sequence[str] = [f"{name}: {value}" for name, value in entry.items() if name != "time" and value]
    if level in ("warning", "error") or message.startswith("compiling"):
        return f"{message} ({', '.join(details)})" if details else str(message)
    return None
