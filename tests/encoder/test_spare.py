"""Encoders with one `--mark-key` and one feed agree on segments and patterns, and never reuse a pattern."""

import numpy as np
import pytest

from tests.support.encoding import encode, made
from tests.support.video import joined, lumas
from tracer_service.encoder import moments
from tracer_service.encoder.moments import Moments
from tracer_service.media.transport_stream import TICKS, WRAP

LUMA = np.zeros((16, 16), np.uint8)


@pytest.mark.slow
def test_a_spare_that_starts_late_makes_the_same_segments(tmp_path):
    sent = made(tmp_path, "testsrc2=s=192x108:d=6", "-g", 10, name="in.ts", sound=None).read_bytes()
    (tmp_path / "key").write_text("ab" * 32 + "\r\n")
    options = "--mark-key", tmp_path / "key", "--encoder-option", "qp=0"
    for name, content in (("primary", sent), ("spare", sent[len(sent) // 564 * 188 :])):
        assert encode(content, tmp_path / name, *options).returncode == 0
    primary, spare = (lumas(joined(tmp_path / name / "a")) for name in ("primary", "spare"))
    assert len(spare) < len(primary) and np.array_equal(primary[-60:], spare[-60:])
    assert not np.array_equal(primary[-60:], lumas(joined(tmp_path / "primary/b"))[-60:])


def test_a_pattern_is_not_used_again_after_a_reset_or_a_wrap_or_in_another_event(monkeypatch):
    def patterns(event, times):
        counter = Moments(event, 2, is_live=True)
        for clock, timestamp in times:
            monkeypatch.setattr(moments.time, "time", lambda clock=clock: clock)
            yield counter.new_pattern(counter.segment_of(timestamp), LUMA)

    starts = (0, 0), (10, 0), (600, 0), (WRAP / TICKS, WRAP / TICKS)
    times = [(clock + step, timestamp + step) for clock, timestamp in starts for step in range(0, 10, 2)]
    primary = list(patterns("final", times))
    assert len({*primary, *patterns("semi-final", times)}) == 2 * len(times)
    assert list(patterns("final", [(clock + 0.3, timestamp) for clock, timestamp in times[12:]])) == primary[12:]
