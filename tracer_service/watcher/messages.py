"""The messages that `tracer watch` and its decoder process exchange over a socket."""

import pickle
import socket
import time
from dataclasses import dataclass
from typing import Any

from tracer_service.media.picture.planes import Planes, Size
from tracer_service.watcher.failures import WatcherError

_ALIVE_SECONDS = 1.0


@dataclass(frozen=True)
class Job:
    address: str
    headers: dict[str, str]
    once: bool
    # Whether the address itself must be public. Other hosts that it leads to always must be.
    public_only: bool = False
    # The last `Alive.position` of a decoder that crashed. The new decoder resumes after it.
    resume_after: int | None = None
    # Whether a certificate that is not valid is accepted.
    insecure: bool = False
    # Whether to stop at the end of a server's recording, instead of fetching it again in case it becomes live.
    ends_with_recording: bool = False
    # Whether to play as a pirate would: from the live edge, and encoding the video again before it is read.
    is_drill: bool = False


@dataclass(frozen=True)
class Alive:
    # A segment's position in its playlist, or a count of a recording's batches.
    position: int | None


@dataclass(frozen=True)
class Batch:
    """Describes a run of coded frames. The watcher replies with an Order, or with None to skip decoding."""

    size: Size
    seconds: float
    # Each frame's fingerprint, and whether it is a key frame.
    frames: list[tuple[bytes | None, bool]]
    # The seconds by which the decoder is falling behind a live stream. None for a recording, which can wait.
    backlog: float | None = None


@dataclass(frozen=True)
class Order:
    # The seconds wanted between pictures.
    interval: float
    key_frames_only: bool = False
    # Whether a playlist's segments between those pictures need not even be fetched.
    is_sample: bool = False


@dataclass(frozen=True)
class Picture:
    # The timestamp in seconds, which may jump.
    time: float
    planes: Planes


@dataclass(frozen=True)
class FoundInPage:
    """The source is a web page, and its video now comes from this address."""

    url: str


@dataclass(frozen=True)
class Problem:
    message: str
    # Whether the connection was lost. The decoder will then reconnect.
    disconnected: bool = False
    # Whether the cause is in the watcher, and not in what the pirate's server sends.
    is_ours: bool = False
    traceback: str = ""
    # Whether nothing failed: a recording was read to its end, and will be fetched again in case it changes.
    has_ended: bool = False


@dataclass(frozen=True)
class Fault:
    """The decoder met an error that it did not expect, and is ending."""

    message: str
    traceback: str


@dataclass(frozen=True)
class DiskWanted:
    """The watcher replies whether the decoder's download may have this size, in bytes."""

    size: int


@dataclass(frozen=True)
class End:
    error: Problem | None = None


# What the reader gets from the decoder.
Message = Alive | Picture | FoundInPage | Problem | End


class Channel:
    def __init__(self, connection: socket.socket) -> None:
        self._connection, self._file = connection, connection.makefile("rb")

    def send(self, message: Job | Message | Batch | Fault | DiskWanted | Order | bool | None) -> None:
        self._connection.sendall(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))

    def receive(self) -> Any:
        return pickle.load(self._file)

    def close(self) -> None:
        self._file.close()
        self._connection.close()


class Parent(Channel):
    """The decoder's end of the channel.

    It sends `Alive` regularly, because the watcher kills a decoder that goes silent.
    """

    _position: int | None = None
    _last_sent = 0.0

    def at(self, position: int) -> None:
        self._position, self._last_sent = position, 0.0
        self.alive()

    def alive(self) -> None:
        if time.monotonic() - self._last_sent >= _ALIVE_SECONDS / 2:
            self._last_sent = time.monotonic()
            self.send(Alive(self._position))

    def sleep(self, seconds: float) -> None:
        while seconds > 0:
            self.alive()
            time.sleep(min(seconds, _ALIVE_SECONDS))
            seconds -= _ALIVE_SECONDS

    def use_disk(self, size: int) -> None:
        self.send(DiskWanted(size))
        if not self.receive():
            raise WatcherError("downloads have filled the watcher's --disk-megabytes, or half of its disk's free space")

    def warn(self, message: str) -> None:
        self.send(Problem(message))
