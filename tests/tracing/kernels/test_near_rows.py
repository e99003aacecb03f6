import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tracer_service.tracing.kernels.near_rows import MOST_MISMATCHES, near_rows


@given(
    users=st.sampled_from([64, 640, 32_768 + 64]),
    depth=st.integers(1, 40),
    mismatches=st.integers(0, MOST_MISMATCHES),
    full_share=st.floats(0, 1),
    seed=st.integers(0, 99),
    planes=st.integers(1, 3),
)
def test_it_finds_exactly_the_rows_within_the_limit(users, depth, mismatches, full_share, seed, planes):
    random = np.random.default_rng(seed)
    code, pattern = (random.integers(0, 2**planes, shape, np.uint8) for shape in ((depth, users), depth))
    found = near_rows(
        list(np.packbits(code[:, None] >> np.arange(planes)[:, None] & 1, axis=2)),
        pattern,
        mismatches,
        round(full_share * depth),
    )
    assert found.tolist() == np.flatnonzero((code != pattern[:, None]).sum(axis=0) <= mismatches).tolist()
