"""The commands take what people type, and answer in their terms."""

import os
import pty
import subprocess

import pytest
import typer

from simulator.rig.replica import TRACER
from tests.support.live import run_tracer
from tracer_service import ApiError, Client
from tracer_service.cli import numbers

WHOLE = {"100,000": 100_000, "1M": 10**6, "1.5m": 1_500_000, "2,5 million": 2_500_000, "10k": 10_000, "1e6": 10**6}
WHOLE |= {"1.000.000": 10**6, "1 000": 1000, "10_000": 10_000, "1,00,000": 100_000, "-10": -10, "1.250M": 1_250_000}
REAL = {"0,001": 0.001, "1e-30": 1e-30, "5%": 0.05, "1/1,000": 0.001, "1.920": 1.92, "1,234.5": 1234.5, ".5": 0.5}


def test_numbers_are_read_as_people_type_them():
    assert {typed: numbers.parse(int, typed) for typed in WHOLE} == WHOLE
    assert {typed: numbers.parse(float, typed) for typed in REAL} == REAL


@pytest.mark.parametrize(
    ("kind", "typed", "cause"),
    [
        (int, "100.000", "may group thousands"),
        (float, "1,920", "may group thousands"),
        *((int, typed, "is not a whole number") for typed in ("1.5", "1,5", "lots", "", "1x", "1,,000")),
        *((float, typed, "is not a number") for typed in ("nan", "1/0", "1e999")),
    ],
)
def test_a_number_that_is_unclear_is_refused(kind, typed, cause):
    with pytest.raises(typer.BadParameter, match=cause):
        numbers.parse(kind, typed)


@pytest.mark.slow
async def test_options_take_such_numbers_and_a_name_that_the_edge_cannot_serve_is_warned_of(live):
    result = live.cli("events", "create", "A", "--users", "10k", "--max-feeds", "1,000", "--epsilon", "1%")
    assert "warning: the edge cannot serve A/" in result.stderr
    described = await live.api.event("A")
    assert (described["users"], described["max_feeds"], described["epsilon"]) == (10_000, 1000, 0.01)
    assert "at most 50,000" in live.cli("roster", "list", "A", "--count", "1M").stderr
    await live.api.delete_event("A", force=True)


async def test_errors_speak_of_the_users_values(live):
    await live.create()
    async with Client(live.replica.url, "wrong") as stranger, Client(f"{live.replica.url}/x", "x") as astray:
        for call, cause in {
            live.api.create_event("other", {}): "^users is required$",
            live.api.pattern(live.event, "alice", count=0): "^count must be at least 1$",
            live.api.enrol(live.event, ["ann", ""]): r"^users\[1\] must not be empty$",
            live.api.token(live.event, "alice", kind="x"): "^kind must be 'window' or 'session'$",
            live.api.disconnect(live.event, "alice", "x" * 501): "^note may have at most 500 characters$",
            live.api.user(live.event, ""): "cannot be empty",
            stranger.events(): "does not accept this API token",
            astray.events(): "check the address",
        }.items():
            with pytest.raises(ApiError, match=cause):
                await call
    assert run_tracer("serve", "--threads", 0).stderr == "error: TRACER_THREADS must be at least 1\n"


async def test_closing_asks_at_a_terminal_and_only_there(live):
    await live.create()
    keyboard, terminal = pty.openpty()
    os.write(keyboard, b"n\n")
    command = [*TRACER, "events", "close", live.event]
    declined = subprocess.run(command, env=live.variables("api"), stdin=terminal, capture_output=True, timeout=60)
    os.close(keyboard)
    os.close(terminal)
    assert (declined.returncode, b"cannot be reopened" in declined.stderr) == (1, True)
    assert (await live.api.event(live.event))["closed"] is None
    assert live.cli("events", "close", live.event, stdin="").returncode == 0
    assert (await live.api.event(live.event))["closed"]
