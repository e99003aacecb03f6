import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tracer_service.tracing.kernels import add_scores, threads
from tracer_service.tracing.schemes.universal import sweep

gains = st.floats(-20, 20, width=32) | st.just(-np.inf)


def check_against_numpy(users, zero, one, seed):
    random = np.random.default_rng(seed)
    scores, tops = add_scores.new_scores(users)
    scores[:] = random.normal(0, 30, users)
    column = random.integers(0, 256, users // 8, dtype=np.uint8)
    expected = np.maximum(scores + np.where(np.unpackbits(column), np.float32(one), np.float32(zero)), -50)
    top = add_scores.add_column(scores, tops, column, zero, one, -50.0)
    assert np.array_equal(scores, expected)
    assert np.array_equal(tops, np.maximum.reduceat(expected, np.arange(0, users, add_scores.BLOCK)))
    assert top == expected.max()


@given(words=st.integers(1, 300), zero=gains, one=gains, seed=st.integers(0, 99))
def test_the_kernel_equals_numpy(words, zero, one, seed):
    check_against_numpy(64 * words, zero, one, seed)


def test_the_kernel_equals_numpy_across_threads():
    threads.use_threads(2)
    try:
        check_against_numpy(64 * 70_001, -0.25, 1.5, 0)
    finally:
        threads.use_threads(1)


def test_a_column_of_the_wrong_size_is_refused():
    with pytest.raises(ValueError, match="does not fit"):
        add_scores.add_column(*add_scores.new_scores(128), np.zeros(8, np.uint8), 0.0, 1.0, -1.0)


@given(words=st.integers(1, 150), width=st.sampled_from([8, 24]), seed=st.integers(0, 99))
def test_the_lanes_equal_numpy_and_saturate(words, width, seed):
    random, users = np.random.default_rng(seed), 64 * words
    state = random.integers(0, 32768, (users, width), dtype=np.int16)
    columns = random.integers(0, 256, (sweep.BATCH, users // 8), dtype=np.uint8)
    units = random.integers(-900, 900, (sweep.BATCH, 2, width))
    levels = random.integers(31_000, 32_767, width, dtype=np.int16)
    each = units[np.arange(sweep.BATCH)[:, None], np.unpackbits(columns, axis=1)]
    expected = np.clip(np.clip(state + each[:8].sum(axis=0), 0, 32767) + each[8:].sum(axis=0), 0, 32767)
    no_pairs, no_transfers = np.zeros((users, 0), np.int16), np.zeros((2, 256, 2, 0), np.float32)
    found = sweep.sweep(state, no_pairs, columns, units / sweep.UNITS_PER_NAT, no_transfers, (levels, levels[:0]))
    assert np.array_equal(state, expected)
    assert (
        found.tolist() == sweep.reaching(state, levels).tolist() == np.flatnonzero((expected >= levels).any(1)).tolist()
    )
