"""Keeping a live source's decoder going while its reader is busy.

On a busy watcher, a reader can wait a minute for its turn to search. If the decoder waited too, segments would leave
the pirate's playlist unread. So another thread takes the decoder's messages. When the reader is late with an order,
that thread orders key frames, and holds their pictures until the reader gets to them.
"""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import Future
from contextlib import closing, suppress
from dataclasses import replace

from tracer_service.watcher.budget import Share
from tracer_service.watcher.messages import Alive, Batch, Job, Message, Order, Picture
from tracer_service.watcher.supervisor import Supervisor
from tracer_service.watcher.turns import Turn

_LATE_SECONDS, _CHECK_SECONDS = 2.0, 0.5
# While the reader is late, the decoder goes on at this multiple of real time. Any faster would only thin more video.
_SPEED = 2.0
# Beyond either of these, the decoder waits after all.
_MOST_PICTURES, _MOST_MESSAGES = 60, 2000
# A live picture that has waited this long is dropped. Its original may have left the cache, and decoding that again
# would put every source further behind.
_OLDEST_SECONDS = 45.0
_FIRST_ORDER = Order(0.2)
_Question = tuple[Batch, Future[Order | None]]


class Inbox:
    """It stands in for a `Supervisor`. `answer` is still called for every batch, in order, by the reading thread."""

    def __init__(
        self, job: Job, answer: Callable[[Batch], Order | None], share: Share, turn: Turn, stop: threading.Event
    ) -> None:
        self._answer, self._share, self._turn, self._stop = answer, share, turn, stop
        self._closed = threading.Event()
        self._supervisor = Supervisor(job, self._ask, share, self._closed)
        # Each message, and when it arrived.
        self._changed, self._held = threading.Condition(), deque[tuple[Message | _Question, float]]()
        self._pictures, self._has_ended, self._is_live = 0, False, False
        self._last_order: Order | None = _FIRST_ORDER
        self._last_reply: Future[Order | None] | None = None

    def messages(self) -> Generator[Message, None, None]:
        taken = Future[None]()
        threading.Thread(target=self._take_all, args=[taken], daemon=True).start()
        try:
            for _ in self._share.steps(self._stop):
                message = self._next()
                if isinstance(message, Picture):
                    self._turn.take()
                if isinstance(message, tuple):
                    self._last_order = self._answer(message[0])
                    message[1].set_result(self._last_order)
                elif message:
                    yield message
                elif self._has_ended and not self._held:
                    break
                if not self._held or not self._share.may_run.is_set():
                    self._turn.release()
        finally:
            self._closed.set()
            taken.result()
            self._share.queued_bytes = 0

    def _next(self) -> Message | _Question | None:
        with self._changed:
            if not self._changed.wait_for(lambda: self._held or self._has_ended, _CHECK_SECONDS) or not self._held:
                return None
            message, arrived = self._held.popleft()
            self._count(message, -1)
            self._changed.notify()
        is_old = self._is_live and time.monotonic() - arrived > _OLDEST_SECONDS
        return None if is_old and isinstance(message, Picture) else message

    def _take_all(self, taken: Future[None]) -> None:
        try:
            with closing(self._supervisor.messages()) as messages:
                for message in messages:
                    if not (isinstance(message, Alive) and self._held):
                        self._hold(message)
            taken.set_result(None)
        except BaseException as error:
            taken.set_exception(error)
        with self._changed:
            self._has_ended = True
            self._changed.notify()

    def _hold(self, message: Message | _Question) -> None:
        with self._changed:
            while (self._pictures >= _MOST_PICTURES or len(self._held) >= _MOST_MESSAGES) and not self._closed.is_set():
                self._changed.wait(_CHECK_SECONDS)
            self._held.append((message, time.monotonic()))
            self._count(message, 1)
            self._changed.notify()

    def _count(self, message: Message | _Question, sign: int) -> None:
        if isinstance(message, Picture):
            self._pictures += sign
            self._share.queued_bytes += sign * sum(plane.nbytes for plane in message.planes)

    def _ask(self, batch: Batch) -> Order | None:
        # A recording can wait.
        is_live, is_behind = batch.backlog is not None, bool(self._last_reply and not self._last_reply.done())
        self._is_live = is_live
        self._last_reply = reply = Future[Order | None]()
        self._hold((batch, reply))
        while not self._closed.is_set():
            with suppress(TimeoutError):
                return reply.result(min(batch.seconds / _SPEED if is_live and is_behind else math.inf, _LATE_SECONDS))
            if is_live:
                self._share.note_thinning()
                return self._last_order and replace(self._last_order, key_frames_only=True)
        return None
