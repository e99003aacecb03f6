"""One seeded match in process: simulated pirates against the production tracing code, with no servers."""

import hashlib
from dataclasses import dataclass
from random import Random

import numpy as np

from simulator import detector
from simulator.coalition import Coalition
from simulator.scenario import Scenario
from tracer_service.tracing.code import KeyedCode
from tracer_service.tracing.feed import FeedTracer
from tracer_service.tracing.record import Outcome
from tracer_service.tracing.schemes import build_scheme
from tracer_service.tracing.settings import EventSettings

_WINDOW = 512


@dataclass(frozen=True)
class Trial:
    # Segments played when each pirate account was caught, in order.
    catches: tuple[int, ...]
    all_caught: bool
    innocents_accused: int
    segments: int
    tainted: int


def new_tracer(settings: EventSettings, seed: int, rows: int | None = None) -> FeedTracer:
    """A tracer whose code follows from the seed, keeping only the first `rows` users if given.

    A pirate's score and shortlisting depend on their own row and on who was caught. So while no innocent
    is accused, leaving out the innocent rows changes no catch. Joint decoding pairs users, and is excepted.
    """
    scheme = build_scheme(settings)
    key = hashlib.sha256(f"trial {seed}".encode()).digest()
    return FeedTracer(scheme, KeyedCode(key, rows or settings.users, scheme.biases))


def play(tracer: FeedTracer, scenario: Scenario, seed: int) -> Trial:
    """Play until every pirate is caught or time is up. The pirates hold the first rows."""
    random = Random(seed)
    coalition = Coalition(scenario, tracer.scheme.settings, random)
    catches: list[int] = []
    innocents = tainted = 0
    window: list[list[int]] = []
    for segment in range(scenario.max_segments):
        if segment % _WINDOW == 0:
            window = tracer.code.rows(range(scenario.accounts), segment + np.arange(_WINDOW)).T.tolist()
        held = [window[segment % _WINDOW][account] for account in coalition.active(segment)]
        # Until a pirate account joins, the feed carries a source that is none of this event's users.
        shown = (
            coalition.restream(segment, held) if held else int(random.random() < tracer.code.bias(segment))
        )
        result = tracer.detect(detector.read(scenario, segment, shown, random))
        tainted += result.outcome is Outcome.TAINTED
        for finding in result.findings:
            if finding.row < scenario.accounts:
                coalition.cut_off(finding.row, segment + scenario.delay)
                catches.append(segment + 1)
            else:
                innocents += 1
        if coalition.beaten or len(tracer.history) == tracer.scheme.length:
            break
    return Trial(tuple(catches), coalition.beaten, innocents, segment + 1, tainted)


def run(settings: EventSettings, scenario: Scenario, seed: int, innocents: bool = True) -> Trial:
    keep_all = innocents or settings.scheme == "joint"
    return play(new_tracer(settings, seed, None if keep_all else scenario.accounts), scenario, seed)
