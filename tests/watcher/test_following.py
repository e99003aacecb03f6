"""Following a source over time: it is fetched as a player would, is never given up, and no picture is read twice."""

import os
import time
from datetime import UTC, datetime
from email.utils import formatdate
from itertools import pairwise

import pytest

from tests.support.pirate_servers import PirateServer
from tests.support.small_streams import SEGMENTS, Viewing, frames_of

EVERYTHING = frames_of(range(SEGMENTS))


class Show(Viewing):
    """A server, and a decoder that watches it on the same clock."""

    def __init__(self, small, server):
        super().__init__()
        self.small, self.server, self.times = small, server, {}

    def serve(self, path, content):
        """`content` is given the request, and returns bytes, or None if it has replied."""

        def reply(asked):
            self.times.setdefault(path, []).append(self.now)
            if (body := content(asked)) is not None:
                asked.send(body)

        self.server.replies[path] = reply

    def live(self, seconds=1, name="ts{}.ts".format, sequence=None, target=None, until=SEGMENTS):
        """The playlist of this moment. It holds the three newest segments."""
        end = min(int(self.now / seconds) + 3, until)
        return playlist(range(end - 3, end), seconds, name, sequence, target)

    def read(self, path, seconds, **settings):
        return self.small.numbers(self.watch(self.server.url + path, seconds, **settings).pictures)

    def fetched(self, suffix):
        return [path for path, _ in self.server.requests if path.endswith(suffix)]


def playlist(numbers, seconds=1, name="ts{}.ts".format, sequence=None, target=None):
    first = numbers[0] if sequence is None else sequence
    header = f"#EXTM3U\n#EXT-X-TARGETDURATION:{target or seconds}\n#EXT-X-MEDIA-SEQUENCE:{first}\n"
    return (header + "".join(f"#EXTINF:{seconds},\n{name(at)}\n" for at in numbers)).encode()


MASTER = b"#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=2\nhigh\n#EXT-X-STREAM-INF:BANDWIDTH=1\nlow\n"
END = b"#EXT-X-ENDLIST\n"


@pytest.fixture
def show(small):
    with PirateServer(small.folder) as server:
        yield Show(small, server)


def test_a_playlist_is_reloaded_after_a_target_duration_or_half_of_one(show):
    show.serve("/tv", lambda _: show.live(6, until=5))
    assert show.read("/tv", 26) == frames_of(range(5))
    assert show.times["/tv"] == pytest.approx([0, 6, 12, 18, 21, 24])


def test_requests_look_like_a_browsers_and_share_one_connection(show):
    ports = set()

    def keep_alive(content):
        def reply(asked):
            asked.protocol_version, asked.close_connection = "HTTP/1.1", False
            ports.add(asked.client_address[1])
            return content()

        return reply

    show.serve("/tv", keep_alive(lambda: show.live(6)))
    for at, content in enumerate(show.small.ts):
        show.serve(f"/ts{at}.ts", keep_alive(lambda content=content: content))
    assert show.read("/tv", 13, headers={"Referer": "https://site.example/match"}) == frames_of(range(5))
    headers = show.server.requests[-1][1]
    assert (len(ports), headers["Origin"], "Accept-Language" in headers) == (1, "https://site.example", True)
    assert not any(word in str(headers).lower() for word in ("tracer", "python", "httpx"))


@pytest.mark.parametrize("habit", ["a stuck sequence number", "new names", "a huge target duration", "a stale cache"])
def test_each_segment_is_read_once_from_a_playlist_with(habit, show):
    def renamed(at):
        show.server.replies[f"/{(name := os.urandom(4).hex())}.ts"] = show.small.ts[at]
        return f"{name}.ts"

    playlists = {
        "a stuck sequence number": lambda _: show.live(sequence=0),
        "new names": lambda _: show.live(name=renamed),
        "a huge target duration": lambda _: show.live(target=600),
        "a stale cache": lambda _: playlist(range(1, 4)) if len(show.times["/tv"]) == 4 else show.live(),
    }
    show.serve("/tv", playlists[habit])
    assert show.read("/tv", 15) == EVERYTHING
    assert len(show.fetched(".ts")) <= SEGMENTS + 3


def test_a_server_that_restarts_with_the_same_names_is_read_on(show):
    show.serve("/tv", lambda _: playlist(range(6, 9) if show.now < 3 else range(3), name="n{}".format))
    show.server.replies |= {f"/n{at}": show.small.ts[(at + 6) % 12 if at > 5 else at + 3] for at in range(9)}
    assert show.read("/tv", 8) == frames_of(range(6))


@pytest.mark.parametrize(
    ("written", "seconds"), [(lambda: "7", 7), (lambda: formatdate(time.time() + 20), 20), (lambda: "86400", 120)]
)
@pytest.mark.parametrize("path", ["/ts.m3u8", "/ts1.ts"])
def test_retry_after_is_honoured_and_nothing_is_lost(path, written, seconds, show):
    content = (show.small.folder / path[1:]).read_bytes()
    show.serve(path, lambda asked: content if show.now else asked.send(b"", 429, Retry_After=written()))
    assert show.read("/ts.m3u8", seconds + 1.5) == EVERYTHING
    assert show.times[path][:2] == pytest.approx([0, seconds], abs=1)


@pytest.mark.parametrize("fault", ["its playlist dies", "its playlist stalls", "its segments die", "its video ends"])
def test_another_variant_takes_over_when(fault, show):
    sound = show.small.package("sound.ts", "-vn")

    def high(asked):
        if fault == "its playlist dies" and show.now >= 12:
            return asked.send(b"", 404)
        return show.live(6, "high{}".format, until=5 if fault == "its playlist stalls" else SEGMENTS)

    show.server.replies |= {f"/high{at}": each if at < 5 else sound for at, each in enumerate(show.small.ts)}
    if fault == "its segments die":
        show.server.replies = dict(list(show.server.replies.items())[:5])
    show.server.replies["/tv"] = MASTER
    show.serve("/high", high)
    show.serve("/low", lambda _: playlist(range(min(int(show.now / 6) + 3, SEGMENTS)), 6))
    assert show.read("/tv", 70) == EVERYTHING
    assert "/ts3.ts" not in show.fetched(".ts")


def test_the_best_variant_is_tried_again_later(show):
    show.server.replies |= {"/tv": MASTER, "/high11": show.small.ts[11]}
    show.serve("/high", lambda asked: show.live(14, "high{}".format) if show.now > 50 else asked.send(b"", 503))
    show.serve("/low", lambda _: show.live(14))
    assert show.read("/tv", 135) == EVERYTHING
    assert show.fetched("high11") == ["/high11"]


@pytest.mark.parametrize("reuses_names", [False, True])
def test_a_playlist_that_says_starting_soon_and_has_ended_is_read_when_it_becomes_the_match(reuses_names, show):
    soon = playlist([0, 1], name=("s{}" if reuses_names else "soon{}").format) + END
    show.serve("/tv", lambda _: soon if show.now < 100 else playlist(range(3), name="s{}".format))
    show.server.replies |= {f"/soon{at}": show.small.ts[at] for at in range(2)}
    for at in range(3):
        show.serve(f"/s{at}", lambda _, at=at: show.small.ts[at if show.now < 100 else at + 5])
    assert show.read("/tv", 120) == frames_of([0, 1, 5, 6, 7])
    assert "read to its end" in show.said and 5 < sum(each < 100 for each in show.times["/tv"]) < 12


def test_an_ended_playlist_whose_segments_come_later_is_read_then(show):
    show.server.replies["/tv"] = playlist([0, 1]) + END
    for at in range(2):
        show.serve(f"/ts{at}.ts", lambda asked, at=at: show.small.ts[at] if show.now > 30 else asked.send(b"", 404))
    assert show.read("/tv", 60) == frames_of([0, 1])


@pytest.mark.parametrize("starts_again", [False, True])
def test_a_transport_stream_that_claims_a_length_is_fetched_again_when_it_drops(starts_again, show):
    def send(asked):
        is_first = len(show.times["/tv"]) == 1
        asked.begin(Content_Length=1 << 30)
        asked.wfile.write(b"".join(show.small.ts[:6] if is_first else show.small.ts[0 if starts_again else 6 :]))

    show.serve("/tv", send)
    assert show.read("/tv", 20) == EVERYTHING
    assert show.times["/tv"][1] <= 1


@pytest.mark.parametrize("name", ["tv.ts", "tv.mp4"])
def test_a_recording_is_read_once_and_so_is_what_replaces_it(name, show):
    first = show.small.package(f"first-{name}", "-t", 4)
    later = show.small.package(f"later-{name}", "-ss", 7.9)
    show.serve("/tv", lambda _: first if show.now < 400 else later)
    assert show.read("/tv", 450) == frames_of([0, 1, 2, 3, 8, 9, 10, 11])


@pytest.mark.parametrize("clock_error", [0, -3600])
def test_live_dash_follows_the_servers_clock_and_is_reloaded_at_its_update_period(clock_error, show):
    began = datetime.fromtimestamp(time.time() + clock_error - 12, UTC).isoformat()
    template = '<SegmentTemplate initialization="init.m4s" media="$Number$.m4s" duration="4"/>'
    manifest = (
        f'<MPD type="dynamic" availabilityStartTime="{began}" minimumUpdatePeriod="PT20S"><Period><AdaptationSet>'
    )
    manifest += f'<Representation mimeType="video/mp4">{template}</Representation></AdaptationSet></Period></MPD>'

    def dated(content):
        def reply(asked):
            asked.date_time_string = lambda: formatdate(time.time() + clock_error, usegmt=True)
            return content

        return reply

    for name, content in [("tv", manifest.encode()), ("init.m4s", show.small.init)]:
        show.serve(f"/{name}", dated(content))
    for at, content in enumerate(show.small.fragments, 1):
        show.serve(f"/{at}.m4s", dated(content))
    read = show.read("/tv", 41)
    assert read == EVERYTHING[: len(read)] and len(read) >= 55 and show.said == ""
    assert [later - earlier for earlier, later in pairwise(show.times["/tv"])] == pytest.approx([20, 20], abs=0.1)
