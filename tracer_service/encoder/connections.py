"""Reading the input on a thread of its own, and connecting again when a live input drops out."""

import errno
import queue
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

import av

from tracer_service.encoder.address import Address, Connection
from tracer_service.errors import UserError
from tracer_service.system.log import Log
from tracer_service.system.troubles import Troubles

log = Log(__name__)
Item = TypeVar("Item")
_RETRY_SECONDS, _LISTEN_AGAIN_SECONDS = 0.5, 0.02
_QUEUED_ITEMS = 32


@dataclass(frozen=True)
class Ended:
    error: Exception | None = None


class Input(ABC, Generic[Item]):
    def __init__(self, address: Address, programme: int | None, once: bool, loop: bool) -> None:
        address.check()
        if loop and (once or not address.is_file or not Path(address.text).is_file()):
            raise UserError("--loop needs a file, and does not go with --once")
        if address.insecure:
            log.warning(f"the certificate of {address} is not checked, so anybody on the way can replace the video")
        if address.listen:
            log.info(f"Waiting for a push to {address}.")
        self._address, self._programme, self._once, self._loop = address, programme, once, loop
        self.damaged_packets = self._pictures = 0
        self._troubles = Troubles(log, time.monotonic)
        self._items: queue.Queue[Item | Ended] = queue.Queue(_QUEUED_ITEMS)
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    @abstractmethod
    def _read(self, connection: Connection) -> Iterator[Item]:
        """Yield what one connection brings, and count its pictures in `_pictures`."""

    def take(self, seconds: float) -> Item | Ended | None:
        with suppress(queue.Empty):
            return self._items.get(timeout=seconds)
        return None

    def close(self) -> None:
        self._closed.set()
        self._thread.join(1)

    def _run(self) -> None:
        try:
            for item in self._connections():
                self._put(item)
                if self._closed.is_set():
                    return
            self._put(Ended())
        except Exception as error:
            self._put(Ended(error))

    def _put(self, item: Item | Ended) -> None:
        while not self._closed.is_set():
            with suppress(queue.Full):
                return self._items.put(item, timeout=0.2)

    def _connections(self) -> Iterator[Item]:
        address, cause = self._address, ""
        while not self._closed.is_set():
            pictures_before, earlier_cause = self._pictures, cause
            try:
                with address.connected() as connection:
                    self._troubles.end(cause, f"{address} is connected.")
                    yield from self._read(connection)
                if self._loop and self._pictures > pictures_before:
                    continue
                if not address.scheme or connection.seconds or self._is_last_connection():
                    return
                cause = "the stream has ended"
            except (av.FFmpegError, OSError, ValueError) as error:
                cause = self._cause(error)
                if not address.scheme or self._is_last_connection():
                    raise UserError(f"cannot read {address}: {cause}") from None
                if address.listen and not self._pictures and isinstance(error, av.ExitError):
                    continue
                if address.listen and self._pictures == pictures_before and not isinstance(error, av.ExitError):
                    cause = f"no push has brought video ({cause})"
            if cause != earlier_cause:
                self._troubles.end(earlier_cause)
            self._troubles.warn(f"{address}: {cause}; trying again until it works", cause)
            # A push is refused while nothing listens, so listen again at once. SRT's sender retries by itself.
            self._closed.wait(_LISTEN_AGAIN_SECONDS if address.listen and address.scheme != "srt" else _RETRY_SECONDS)

    def _is_last_connection(self) -> bool:
        """A connection to our port that brings no picture may be a health check, so it never counts as the input."""
        return self._once and bool(self._pictures or not self._address.listen)

    def _cause(self, error: Exception) -> str:
        if isinstance(error, av.ExitError):
            return "nothing arrives"
        is_verified = self._address.scheme in ("https", "rtmps") and not self._address.insecure
        if is_verified and getattr(error, "errno", None) == errno.EIO:
            return "no TLS connection; if its certificate is your own, set SSL_CERT_FILE or give --insecure"
        return getattr(error, "strerror", None) or str(error)
