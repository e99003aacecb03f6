"""What the tests of `tracer encode` and `tracer watch` share."""

import json
import signal
import subprocess
from contextlib import contextmanager

import av
import numpy as np
import psutil

from simulator.rig.process import wait_for
from simulator.rig.replica import environment
from simulator.video import footage
from tracer_service import Detection


def real_footage(out, size=(640, 360), most_seconds=10):
    """Fifteen seconds: an animation, then a street with cyclists."""
    return footage.reel([footage.clip("bigbuckbunny.mp4"), footage.clip("bikes.mp4")], size, out, most_seconds)


def joined(folder, stream=0):
    """One rendition of a variant that `tracer encode` wrote, as a file."""
    files = [folder / f"init-stream{stream}.m4s", *sorted(folder.glob(f"chunk-stream{stream}-*.m4s"))]
    out = folder.parent / f"{folder.name}-{stream}.mp4"
    out.write_bytes(b"".join(each.read_bytes() for each in files))
    return out


def lumas(video):
    with av.open(str(video)) as opened:
        return np.stack([frame.to_ndarray()[: frame.height] for frame in opened.decode(video=0)]).astype(np.int16)


def symbols_of(detections):
    return {each.segment: each.symbol for each in detections if each.symbol is not None}


def assert_read(detections, served, missing=1):
    """No symbol is wrong or given twice, and few are missing."""
    read = symbols_of(detections)
    assert read.items() <= served.items(), (read, served)
    assert len(served) - missing <= len(read) == sum(each.symbol is not None for each in detections), read


class Running:
    """A command in the background, whose two outputs can be read as they grow."""

    def __init__(self, process, out, log):
        self.process, self._out, self._log = process, out, log

    @property
    def said(self):
        return self._log.read_text()

    @property
    def detections(self):
        return [Detection(**json.loads(line)) for line in self._out.read_text().split("\n")[:-1]]

    def until(self, condition, seconds=60):
        def check():
            ended, found = self.process.poll() is not None, condition()
            assert found or not ended, self.said
            return found

        try:
            return wait_for(check, "the command", seconds, pause=0.05)
        except TimeoutError:
            raise AssertionError(self.said) from None

    def until_said(self, words, times=1):
        self.until(lambda: self.said.count(words) >= times)

    def until_read(self, segment):
        self.until(lambda: segment in symbols_of(self.detections))

    def interrupt(self):
        self.process.send_signal(signal.SIGINT)
        return self.process.wait(30)


@contextmanager
def running(command, folder, name="command", variables=None):
    out, log = folder / f"{name}.out", folder / f"{name}.log"
    with out.open("wb") as output, log.open("wb") as errors:
        process = subprocess.Popen(
            list(map(str, command)),
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=errors,
            env=variables or environment(),
        )
    try:
        yield Running(process, out, log)
    finally:
        process.kill()
        process.wait()


def decoders():
    """This process's decoders, which are forks of one child."""
    servers = [each for each in psutil.Process().children() if "watcher.decoder" in str(each.cmdline())]
    return [each for server in servers for each in server.children() if each.status() != psutil.STATUS_ZOMBIE]
