"""A service whose clock a test can put forward, with the test in the part of the watcher."""

import struct
import sys
import zlib
from pathlib import Path

import pytest

from simulator.rig.deployment import deployment
from simulator.rig.replica import Replica
from tests.support.live import Live, eventually

# A grey picture of 16 by 9 pixels.
JPEG = (
    "/9j/4AAQSkZJRgABAQAAAQABAAD/2wBDABsSFBcUERsXFhceHBsgKEIrKCUlKFE6PTBCYFVlZF9VXVtqeJmBanGQc1tdhbWGkJ6jq62rZ4C8yb"
    "qmx5moq6T/wAALCAAJABABAREA/8QAFAABAAAAAAAAAAAAAAAAAAAAAP/EABQQAQAAAAAAAAAAAAAAAAAAAAD/2gAIAQEAAD8AAP/Z"
)


class Desk(Live):
    def wait(self, seconds):
        """Put the service's clock forward. Leases are timed by Redis, so they do not lapse."""
        with self.replica.clock.open("r+b") as file:
            [ahead] = struct.unpack("d", file.read())
            file.seek(0)
            file.write(struct.pack("d", ahead + seconds))

    def restart(self):
        self.replica.stop()
        self.replica.start()
        self.replica.until_ready()

    async def watch(self, **phases):
        """Report each source in its phase, or with a whole report."""
        reading = {"delay_seconds": 2, "readable": 1, "pirate": JPEG, "original": JPEG}
        reports = [
            {"event": self.event, "feed": feed}
            | (phase if isinstance(phase, dict) else {"phase": phase} | (reading if phase == "reading" else {}))
            for feed, phase in phases.items()
        ]

        async def is_taken():
            reply = await self.api.watcher_check_in(self.event, 100, [self.event], reports)
            return phases.keys() <= {each["feed"] for each in reply["sources"]}

        await eventually(is_taken)

    async def get(self, rest, **query):
        reply = await self.http.get(self.path(rest), params=query)
        assert reply.is_success, reply.text
        return reply.json()

    async def sources(self):
        """The sources by feed name, as of now. A scrape makes the service read the feeds again."""
        await self.http.get("/metrics")
        return {each["feed"]: each for each in await self.api.sources(self.event)}


@pytest.fixture(scope="session")
def clocked_service(tmp_path_factory):
    directory = tmp_path_factory.mktemp("clocked")
    (clock := directory / "clock").write_bytes(bytes(8))
    with deployment(directory, replicas=0) as running:
        with pytest.MonkeyPatch.context() as patch:
            program = [sys.executable, "-P", str(Path(__file__).with_name("clocked_service.py")), str(clock)]
            patch.setattr(Replica, "program", program)
            replica = running.add_replica()
        replica.clock, replica.program = clock, program
        yield replica, running.broker.url()


@pytest.fixture
async def desk(clocked_service, request):
    async with Desk.open(*clocked_service, event=f"match-{zlib.crc32(request.node.name.encode()):08x}") as opened:
        yield opened
        await opened.http.delete(opened.path(), params={"force": True})
        for ban in await opened.api.bans():
            await opened.api.lift_ban(ban["user"])
