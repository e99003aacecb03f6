import numpy as np
import pytest

from simulator.pirates.scenario import Scenario
from simulator.study import trial
from simulator.study.cases import MILLION, TURNS, event
from tracer_service import Detection
from tracer_service.tracing.schemes.universal.families import turns


def mean_segments(scenario, runs, **options):
    settings = event(MILLION, "universal", **options)
    return np.mean([trial.run(settings, scenario, seed, innocents=False).segments for seed in range(runs)])


def lone_ratios(biases, symbols):
    given = np.where(np.array([0, 1]) == symbols[:, None], 0.995, 0.005)
    return given / ((1 - biases) * given[:, 0] + biases * given[:, 1])[:, None]


@pytest.mark.parametrize("models", [turns.MODELS, turns.LANES], ids=["exact", "screen"])
def test_either_stake_of_every_model_keeps_its_value_on_average_for_an_innocent_user(models):
    random = np.random.default_rng(0)
    biases, symbols = random.uniform(0.01, 0.99, 8), random.integers(0, 2, 8)
    bits = np.arange(256)[:, None] >> np.arange(8) & 1
    chances = np.where(bits, biases, 1 - biases).prod(axis=1)
    own, other = np.tensordot(chances, turns.transfers(lone_ratios(biases, symbols), turns.moves(models)), 1)
    assert own + other[:, ::-1] == pytest.approx(np.ones((len(models), 2)))
    assert turns.prior(models).sum() == pytest.approx(1)


def test_the_screens_pairs_follow_the_two_state_recursion():
    tracer, segments = trial.new_tracer(event(5000, "universal", epsilon=1e-30), 0), np.arange(96)
    rows = tracer.code.rows(range(5000), segments)
    symbols = rows[segments // 12 % 5, segments]
    for segment, symbol in enumerate(symbols.tolist()):
        tracer.detect(Detection(segment, symbol))
    ratios = lone_ratios(tracer.code.biases(segments), symbols)
    kept = (tracer.checkpoint().arrays["pairs"][:5000].astype(np.int32) << 16).view(np.float32)
    for lane, model in enumerate(turns.LANES):
        on, off = np.zeros((2, 5000))
        for step in segments:
            off = np.maximum(off, 1) if step % 16 == 0 else off
            leaving = on / model.length - off / model.length / (model.pirates - 1)
            on, off = (on - leaving) * ratios[step, rows[:, step]], off + leaving
        assert kept[:, 2 * lane : 2 * lane + 2] == pytest.approx(np.column_stack([on, off]), rel=0.03)


@pytest.mark.parametrize(("scenario", "target"), [case for case in TURNS if case[1]], ids=lambda value: str(value)[:19])
@pytest.mark.slow
def test_pirates_who_take_turns_are_caught_within_the_target(scenario, target):
    assert mean_segments(scenario, max(20_000 // target, 2)) <= target


@pytest.mark.slow
@pytest.mark.parametrize(
    "scenario",
    [Scenario(9, "turns", turn=11, rotation=True), Scenario(12, "turns", turn=22, shares=(1, 2, 8) * 4)],
    ids=["rotation", "shares"],
)
def test_turns_that_fit_no_model_are_caught_well_before_revision_1_catches_them(scenario):
    assert mean_segments(scenario, 4) < 0.8 * mean_segments(scenario, 4, revision=1)
