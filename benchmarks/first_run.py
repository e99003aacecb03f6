"""A newcomer's first minutes, from a fresh clone and with no cache of packages or kernels."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path

from benchmarks.timing import Table, times
from benchmarks.video import clips
from simulator.rig.process import HOST, free_port, wait_for
from tracer_service.system.processes.child import Child

_ROOT = Path(__file__).parents[1]
# What a machine with only Python and make has: those, and the programs that come with any Linux.
_BARE_PROGRAMS = "make sh bash env touch echo cat sleep uname dirname mkdir chmod ls od tr sed grep"


@contextmanager
def _bare_clone() -> Iterator[tuple[Path, dict[str, str]]]:
    with tempfile.TemporaryDirectory() as name:
        clone, programs = Path(name, "clone"), Path(name, "bin")
        subprocess.run(["git", "clone", "--quiet", _ROOT, clone], check=True)
        programs.mkdir()
        (programs / "python3").symlink_to(Path(sys.executable).resolve())
        for each in _BARE_PROGRAMS.split():
            (programs / each).symlink_to(shutil.which(each) or each)
        yield clone, _fresh(name) | {"PATH": str(programs)}


def _fresh(home: str | Path) -> dict[str, str]:
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("NUMBA", "PYTHON", "MAKE"))}
    return kept | {"PIP_NO_CACHE_DIR": "1", "XDG_CACHE_HOME": str(home), "XDG_STATE_HOME": str(home)}


def _timed(command: Sequence[object], folder: Path, variables: Mapping[str, str]) -> tuple[float, float, str]:
    """Return the seconds that a command took, its longest time without output, and its output."""
    moments, output = [time.monotonic()], b""
    with Child(command, cwd=folder, env=variables, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as child:
        assert child.stdout
        while piece := os.read(child.stdout.fileno(), 1 << 16):
            moments.append(time.monotonic())
            output += piece
        assert child.wait() == 0, output.decode()[-6000:]
    moments.append(time.monotonic())
    return moments[-1] - moments[0], max(b - a for a, b in pairwise(moments)), output.decode()


def _numpy_alone(folder: Path, variables: Mapping[str, str]) -> float:
    command = "python3 -m venv ../numpy && ../numpy/bin/pip install numpy"
    return _timed(["sh", "-c", command], folder, variables)[0]


def _first_match(requirement: str, folder: Path) -> tuple[float, float]:
    """Install outside the checkout. Return the seconds until `tracer up` is on air, and until a pirate is cut off."""
    folder.mkdir()
    variables, programs = _fresh(folder), folder / "env/bin"
    _timed([sys.executable, "-m", "venv", "env"], folder, variables)
    _timed([programs / "pip", "install", "--constraint", _ROOT / "requirements.lock", requirement], folder, variables)
    ports = [word for each in ("--listen", "--edge-listen") for word in (each, f"{HOST}:{free_port()}")]
    variables["TRACER_MQTT_LISTEN"] = f"{HOST}:{free_port()}"
    up = "up", "final", clips.CLIPS[0].path, "--embedded", "data", "--loop", "--ladder", "360p", "--allow-private"

    @contextmanager
    def running(name: str, *command: object) -> Iterator[Callable[[str], str]]:
        """Yield a function that waits for a pattern in the command's output."""

        def said(pattern: str) -> str:
            wait_for(lambda: child.poll() is not None or re.search(pattern, log.read_text()), pattern, 300)
            found = re.findall(pattern, log.read_text())
            assert found, log.read_text()
            return str(found[0])

        with (
            (log := folder / name).open("w") as output,
            Child(command, cwd=folder, env=variables, stdout=output, stderr=output) as child,
        ):
            yield said
            child.stop()

    began = time.monotonic()
    with running("up.log", programs / "tracer", *up, *ports) as up_said:
        stream, on_air = up_said(r"Their stream.*?(http\S+)\n"), time.monotonic() - began
        with running("pirate.log", programs / "tracer-sim", "restream", stream) as pirate_said:
            address = pirate_said(r"(http://\S+)\n")
            _timed([programs / "tracer", "sources", "add", "final", address, "--embedded", "data"], folder, variables)
            pirate_said("Cut off: the edge answers 403")
            return on_air, time.monotonic() - began


def measure() -> Table:
    with _bare_clone() as (clone, variables):
        numpy = _numpy_alone(clone, variables)
        demo, silence, _ = _timed(["make", "demo"], clone, variables)
        _timed([sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", "..", "."], clone, os.environ)
        [wheel] = clone.parent.glob("*.whl")
        installs = {"a wheel": f"{wheel}[video]", "a git URL": f"tracer-service[video] @ git+file://localhost{clone}"}
        matches = {name: _first_match(each, clone.parent / name[2:5]) for name, each in installs.items()}
    seconds = {
        "A virtual environment with NumPy alone": numpy,
        "`make demo`": demo,
        "Its longest time without output": silence,
    }
    for name, (on_air, caught) in matches.items():
        seconds |= {
            f"The first `tracer up` from {name}: on air": on_air,
            f"The same from {name}: a pirate cut off": caught,
        }
    return _table(seconds, numpy)


def tests() -> Table:
    with _bare_clone() as (clone, variables):
        numpy = _numpy_alone(clone, variables)
        # The tests also look for servers in /usr/sbin, so a mount that only they see hides that folder.
        hidden = shutil.which("unshare"), "--mount", "--map-root-user", "sh", "-c"
        command = *hidden, f"{shutil.which('mount')} -t tmpfs none /usr/sbin && make test"
        seconds, _, output = _timed(command, clone, variables)
    print(*output.splitlines()[-2:], sep="\n")
    return _table({"`make test`, with its install": seconds}, numpy)


def _table(seconds: Mapping[str, float], numpy: float) -> Table:
    return [
        ["What", "Seconds", "Against NumPy alone"],
        *([name, f"{each:.0f}", times(each / numpy)] for name, each in seconds.items()),
    ]
