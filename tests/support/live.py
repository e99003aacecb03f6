"""Driving a running service as its users do."""

import asyncio
import json
import subprocess
import time
from contextlib import asynccontextmanager, contextmanager

import httpx

from simulator.rig.process import HOST, free_port
from simulator.rig.replica import TRACER, Replica, environment
from tracer_service import ApiError, Detection, Detector
from tracer_service.protocol.bus.address import BrokerAddress
from tracer_service.protocol.bus.connection import connect
from tracer_service.protocol.bus.messages import encode_detections
from tracer_service.protocol.embedded_folder import SECRETS

COUNTS = ("scored", "tainted", "erased", "duplicates", "unused")
USERS = ["alice", "bob", "carol", "mallory"]


async def eventually(check, seconds=30):
    """The first true result of an async check. A long wait asks less often, to leave the cores to the service."""
    began = time.monotonic()
    while True:
        try:
            if result := await check():
                return result
        except ApiError as error:
            if error.status != 404 and not error.temporary:
                raise
            result = error
        waited = time.monotonic() - began
        assert waited < seconds, f"still {result!r} after {seconds} s"
        await asyncio.sleep(min(0.02 + waited / 8, 0.25, seconds - waited))


@contextmanager
def embedded(directory, **settings):
    port, data = free_port(), directory / "tracer data"
    with Replica(directory / "embedded", embedded=data, mqtt_listen=f"{HOST}:{port}", **settings) as replica:
        replica.settings |= {name: (data / name).read_text().strip() for name in SECRETS}
        yield replica.until_ready(), f"mqtt://{HOST}:{port}"


def run_tracer(*arguments, stdin=None, **settings):
    command = [*TRACER, *map(str, arguments)]
    return subprocess.run(
        command, env=environment(**settings), input=stdin, capture_output=True, text=True, timeout=120
    )


class Live:
    def __init__(self, replica, broker, event, api, http, detector):
        self.replica, self.broker, self.event = replica, broker, event
        self.api, self.http, self.detector = api, http, detector

    @classmethod
    @asynccontextmanager
    async def open(cls, replica, broker, event="match"):
        headers = {"Authorization": f"Bearer {replica.settings['api_token']}"}
        async with (
            replica.client() as api,
            httpx.AsyncClient(base_url=replica.url, headers=headers, timeout=30) as http,
            Detector(broker, event) as detector,
        ):
            yield cls(replica, broker, event, api, http, detector)

    def path(self, rest=""):
        return f"/v1/events/{self.event}{rest}"

    async def create(self, enrol=USERS, **settings):
        created = await self.api.create_event(self.event, {"users": 100, "max_colluders": 2} | settings)
        await self.api.enrol(self.event, enrol)
        return created

    async def copies(self, user, start, count):
        """What a detector reads from a plain restream of this user's account."""
        pattern = await self.api.pattern(self.event, user, start, count)
        return [Detection(segment, symbol) for segment, symbol in enumerate(pattern, start)]

    async def send(self, detections, feed="tv"):
        """Publish, and return the feed once it has traced them."""
        try:
            before = self.total(await self.api.feed(self.event, feed))
        except ApiError:
            before = 0
        await self.detector.publish(feed, detections)
        return await self.traced(before + len(detections), feed)

    async def restream(self, user, start=0, count=300, feed="tv"):
        return await self.send(await self.copies(user, start, count), feed)

    async def traced(self, count, feed="tv", seconds=30):
        async def check():
            view = await self.api.feed(self.event, feed)
            return self.total(view) >= count and view

        return await eventually(check, seconds)

    @staticmethod
    def total(view):
        return sum(view[name] for name in COUNTS)

    async def move_head(self, segment):
        await self.detector.report_head(segment)

        async def arrived():
            return (await self.api.event(self.event))["head"] == segment

        await eventually(arrived)

    async def status(self, user):
        return (await self.api.user(self.event, user))["status"]

    async def publish_each(self, detections, feed="tv"):
        topic = f"tracer/v1/{self.event}/detections/{feed}"
        async with connect(BrokerAddress.parse(self.broker)) as connection:
            await connection.publish((topic, encode_detections([each])) for each in detections)

    async def publish_raw(self, subtopic, payload):
        payload = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
        async with connect(BrokerAddress.parse(self.broker)) as connection:
            await connection.publish([(f"tracer/v1/{self.event}/{subtopic}", payload)])

    @asynccontextmanager
    async def hearing(self, subtopic):
        """Yields a call that waits for so many messages in all, and returns them."""
        heard = []
        async with connect(BrokerAddress.parse(self.broker)) as connection:
            await connection.subscribe(f"tracer/v1/{self.event}/{subtopic}")

            async def first(count):
                async with asyncio.timeout(30):
                    while len(heard) < count:
                        taken = await connection.take()
                        connection.acknowledge(taken)
                        heard.extend(json.loads(message.payload) for message in taken)
                return heard

            yield first

    def variables(self, role):
        return environment(url=self.replica.url, api_token=self.replica.settings[f"{role}_token"], mqtt=self.broker)

    def cli(self, *arguments, stdin=None):
        token = self.replica.settings["api_token"]
        return run_tracer(*arguments, stdin=stdin, url=self.replica.url, api_token=token, mqtt=self.broker)

    def simulate(self, *arguments):
        command = [TRACER[0], "-m", "simulator", *map(str, arguments)]
        return subprocess.run(command, env=self.variables("api"), capture_output=True, text=True, timeout=120)

    def cli_json(self, *arguments):
        result = self.cli(*arguments, "--json")
        assert result.returncode == 0, result.stderr
        return json.loads(result.stdout)
