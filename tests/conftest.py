import gc
import os
import re
import sys
import zlib
from contextlib import ExitStack, suppress
from pathlib import Path

import httpx
import pytest
from hypothesis import settings

from simulator.rig.deployment import deployment
from simulator.rig.process import MissingProgram
from simulator.rig.replica import Replica
from tests.support.live import Live, embedded

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")
REQUIRE_PROGRAMS = bool(os.environ.get("REQUIRE_PROGRAMS"))
SLOW = "slow: `make test-slow` runs it, and so does SLOW_TESTS=1"
Replica.program = [sys.executable, "-P", str(Path(__file__).parent / "support/seeded_service.py")]


def pytest_collection_finish():
    """Every test's imports would otherwise be searched for garbage again and again."""
    gc.freeze()
    gc.set_threshold(50_000)


def skipping_missing_programs():
    try:
        return (yield)
    except MissingProgram as missing:
        if REQUIRE_PROGRAMS:
            raise
        pytest.skip(str(missing))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and not os.environ.get("SLOW_TESTS"):
        pytest.skip(SLOW)
    return (yield from skipping_missing_programs())


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    return (yield from skipping_missing_programs())


def pytest_unconfigure(config):
    """End with one line on what was skipped."""
    reporter = config.pluginmanager.get_plugin("terminalreporter")
    reasons = [str(each.longrepr[-1]) for each in reporter.stats.get("skipped", [])] if reporter else []
    if reasons and not hasattr(config, "workerinput"):
        slow = sum(SLOW in each for each in reasons)
        missing = ", ".join(sorted({*re.findall(r"([\w-]+) (?:is|are) not installed", " ".join(reasons))})) or "more"
        parts = [f"{slow:,} slow tests, which `make test-slow` runs"] if slow else []
        if others := len(reasons) - slow:
            parts.append(f"{others:,} that need {missing}, which `.ci/run` installs on Debian (ARGS=-rs lists them)")
        reporter.write_line(f"Skipped: {'; and '.join(parts)}.")


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    """A shared service on Redis and Mosquitto or, where those are not installed, the embedded one."""
    directory = tmp_path_factory.mktemp("service")
    with ExitStack() as stack:
        try:
            running = stack.enter_context(deployment(directory))
            replica, broker = running.replicas[0], running.broker.url()
        except MissingProgram:
            if REQUIRE_PROGRAMS:
                raise
            replica, broker = stack.enter_context(embedded(directory))
        yield replica, broker


@pytest.fixture
async def live(service, request):
    """An event name of this test's own on the shared service, with clients for it."""
    async with Live.open(*service, event=f"event-{zlib.crc32(request.node.name.encode()):08x}") as opened:
        yield opened
        # Hundreds of open events would keep the shared service busy for the rest of the run.
        with suppress(httpx.TransportError):
            await opened.http.delete(opened.path(), params={"force": True})
