"""A source's secrets stay out of messages and of processes' arguments, whatever its server repeats."""

import base64
import string
from itertools import islice
from random import Random
from urllib.parse import quote

import psutil
import pytest

from simulator.rig.process import HOST, free_port, program
from tests.support.pirate_servers import PirateServer, decoder_messages
from tests.support.video import running
from tracer_service.media import srt
from tracer_service.watcher import media

PASSPHRASE = "open-sesame-1234"
# How a server may repeat a piece of text.
ECHOES = {
    "a page": lambda asked, text: asked.send(f"<p>Bad request: {text}</p>".encode()),
    "a cut page": lambda asked, text: asked.send(f"{'no ' * 30}{text}".encode()),
    "a status line": lambda asked, text: asked.wfile.write(f"{text}\r\n\r\n".encode()),
    "a header": lambda asked, text: asked.wfile.write(f"HTTP/1.1 200 OK\r\n{text} x\r\n\r\n".encode()),
    "a chunk": lambda asked, text: (
        asked.begin(Transfer_Encoding="chunked"),
        asked.wfile.write(f"{text}\r\n".encode()),
    ),
    "a scheme": lambda asked, text: asked.send(b"", 302, Location=f"x{text}:x"),
    "a port": lambda asked, text: asked.send(b"", 302, Location=f"http://{HOST}:{text}/"),
    "a duration": lambda asked, text: asked.send(f"#EXTM3U\n#EXT-X-VERSION:3\n#EXTINF:{text},\n1.ts\n".encode()),
    "a segment's host": lambda asked, text: asked.send(f"#EXTM3U\n#EXTINF:1,\nhttp://[{text}]/1.ts\n".encode()),
    "an element": lambda asked, text: asked.send(f"<MPD><x{text}></MPD>".encode()),
}


@pytest.mark.parametrize("echo", ECHOES)
def test_no_piece_of_a_secret_is_in_a_message(echo, tmp_path):
    random = Random(echo)
    password, path, token, cookie, key = ("".join(random.choices(string.ascii_letters, k=14)) for _ in range(5))
    basic = base64.b64encode(f"bob:{password}".encode()).decode().rstrip("=")
    escaped = "".join(f"%{ord(each):02X}" for each in token)
    with PirateServer(tmp_path) as server:
        url = f"{server.url.replace('//', f'//bob:{password}@')}/{path}?token={token}"
        for text in (password[:-3], basic, path.lower(), escaped, quote(escaped), cookie[::-1], f"_{key}_"):
            server.replies[f"/{path}"] = lambda asked, text=text: ECHOES[echo](asked, text)
            said = repr(decoder_messages(url, {"Cookie": f"id={cookie}", "X-Key": key})).lower()
            assert "problem(" in said
            assert [text[at : at + 5] for at in range(len(text) - 4) if text[at : at + 5].lower() in said] == [], said


def test_a_password_of_plain_words_is_not_quoted(tmp_path):
    with PirateServer(tmp_path) as server:
        server.replies["/tv"] = b"Wrong password: forbidden stream"
        said = repr(decoder_messages(f"{server.url}/tv?key=forbiddenfruit", {"Cookie": "stream"}))
    assert "'Wrong password: …'" in said


def first_frames(video):
    with media.opened(video) as container:
        return [bytes(each)[-20:] for each in islice(media.packets(container), 10)]


@pytest.fixture(params=["as installed", "without the hls protocol"])
def any_ffmpeg(request, monkeypatch):
    program("ffmpeg")
    if request.param != "as installed":
        monkeypatch.setattr(srt, "_protocols", list)


@pytest.mark.slow
@pytest.mark.parametrize("listen", [False, True])
@pytest.mark.parametrize("given", ["in the address", "in a variable"])
def test_an_srt_passphrase_is_in_no_arguments(given, listen, any_ffmpeg, match, tmp_path, monkeypatch):
    url = f"srt://{HOST}:{free_port()}?streamid=#!::r=tv,s=t0ken"
    theirs = f"{url}&passphrase={PASSPHRASE}&mode={'caller' if listen else 'listener'}"
    sender = [program("ffmpeg"), "-re", "-i", match.copy, "-c", "copy", "-f", "mpegts", theirs]
    if given == "in a variable":
        monkeypatch.setenv("TRACER_SRT_PASSPHRASE", PASSPHRASE)
    else:
        url += f"&passphrase={PASSPHRASE}"
    with running(sender, tmp_path) as other, srt.receiving(url, listen) as stream:
        arguments = [each.cmdline() for each in psutil.Process().children() if each.pid != other.process.pid]
        received = first_frames(stream)
    assert len(received) == 10 and received == first_frames(match.copy.read_bytes())
    assert "ffmpeg" in str(arguments) and PASSPHRASE not in str(arguments) and "t0ken" not in str(arguments)


@pytest.mark.slow
def test_a_failed_srt_connection_gives_no_part_of_its_address(any_ffmpeg):
    url = f"srt://{HOST}:{free_port()}?connect_timeout=200&passphrase=hunter2: hunter2"
    with pytest.raises(ConnectionError, match="no SRT connection") as failure, srt.receiving(url):
        pass
    assert "hunter2" not in str(failure.value)
