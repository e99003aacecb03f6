"""Helpers for the commands that run a program until it is stopped."""

import gc
import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from tracer_service.errors import UserError

if TYPE_CHECKING:
    from tracer_service.system.program import Program


def has_video() -> bool:
    return all(find_spec(module) for module in ("av", "cv2", "langcodes"))


def require_video() -> None:
    if not has_video():
        raise UserError(
            "this command needs the video libraries; in your checkout of tracer, run: pip install '.[video]'"
        )


@contextmanager
def importing() -> Iterator[None]:
    """Import without garbage collection. Large libraries create many permanent objects, which it need not scan."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def run(program: "Program[Any]", at_once: bool = False, also: signal.Signals = signal.SIGTERM) -> None:
    """Run a program until it ends. Ctrl-C, SIGTERM or the signal `also` asks it to finish cleanly.

    A second signal kills it. With `at_once`, the first one does.
    """

    def handle(number: int, _: object) -> None:
        signal.signal(number, signal.SIG_DFL)
        if at_once:
            signal.raise_signal(number)
            # A container's first process survives that.
            os._exit(128 + number)
        program.stopping.set()

    for number in (signal.SIGINT, signal.SIGTERM, also):
        signal.signal(number, handle)
    program.run()
