"""The seeded `tracer` command with a clock that a test can put forward. Its first argument is the clock's file."""

import mmap
import runpy
import struct
import sys
import time
from datetime import datetime
from pathlib import Path

from tracer_service.service.store import event

with Path(sys.argv.pop(1)).open("rb") as file:
    ahead, real_time = mmap.mmap(file.fileno(), 8, access=mmap.ACCESS_READ), time.time


class Datetime(datetime):
    @classmethod
    def now(cls, tz=None):
        return datetime.fromtimestamp(time.time(), tz)


time.time, event.datetime = lambda: real_time() + struct.unpack("d", ahead)[0], Datetime
runpy.run_path(str(Path(__file__).with_name("seeded_service.py")))
