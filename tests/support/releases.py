"""A released commit, taken from the repository's history and run beside the checkout."""

import compileall
import io
import subprocess
import sys
import tarfile
from pathlib import Path

from simulator.rig.process import MissingProgram, program
from simulator.rig.replica import Replica, environment

ROOT = Path(__file__).parents[2]
FIRST, SECOND, THIRD = RELEASES = "c3ae794", "0a157ce", "1948dcf"


class Release:
    def __init__(self, commit, directory):
        packed = subprocess.run([program("git"), "archive", commit], cwd=ROOT, capture_output=True)
        if packed.returncode:
            raise MissingProgram(f"commit {commit} is not in this checkout's history; run: git fetch --unshallow")
        with tarfile.open(fileobj=io.BytesIO(packed.stdout)) as archive:
            archive.extractall(directory, filter="data")
        compileall.compile_dir(directory / "tracer_service", quiet=1)
        self.commit, self.directory = commit, directory
        # Its folder comes first on the path, ahead of the installed checkout.
        launch = f"import sys; sys.path.insert(0, {str(directory)!r}); from tracer_service.cli.main import main; main()"
        self.program = [sys.executable, "-c", launch]

    def replica(self, directory, **settings):
        return type("ReleasedReplica", (Replica,), {"program": self.program})(directory, **settings)

    def cli(self, *arguments, **settings):
        command = [*self.program, *map(str, arguments)]
        return subprocess.run(command, env=environment(**settings), capture_output=True, text=True, timeout=120)
