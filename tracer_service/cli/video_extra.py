"""What the commands that need the extra `[video]` share."""

import gc
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec


def is_installed() -> bool:
    return all(find_spec(module) for module in ("av", "cv2"))


def require() -> None:
    if not is_installed():
        raise ValueError(
            "this command needs the video libraries; in the tracer's checkout, run: pip install '.[video]'"
        )


@contextmanager
def importing() -> Iterator[None]:
    """Large libraries make many objects that are never freed, so the garbage collector is told to skip them."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def stop_on_signals() -> threading.Event:
    """Set by Ctrl-C or SIGTERM, so that the command can finish its output. A second signal ends it at once."""
    stop = threading.Event()

    def handle(number: int, _: object) -> None:
        stop.set()
        signal.signal(number, signal.SIG_DFL)

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, handle)
    return stop
