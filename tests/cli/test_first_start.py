import subprocess

from simulator.rig.process import HOST, wait_for
from simulator.rig.replica import TRACER, environment


def test_a_start_with_no_cached_kernels_says_that_it_is_compiling(tmp_path):
    log, anywhere = tmp_path / "log", f"{HOST}:0"
    command = [*TRACER, "serve", "--embedded", tmp_path / "data", "--listen", anywhere, "--mqtt-listen", anywhere]
    variables = environment() | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    with log.open("w") as output, subprocess.Popen(command, env=variables, stdout=output, stderr=output) as serve:
        try:
            wait_for(lambda: "compiling" in log.read_text() or "listening" in log.read_text(), "a line in the log")
            assert "listening" not in log.read_text()
        finally:
            serve.kill()
