import fcntl
import os
from dataclasses import dataclass
from pathlib import Path

import pytest

from simulator.video.copies import TREATMENTS
from simulator.video.recording import Recording, pirated
from tests.support.small_streams import SmallProgramme
from tests.support.video import real_footage

FIRST = 70_000


@dataclass
class Match:
    source: Path
    recording: Recording
    # The subscriber's symbols, what they were served, and a plain re-encode of that.
    symbols: dict
    served: Path
    copy: Path


@pytest.fixture(scope="session")
def match(tmp_path_factory):
    """Fifteen segments of real footage, made once for all of the run's processes."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if os.environ.get("PYTEST_XDIST_WORKER") else base) / "match"
    folder.mkdir(exist_ok=True)
    source, served, copy = folder / "source.mkv", folder / "served.mp4", folder / "copy.ts"
    recording = Recording(folder, FIRST)
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not copy.exists():
            Recording.encoded(real_footage(source, most_seconds=9.6), folder, 1, "360p,240p")
            recording.published(1).as_served(recording.random_symbols(0), served)
            pirated([served], TREATMENTS["240p at 200 kbit/s"], copy)
    assert len(recording.listed()) == 15
    return Match(source, recording, recording.random_symbols(0), served, copy)


@pytest.fixture(scope="session")
def small(tmp_path_factory):
    return SmallProgramme(tmp_path_factory.mktemp("small"))
