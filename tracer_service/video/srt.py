"""Receiving SRT through the ffmpeg program, because PyAV's own build of FFmpeg lacks the protocol."""

import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedReader
from types import SimpleNamespace
from typing import IO, cast

from tracer_service.processes.child import Child

# ffmpeg gives up after this long without data.
_WAIT_MICROSECONDS = "10000000"


def require_ffmpeg() -> str:
    if found := shutil.which("ffmpeg"):
        return found
    raise ValueError("SRT needs the ffmpeg program; on Debian or Ubuntu, run: apt-get install ffmpeg")


@contextmanager
def receiving(url: str, listen: bool = False) -> Iterator[IO[bytes]]:
    """Yield a file of the bytes that the other side sends. ffmpeg only copies them, and does not parse them."""
    waits = ["-timeout", _WAIT_MICROSECONDS, "-listen_timeout", _WAIT_MICROSECONDS]
    source = [*waits, *(["-mode", "listener"] if listen else []), "-f", "data", "-raw_packet_size", "1456", "-i", url]
    copy = ["-map", "0", "-c", "copy", "-flush_packets", "1", "-f", "data", "-"]
    with tempfile.TemporaryFile() as errors:
        command = [require_ffmpeg(), "-nostdin", "-v", "error", *source, *copy]
        with Child(command, stdout=subprocess.PIPE, stderr=errors) as relay:
            output = cast(BufferedReader, relay.stdout)
            if not output.peek(1):
                relay.wait()
                errors.seek(0)
                # Keep only the end of ffmpeg's last line, because it starts with the address, which may hold a
                # passphrase.
                cause = errors.read().decode(errors="replace").strip().rpartition(": ")[2]
                raise ConnectionError(f"no SRT connection: {cause or 'nothing was sent'}")
            # Use `read1`, because `read` waits for the full amount, which delays a stream with a low bitrate.
            yield cast(IO[bytes], SimpleNamespace(read=output.read1))
