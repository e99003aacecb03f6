import platform

import numpy as np
import psutil
import pytest

from tracer_service.service.runtime.replica import memory


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc is trimmed")
def test_columns_freed_between_live_ones_go_back_to_the_system():
    columns = [np.ones(100_000, np.uint8) for _ in range(1000)]
    del columns[::2]
    before = psutil.Process().memory_info().rss
    memory.trim()
    assert before - psutil.Process().memory_info().rss > 25_000_000
