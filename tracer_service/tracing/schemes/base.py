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

# Screens nominate this far below a boundary, to cover float64 sums taken in another order.
TOLERANCE = 1e-6
# JSON has no -∞, so a user whom the symbols rule out is reported with this score.
RULED_OUT = -1e30


@dataclass(frozen=True)
class Guarantee:
    """How far the false-accusation bound epsilon can be trusted."""

    bound: Literal["proven", "conditional", "none"]
    note: str
    # Whether the argument survives biases from another distribution than the scheme's own.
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
        """In the steps of a feed that had so many before this test began."""
        return replace(self, first=self.first + steps)


@dataclass(frozen=True)
class Footprint:
    """What a feed needs of a replica now."""

    size: int
    # Whether a step takes next to no time, however many users there are.
    light: bool = False


@dataclass(frozen=True)
class Forecast:
    """A single additive test that behaves like the scheme, for the planner."""

    score: Score
    boundary: Boundary
    head_start: float = 0.0
    # Whether the score follows the coalition as it shrinks.
    adapts: bool = False


class Screen(Protocol):
    """Follows a History for all users at once. It may be wrong: it only decides who is judged."""

    # `arrays` change only at steps that are a multiple of this, so they can be saved in between.
    period: int

    def add(self, column: Bits) -> None:
        """Take in the history's newest step."""

    def notice(self, milestone: Milestone) -> None:
        """Take in the history's newest milestone."""

    def nominate(self, enrolled: int) -> list[tuple[int, Basis]]:
        """The rows below `enrolled` that may be over the boundary, each with the test to apply."""

    def settle(self, row: int, score: float) -> None:
        """Learn that a nominee's exact score is this, or -∞ if they cannot be accused."""

    def leaders(self, count: int, enrolled: int) -> list[tuple[int, float]]: ...

    def arrays(self) -> dict[str, Array]:
        """The state that cannot be rebuilt quickly from the history."""

    def restore(self, arrays: dict[str, Array]) -> None: ...


class Scheme(ABC):
    settings: EventSettings
    biases: Biases
    guarantee: Guarantee
    # The boundary's level: for a fixed-length test at its end, for a curved one at its start.
    threshold: float
    length: int | None = None
    # The attack the scheme is tuned for, as a θ for max_colluders pirates.
    assumed: Floats
    # Whether it keeps a share of epsilon for testing a feed under other alignments.
    corrects: bool = False
    # Whether it keeps one for rows and feeds that are added later.
    grows: bool = False
    # Whether its tests look back only a fixed number of segments, so that a feed can run for ever.
    has_horizon: bool = False
    # Whether it keeps a score for every user only while a feed may have several sources, and otherwise looks for one.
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
        """What a test of a user who is not accused leans on now."""
        return Basis()

    def origin(self, history: History) -> int:
        """The first step that a test looks at now."""
        return 0

    def patience(self, history: History) -> float:
        """The steps without a catch after which a feed is promoted."""
        return 0

    def footprint(self, history: History) -> Footprint:
        return Footprint(self.screen_bytes())

    def figures(self) -> dict[str, float]:
        """Derived parameters worth showing beside the settings."""
        return {"threshold": self.threshold} | ({"length": self.length} if self.length else {})

    def review(self, code: Code, history: History, row: int) -> Verdict:
        """Where one user stands after the whole history: in the test that convicted them, or else their worst."""
        finding = history.accused.get(row)
        if finding and history.has_steps_of(finding):
            return self.assess(history.case_of(code, finding, to_date=True)).after(history.test_of(finding).first)
        verdicts = []
        for test in [each for each in history.active_tests if len(each)] or [history]:
            basis = Basis() if history.is_accused(row) else self.basis(test)
            case = test.case(code, row, basis, test.starts.get(row, 0), first=self.origin(test))
            verdicts.append(self.assess(case).after(test.first))
        return max(verdicts, key=lambda verdict: verdict.score)
