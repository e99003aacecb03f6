"""Receiving and sending SRT through the ffmpeg program, because PyAV's own build of FFmpeg lacks the protocol."""

import errno
import os
import re
import shutil
import subprocess
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from io import BufferedReader
from types import SimpleNamespace
from typing import IO, cast

from tracer_service.errors import UserError
from tracer_service.system.processes.child import Child

# ffmpeg gives up after this long without data.
_WAIT_MICROSECONDS = "10000000"
# Only these are repeated from ffmpeg's messages, which also hold the address.
_CAUSES = {"BADSECRET": "the passphrase is wrong", "UNSECURE": "only one side has a passphrase"} | {
    os.strerror(code): os.strerror(code) for code in errno.errorcode
}


def require_ffmpeg() -> str:
    if found := shutil.which("ffmpeg"):
        return found
    raise UserError("SRT needs the ffmpeg program; on Debian or Ubuntu, run: apt-get install ffmpeg")


def with_passphrase(url: str) -> str:
    """Add TRACER_SRT_PASSPHRASE to the address. The variable keeps a passphrase out of a command's own arguments."""
    passphrase = os.environ.get("TRACER_SRT_PASSPHRASE")
    if passphrase and any(each in passphrase for each in "&+%"):
        raise UserError("TRACER_SRT_PASSPHRASE cannot hold &, + or %, because ffmpeg reads it as part of an address")
    return _with_options(url, f"passphrase={passphrase}") if passphrase else url


@contextmanager
def receiving(url: str, listen: bool = False) -> Iterator[IO[bytes]]:
    """Yield a file of the stream that the other side sends."""
    arguments, listing = _copying(with_passphrase(url), listen)
    command = [require_ffmpeg(), "-nostdin", "-v", "error", "-protocol_whitelist", "srt,pipe,hls", *arguments, "-"]
    ours, theirs = os.pipe()
    # Once the pipe is full, ffmpeg's further messages are lost. So they can neither block it nor fill a disk.
    os.set_blocking(theirs, False)
    with os.fdopen(ours, "rb") as errors:
        with os.fdopen(theirs, "wb"):
            relay = Child(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=theirs)
        with relay:
            with suppress(BrokenPipeError), cast(IO[bytes], relay.stdin) as given:
                given.write(listing.encode())
            output = cast(BufferedReader, relay.stdout)
            if not output.peek(1):
                said = errors.read().decode(errors="replace")
                cause = next((cause for sign, cause in _CAUSES.items() if sign in said), "nothing was sent")
                raise ConnectionError(f"no SRT connection: {cause}")
            # Use `read1`, because `read` waits for the full amount, which delays a stream with a low bitrate.
            yield cast(IO[bytes], SimpleNamespace(read=output.read1))


@contextmanager
def sending(url: str) -> Iterator[Callable[[bytes], None]]:
    """Yield a function that sends a transport stream's bytes unchanged. It raises once the connection has failed."""
    copy = "-f", "data", "-raw_packet_size", "1316", "-i", "pipe:0", "-map", "0", "-c", "copy", "-flush_packets", "1"
    command = [require_ffmpeg(), "-v", "quiet", "-probesize", "32", *copy, "-f", "data", _with_options(url, "linger=2")]
    with Child(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL) as relay:
        given = cast(IO[bytes], relay.stdin)

        def send(content: bytes) -> None:
            try:
                given.write(content)
                given.flush()
            except BrokenPipeError:
                raise ConnectionError("no SRT connection") from None

        yield send
        given.close()
        with suppress(subprocess.TimeoutExpired):
            relay.wait(3)


def _copying(url: str, listen: bool) -> tuple[list[str], str]:
    """Return ffmpeg's arguments for copying the stream, and the text for its standard input.

    Every user of a machine can read a process's arguments, so they must hold no passphrase, and no stream id, which
    often has a token. ffmpeg takes those from no file or variable, but it can read a whole address from a playlist.
    """
    waits = f"timeout={_WAIT_MICROSECONDS}&listen_timeout={_WAIT_MICROSECONDS}"
    whole = _with_options(url, f"{waits}&mode=listener" if listen else waits)
    raw, copy = ["-f", "data", "-raw_packet_size", "1456"], ["-map", "0", "-c", "copy", "-flush_packets", "1"]
    if not re.search("passphrase|streamid|@", url):
        return [*raw, "-i", whole, *copy, "-f", "data"], ""
    if "hls" in _protocols():
        # Unlike the demuxer of that name, this protocol passes the bytes on without parsing them.
        return [*raw, "-i", "hls+pipe:0", *copy, "-f", "data"], f"#EXTM3U\n#EXTINF:1,\n{whole}\n#EXT-X-ENDLIST\n"
    # FFmpeg 8.1 removed that protocol. Its other playlists are demuxers, so the transport stream has to be remuxed.
    script = ["-format_whitelist", "concat,mpegts", "-f", "concat", "-safe", "0", "-analyzeduration", "1000000"]
    remux = [*copy, "-copyts", "-ignore_unknown", "-max_interleave_delta", "500000", "-f", "mpegts"]
    escaped = re.sub(r"(\W)", r"\\\1", whole)
    return [*script, "-i", "pipe:0", *remux], f"file {escaped}\noption analyzeduration 1000000\n"


def _with_options(url: str, options: str) -> str:
    """ffmpeg uses the first value of an option, so those that the address already has stay in force."""
    return f"{url}{'&' if '?' in url else '?'}{options}"


@cache
def _protocols() -> list[str]:
    with Child([require_ffmpeg(), "-v", "quiet", "-protocols"], stdout=subprocess.PIPE) as asked:
        return asked.communicate()[0].decode().split()
