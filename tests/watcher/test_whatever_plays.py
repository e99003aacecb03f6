"""What a player plays, the watcher reads: odd playlists, replies, keys, containers and DASH manifests."""

import re
import socket
import ssl
import struct
import threading
from contextlib import suppress

import av
import numpy as np
import pytest
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from simulator.rig.process import HOST
from simulator.video import ffmpeg
from tests.support.certificates import certificate
from tests.support.pirate_servers import PNG_HEADER, PirateServer
from tests.support.small_streams import HEIGHT, KEY, SEGMENTS, WIDTH, Viewing, frames_of
from tests.watcher import oddities
from tracer_service.media import aes
from tracer_service.watcher import streams

EVERYTHING = frames_of(range(SEGMENTS))


@pytest.fixture
def server(small):
    with PirateServer(small.folder) as started:
        yield started


def read(small, address, **settings):
    return small.numbers(Viewing().watch(address, **settings).pictures)


@pytest.mark.parametrize("name", oddities.ODDITIES)
def test_it_reads_every_frame_despite(name, small, server):
    for seed in range(8):
        address = oddities.served(small, server, [name], seed)
        assert oddities.read_by_the_watcher(small, address) == oddities.ALL_FRAMES, seed


@pytest.mark.slow
def test_it_reads_every_frame_that_ffmpeg_shows_of_mixed_oddities(small, server):
    played = 0
    for seed in [*range(60), 104, 138, 1229]:
        address = oddities.served(small, server, oddities.names_for(seed), seed)
        theirs = oddities.played_by_ffmpeg(small, address)
        assert theirs <= oddities.read_by_the_watcher(small, address), (seed, oddities.names_for(seed))
        played += theirs == oddities.ALL_FRAMES
    assert played >= 15


def mpd(*periods, base="", attributes='mediaPresentationDuration="PT12S"'):
    return f"<MPD {attributes}>{base}{''.join(periods)}</MPD>".encode()


def period(*representations, attributes=""):
    inner = (f'<Representation bandwidth="{9 - at}">{each}</Representation>' for at, each in enumerate(representations))
    return f'<Period {attributes}><AdaptationSet mimeType="video/mp4">{"".join(inner)}</AdaptationSet></Period>'


def template(attributes='duration="1"', inner="", media="$Number$.m4s"):
    return f'<SegmentTemplate initialization="init.m4s" media="{media}" {attributes}>{inner}</SegmentTemplate>'


LIST = "".join(f'<SegmentURL media="{at + 1}.m4s"/>' for at in range(SEGMENTS))
MANIFESTS = {
    "a dead base address": mpd(period(template()), base="<BaseURL>/gone/</BaseURL><BaseURL>/</BaseURL>"),
    "nested base addresses": mpd(period("<BaseURL>../..</BaseURL>" + template()), base="<BaseURL>/a/b/</BaseURL>"),
    "two periods": mpd(
        period(template(), attributes='duration="PT9S"'), period(template('duration="1" startNumber="10"'))
    ),
    "a dead representation": mpd(period(template(media="gone$Number$"), template())),
    "a list": mpd(period(f'<SegmentList duration="1"><Initialization sourceURL="init.m4s"/>{LIST}</SegmentList>')),
    "an open-ended timeline": mpd(period(template("", '<SegmentTimeline><S d="1" r="-1"/></SegmentTimeline>'))),
    "a bare ampersand": mpd(period(template('duration="1.0"', media="$Number$.m4s?a=1&b=2"))),
}


@pytest.mark.parametrize("name", MANIFESTS)
def test_it_reads_dash_with(name, small, server):
    server.replies["/odd.mpd"] = MANIFESTS[name]
    assert read(small, f"{server.url}/odd.mpd") == EVERYTHING


def test_it_reads_dash_in_one_file_with_or_without_byte_ranges(small, server):
    small.package("one.mpd", "-an", "-seg_duration", 1, "-single_file", 1)
    index = '<SegmentBase indexRange="800-900"><Initialization range="0-799"/></SegmentBase>'
    server.replies["/base.mpd"] = mpd(period(f"<BaseURL>one-stream0.mp4</BaseURL>{index}"))
    assert read(small, f"{server.url}/one.mpd") == read(small, f"{server.url}/base.mpd") == EVERYTHING


def test_it_reads_dash_with_webm_segments(small, server):
    coding = "-an", "-c:v", "libvpx-vp9", "-lossless", 1, "-deadline", "realtime", "-g", 5, "-seg_duration", 1
    ffmpeg.run("-i", small.file, *coding, "-dash_segment_type", "webm", small.folder / "webm.mpd")
    assert read(small, f"{server.url}/webm.mpd") == EVERYTHING


@pytest.mark.parametrize("name", ["plain.ts", "plain.flv", "plain.mp4", "plain.mkv"])
def test_a_whole_stream_behind_a_large_disguise(name, small, server, tmp_path):
    (tmp_path / name).write_bytes(content := PNG_HEADER + bytes(range(251)) * 800 + small.package(name))
    server.replies["/tv.png"] = content
    assert read(small, f"{server.url}/tv.png") == read(small, (tmp_path / name).as_uri()) == EVERYTHING


def test_the_operators_cookie_is_sent_with_the_servers(small, server):
    playlist = (small.folder / "ts.m3u8").read_bytes()
    server.replies["/tv"] = lambda asked: asked.send(playlist, Set_Cookie="session=new")
    assert read(small, f"{server.url}/tv", headers={"cookie": "user=bob; session=old"}) == EVERYTHING
    cookies = [headers["Cookie"] for _, headers in server.requests]
    assert cookies == ["user=bob; session=old"] + ["user=bob; session=new"] * SEGMENTS


def test_a_malformed_reply_is_read_through_a_proxy(small, server, monkeypatch):
    for name in ("NO_PROXY", "no_proxy", "HTTP_PROXY"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("http_proxy", server.url.replace("//", "//bob:pw@"))
    head = b"ICY 200 OK\r\nX Powered By: x\r\n\r\n"
    server.replies["http://pirate.test/tv"] = lambda asked: asked.wfile.write(head + small.ts[0])
    assert read(small, "http://pirate.test/tv") == frames_of([0])
    assert server.requests[0][1]["Proxy-Authorization"] == "Basic Ym9iOnB3"


def tls(folder):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(*certificate(folder, "pirate.test"))
    return context


def test_a_self_signed_certificate_is_refused_with_the_way_forward(small, tmp_path):
    server = PirateServer(small.folder)
    server.socket = tls(tmp_path).wrap_socket(server.socket, server_side=True)
    with server:
        address = f"{server.url.replace('http', 'https')}/ts.m3u8"
        assert re.search("certificate is not valid: self.signed.* --insecure", Viewing().watch(address).said)
        assert server.requests == []
        assert read(small, address, insecure=True) == EVERYTHING


def test_an_rtmps_server_is_told_its_name_at_the_address_that_was_checked(tmp_path, monkeypatch):
    context, seen = tls(tmp_path), []
    context.sni_callback = lambda _, name, __: seen.append(name)
    monkeypatch.setattr(streams, "public_address", lambda *_, **__: HOST)

    def shake_hands():
        with suppress(OSError), context.wrap_socket(listener.accept()[0], server_side=True) as connection:
            received = connection.makefile("rb")
            hello = received.read(1537)
            connection.sendall(b"\3" + bytes(1536) + hello[1:])
            received.read(1536)
            seen.append(received.read(200).replace(b"\xc3", b""))

    with socket.create_server((HOST, 0)) as listener:
        listener.settimeout(20)
        (thread := threading.Thread(target=shake_hands)).start()
        site = f"rtmps://pirate.test:{listener.getsockname()[1]}/live"
        Viewing().watch(f"{site}/tv", public_only=True)
        thread.join()
    assert seen[0] == "pirate.test" and site.encode() in seen[1]


@pytest.mark.parametrize(
    "matrix", [(0, 1, -1, 0), (0, -1, 1, 0), (-1, 0, 0, -1), (-1, 0, 0, 1), (1, 0, 0, -1), (0, 1, 1, 0), (0, -1, -1, 0)]
)
def test_a_phones_recording_is_turned_as_ffmpeg_turns_it(matrix, small, tmp_path):
    content, (a, b, c, d) = bytearray(small.file.read_bytes()), (each << 16 for each in matrix)
    struct.pack_into(">5i", content, content.rindex(b"tkhd", 0, content.rindex(b"vmhd")) + 44, a, b, 0, c, d)
    (tmp_path / "phone.mp4").write_bytes(content)
    ffmpeg.run("-i", tmp_path / "phone.mp4", "-frames", 1, "-f", "rawvideo", tmp_path / "shown")
    shown = np.fromfile(tmp_path / "shown", np.uint8, WIDTH * HEIGHT).reshape(WIDTH if b else HEIGHT, -1)
    pictures = Viewing().watch((tmp_path / "phone.mp4").as_uri()).pictures
    assert small.numbers([shown]) == [None] and len(pictures) == len(EVERYTHING)
    assert np.array_equal(pictures[0], shown)


def keyed(server, key_line, *segments, init=None):
    lines = ["#EXTM3U", "#EXT-X-TARGETDURATION:1", key_line, '#EXT-X-MAP:URI="init"' if init else ""]
    lines += [f"#EXTINF:1,\nk{at}.ts" for at in range(len(segments))]
    server.replies |= {f"/k{at}.ts": each for at, each in enumerate(segments)} | {"/init": init, "/key": KEY}
    server.replies["/k.m3u8"] = "\n".join([*lines, "#EXT-X-ENDLIST\n"]).encode()
    return f"{server.url}/k.m3u8"


def with_sample_aes(small, file):
    """The first three segments as one, encrypted as Apple's specification says."""

    def encrypted(unit):
        if len(unit) <= 48 or unit[0] & 0x1F not in (1, 5):
            return unit
        data, cipher = bytearray(unit), Cipher(algorithms.AES(KEY), modes.CBC(bytes(16))).encryptor()
        for at in range(32, len(data) - 16, 160):
            data[at : at + 16] = cipher.update(unit[at : at + 16])
        return re.sub(rb"\0\0(?=[\0-\x03])", b"\0\0\3", bytes(data))

    with av.open(small.folder / "tv.ts") as source, av.open(file, "w") as target:
        stream = target.add_stream_from_template(source.streams.video[0])
        for packet, _ in zip(source.demux(video=0), range(15), strict=False):
            new = av.Packet(b"".join(map(encrypted, re.split(rb"(\0?\0\0\x01)", bytes(packet)))))
            new.stream, new.time_base, new.pts, new.dts = stream, packet.time_base, packet.pts, packet.dts
            target.mux(new)
    return file.read_bytes()


def test_sample_aes_with_a_plain_key_is_read_as_ffmpeg_plays_it(small, server, tmp_path):
    address = keyed(server, '#EXT-X-KEY:METHOD=SAMPLE-AES,URI="key"', with_sample_aes(small, tmp_path / "a.ts"))
    # ffmpeg may lose the last two frames.
    assert oddities.played_by_ffmpeg(small, address) >= set(range(13))
    assert read(small, address) == frames_of(range(3))
    assert set(read(small, f"{server.url}/k0.ts")) <= {None}


@pytest.mark.parametrize(
    ("attributes", "cause"),
    [
        ('AES-128,URI="gone"', "its key cannot be fetched: 127.0.0.1 answers 404"),
        ("AES-128", "gives no address for the key"),
        ('AES-128,URI="data:,short"', "its key is missing: the key's address gives 5 bytes instead of 16"),
        ('AES-128,URI="data:,0123456789abcdef"', "the key is wrong"),
        ('SAMPLE-AES,URI="skd://1"', "protected by DRM"),
        ("NONE", "encrypted in an unknown way"),
    ],
)
def test_a_problem_with_the_key_is_named(attributes, cause, small, server):
    address = keyed(server, f"#EXT-X-KEY:METHOD={attributes}", aes.encrypted(small.ts[0], KEY, bytes(16)))
    assert cause in Viewing().watch(address).said.splitlines()[-1]


def test_a_wrong_key_for_sample_aes_is_named(small, server, tmp_path):
    line = '#EXT-X-KEY:METHOD=SAMPLE-AES,URI="data:,0123456789abcdef"'
    assert "the key is wrong" in Viewing().watch(keyed(server, line, with_sample_aes(small, tmp_path / "a.ts"))).said


def test_common_encryption_is_called_drm(small, server):
    options = "-encryption_scheme", "cenc-aes-ctr", "-encryption_key", KEY.hex(), "-encryption_kid", KEY.hex()
    small.package("cenc.mp4", "-an", *options)
    small.package("front.mp4", "-an", *options, "-movflags", "faststart")
    server.replies["/drm.mpd"] = mpd(period("<BaseURL>front.mp4</BaseURL>"))
    for name in ("cenc.mp4", "drm.mpd"):
        viewing = Viewing().watch(f"{server.url}/{name}")
        assert ("protected by DRM" in viewing.said, viewing.pictures) == (True, []), name


def test_a_stream_without_video_that_can_be_decoded_says_why(small, server):
    scrambled = bytearray(small.ts[0])
    scrambled[3 * 188 + 3 :: 188] = bytes(each | 0x80 for each in scrambled[3 * 188 + 3 :: 188])
    for content, cause in [
        (small.package("sound.ts", "-vn"), "it holds sound, but no video"),
        (
            small.file.read_bytes().replace(b"avc1", b"zzzz").replace(b"avcC", b"zzzC"),
            "a codec that the watcher cannot",
        ),
        (bytes(scrambled), "a scrambled transport stream"),
    ]:
        server.replies["/tv"] = content
        assert cause in Viewing().watch(f"{server.url}/tv").said
