"""What every scheme provides: an exact verdict on one user, and a fast screen over all of them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Literal, Protocol

from tracer_service.tracing.code.keyed import Code
from tracer_service.tracing.history.feed_history import Case, History
from tracer_service.tracing.history.milestones import Basis, Milestone
from tracer_service.tracing.kernels.arrays import Array, Bits, Floats
from tracer_service.tracing.settings import EventSettings
from tracer_service.tracing.theory.biases import Biases
from tracer_service.tracing.theory.boundaries import Boundary
from tracer_service.tracing.theory.scores import Score

# Screens nominate users this far below a boundary, because summing in another order rounds differently.
TOLERANCE = 1e-6
# JSON cannot hold -∞, so this is the score reported for a user whom the symbols rule out.
RULED_OUT = -1e30


@dataclass(frozen=True)
class Guarantee:
    """How far the false-accusation bound epsilon can be trusted."""

    bound: Literal["proven", "conditional", "none"]
    note: str
    # Whether the bound still holds with other biases than the scheme's own, as a supplied code may have.
    any_biases: bool = False


PROVEN = Guarantee("proven", "An innocent user is accused with chance at most epsilon, whatever the pirates do.", True)


def unproven(reason: str) -> Guarantee:
    return Guarantee("none", f"No proven false-accusation bound: {reason}.", True)


@dataclass(frozen=True)
class Verdict:
    """A user's score and the boundary after each step from `first`."""

    path: Floats
    boundary: Floats
    acquitted: bool = False
    first: int = 0

    @property
    def score(self) -> float:
        return float(self.path[-1]) if len(self.path) else 0.0

    @property
    def threshold(self) -> float:
        return float(self.boundary[-1])

    @property
    def guilty(self) -> bool:
        return bool(len(self.path)) and not self.acquitted and self.score >= self.threshold

    def after(self, steps: int) -> "Verdict":
        """Convert to the feed's step numbers, for a test that began after this many of the feed's steps."""
        return replace(self, first=self.first + steps)


@dataclass(frozen=True)
class Footprint:
    """The resources that a feed needs now. `size` is its memory in bytes."""

    size: int
    # Whether a step is cheap, however many users there are.
    light: bool = False


@dataclass(frozen=True)
class Forecast:
    """A single additive test that behaves like the scheme, for the planner."""

    score: Score
    boundary: Boundary
    head_start: float = 0.0
    # Whether the score adapts as pirates are caught and the coalition shrinks.
    adapts: bool = False


class Screen(Protocol):
    """Tracks a History for all users at once, to choose who is judged. Its errors can only delay a catch."""

    # `arrays` change only at steps that are a multiple of this, so they can be saved without a copy in between.
    period: int

    def add(self, column: Bits) -> None:
        """Process the history's newest step."""

    def notice(self, milestone: Milestone) -> None:
        """Process the history's newest milestone."""

    def nominate(self, enrolled: int) -> list[tuple[int, Basis]]:
        """The rows below `enrolled` that may have reached the boundary, each with the basis to judge it on."""

    def settle(self, row: int, score: float) -> None:
        """Record the exact score of a nominee who was not convicted, or -∞ if they cannot be accused."""

    def leaders(self, count: int, enrolled: int) -> list[tuple[int, float]]: ...

    def arrays(self) -> dict[str, Array]:
        """The state that cannot be rebuilt quickly from the history."""

    def restore(self, arrays: dict[str, Array]) -> None: ...


class Scheme(ABC):
    settings: EventSettings
    biases: Biases
    guarantee: Guarantee
    # The boundary's level: at the last step for a fixed-length test, and at the first for a curved boundary.
    threshold: float
    length: int | None = None
    # The attack the scheme is tuned for, as a θ for max_colluders pirates.
    assumed: Floats
    # Whether it reserves part of epsilon for corrections, which test a feed under another alignment.
    corrects: bool = False
    # Whether it reserves part of epsilon for rows and feeds that are added later.
    grows: bool = False
    # Whether its tests use only a bounded number of recent steps, so that a feed can run indefinitely.
    has_horizon: bool = False
    # Whether a feed that seems to have a single source can run without a score for every user.
    has_lone_mode: bool = False

    @abstractmethod
    def assess(self, case: Case) -> Verdict: ...

    @abstractmethod
    def screen(self, code: Code, history: History) -> Screen: ...

    @abstractmethod
    def screen_bytes(self, users: int | None = None) -> int:
        """The most memory that one feed's screens can need. `users` is for an event that has grown."""

    @abstractmethod
    def scores(self) -> list[Score]:
        """The score of every model that a single user is tested against."""

    @abstractmethod
    def forecast(self, pirates: int) -> Forecast: ...

    def level(self, step: int) -> float:
        """The boundary after so many scored segments."""
        return self.threshold

    def basis(self, history: History) -> Basis:
        """What the test of a user who is not accused is currently conditioned on."""
        return Basis()

    def origin(self, history: History) -> int:
        """The first step that a test currently uses."""
        return 0

    def patience(self, history: History) -> float:
        """How many steps a feed stays in lone mode without a catch before it is promoted."""
        return 0

    def footprint(self, history: History) -> Footprint:
        return Footprint(self.screen_bytes())

    def figures(self) -> dict[str, float]:
        """Derived parameters worth showing beside the settings."""
        return {"threshold": self.threshold} | ({"length": self.length} if self.length else {})

    def review(self, code: Code, history: History, row: int) -> Verdict:
        """One user's current verdict: in the test that convicted them, or else the one where they score highest."""
        finding = history.accused.get(row)
        if finding and history.has_steps_of(finding):
            return self.assess(history.case_of(code, finding, to_date=True)).after(history.test_of(finding).first)
        verdicts = []
        for test in [each for each in history.active_tests if len(each)] or [history]:
            basis = Basis() if history.is_accused(row) else self.basis(test)
            case = test.case(code, row, basis, test.starts.get(row, 0), first=self.origin(test))
            verdicts.append(self.assess(case).after(test.first))
        return max(verdicts, key=lambda verdict: verdict.score)
