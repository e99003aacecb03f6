"""A source may be the web page that plays the stream."""

import base64
import json
import random
import re
import string
from urllib.parse import quote, urlsplit

import pytest

from tests.support.pirate_servers import PirateServer
from tests.support.small_streams import SEGMENTS, Viewing, frames_of
from tracer_service.watcher import page_links, pages

EVERYTHING = frames_of(range(SEGMENTS))


@pytest.fixture
def server(small):
    with PirateServer(small.folder) as started:
        yield started


def b64(text):
    return base64.b64encode(text.encode()).decode()


def packed(script):
    words, digits = list(dict.fromkeys(re.findall(r"\w+", script))), string.digits + string.ascii_letters
    names = [a + b for a in ["", *digits[1:]] for b in digits]
    body = re.sub(r"\w+", lambda word: names[words.index(word[0])], script).replace("\\", "\\\\").replace("'", "\\'")
    return f"eval(function(p,a,c,k,e,d){{return p}}('{body}',62,{len(words)},'{'|'.join(words)}'.split('|'),0,{{}}))"


# Each gives a script's expression for an address.
STRINGS = {
    "plain": lambda url: f"'{url}'",
    "JSON": lambda url: json.dumps(url).replace("/", "\\/").replace("&", "\\u0026"),
    "hexadecimal": lambda url: '"' + "".join(f"\\x{ord(each):02x}" for each in url) + '"',
    "Base64": lambda url: f'window.atob("{b64(url)}")',
    "pieces": lambda url: f"'{url[:9]}' + \"{url[9:-12]}\"+'{url[-12:]}'",
    "letters": lambda url: json.dumps(list(url)) + '.join("")',
}
PLAYERS = {
    "hls.js": "var hls = new Hls(); hls.loadSource({});",
    "Clappr": "new Clappr.Player({{source: {}, poster: '/poster.jpg'}});",
    "JW Player": "jwplayer('p').setup({{sources: [{{file: {}}}]}});",
}


def site(server, chance, url):
    """Serve a page that plays the address. Return the page's path, and the path of the frame with the player."""
    script = chance.choice(list(PLAYERS.values())).format(chance.choice(list(STRINGS.values()))(url))
    script = chance.choice([script, script, packed(script)])
    server.replies["/js/setup.js"] = script.encode()
    escaped = url.replace("&", "&amp;")
    body = chance.choice(
        [
            f"<script>{script}</script>",
            f"<script>{script}</script>",
            '<script src="/js/setup.js"></script>',
            f'<video><source src="{escaped}" type="application/x-mpegURL"></video>',
            f"<div data-setup='{json.dumps({'src': escaped})}'></div>",
            f'<script>var host = "{url[:-14]}";\nplay(host + "{url[-14:]}");</script>',
            f'<a href="/player.html?src={quote(url, safe="")}">Watch</a>',
            "<script>fetch('/api/channel').then(play)</script>",
        ]
    )
    server.replies["/api/channel"] = json.dumps({"stream": {"url": url}}).encode()
    noise = '<script src="/js/hls.min.js"></script><video src="/advert.mp4"></video><!-- /old.m3u8 -->' + "G" * 999
    paths = [f"/frames/{depth}" for depth in range(chance.randint(1, 3))]
    for path in paths:
        server.replies[path] = f"<!DOCTYPE html><html><body>{noise}{body}</body></html>".encode()
        body = chance.choice(
            [
                f'<iframe src="/gone"></iframe><IFRAME SRC={path.rpartition("/")[2]}></IFRAME>',
                f'<iframe src="about:blank" data-src="{server.url.removeprefix("http:")}{path}"></iframe>',
                f"""<script>document.write('<ifr' + 'ame src="{path}"></iframe>')</script>""",
                '<script>document.write(atob("{}"))</script>'.format(b64(f'<iframe src="{path}"></iframe>')),
                f'<meta http-equiv="refresh" content="0; url={path}">',
            ]
        )
    return paths[-1], paths[0]


@pytest.mark.slow
def test_the_stream_in_a_page_is_read_with_the_players_frame_as_the_referer(small, server):
    playlist = (small.folder / "ts.m3u8").read_bytes()
    server.replies["/tv.m3u8"] = lambda asked: asked.send(playlist if asked.path.endswith("?t=1&copy=2") else b"", 200)
    for seed in range(60):
        server.requests.clear()
        page, frame = site(server, random.Random(seed), f"{server.url}/tv.m3u8?t=1&copy=2")
        assert small.numbers(Viewing().watch(f"{server.url}{page}#top").pictures) == EVERYTHING, seed
        referers = {headers["Referer"] for path, headers in server.requests if path.endswith((".m3u8", ".ts"))}
        assert referers == {server.url + frame}, seed
        assert not {"/js/hls.min.js", "/old.m3u8"} & {path for path, _ in server.requests}


def test_the_page_is_fetched_again_when_the_streams_address_expires(small, server):
    tokens, reloads = [], []

    def page(asked):
        tokens.append(f"t{len(tokens)}")
        asked.send(f"<video src='/live.m3u8?{tokens[-1]}'></video>".encode())

    def playlist(asked):
        reloads.append(token := urlsplit(asked.path).query)
        if reloads.count(token) > 3:
            return asked.send(b"", 403)
        names = re.findall(r"(?m)^[^#\n]+", (small.folder / "ts.m3u8").read_text())[: len(reloads)]
        asked.send(("#EXTM3U\n#EXT-X-TARGETDURATION:1\n" + "".join(f"#EXTINF:1,\n{x}\n" for x in names)).encode())

    server.replies |= {"/watch": page, "/live.m3u8": playlist}
    seen = small.numbers(Viewing().watch(f"{server.url}/watch", seconds=25).pictures)
    assert seen == EVERYTHING
    assert len(tokens) >= 3


def test_a_page_without_a_stream_says_how_to_copy_the_request_and_is_not_flooded(server):
    server.replies["/watch"] = b"<html><p>Please wait</p><iframe src='/gone'></iframe></html>"
    said = Viewing().watch(f"{server.url}/watch", seconds=25).said
    assert re.search(r"'Please wait'.*a frame failed: .* 404.*Copy as cURL", said)
    assert [path for path, _ in server.requests].count("/gone") == 2


def test_a_page_whose_stream_has_played_is_not_blamed_when_the_stream_stops(small, server):
    live = (small.folder / "ts.m3u8").read_bytes().replace(b"#EXT-X-ENDLIST", b"")
    replies = iter([live])
    server.replies["/watch"] = b"<video src='/live.m3u8'></video>"
    server.replies["/live.m3u8"] = lambda asked: asked.send(reply := next(replies, b""), 200 if reply else 403)
    viewing = Viewing().watch(f"{server.url}/watch", seconds=25)
    assert viewing.pictures and "the stream in this web page cannot be read" in viewing.said
    assert "cURL" not in viewing.said


def test_a_page_cannot_lead_to_a_private_host_or_a_local_file(small, server):
    with PirateServer(small.folder, "127.0.0.2") as other:
        links = f"<iframe src='{other.url}/f'></iframe><script src='{other.url}/s.js'></script>"
        videos = f"<video src='{other.url}/ts.m3u8'></video><video src='{(small.folder / 'ts.m3u8').as_uri()}'></video>"
        server.replies["/watch"] = (links + videos).encode()
        viewing = Viewing().watch(f"{server.url}/watch")
    assert (viewing.pictures, other.requests) == ([], [])
    assert "neither public nor the host that you named" in viewing.said


def test_a_page_of_endless_frames_costs_a_limited_number_of_requests(server):
    frames = "".join(f"<iframe src='/watch?{{0}}{each}'></iframe>" for each in range(50))
    server.replies["/watch"] = lambda asked: asked.send(frames.format(len(server.requests)).encode())
    assert "names no stream" in Viewing().watch(f"{server.url}/watch").said
    assert len(server.requests) == pages.MOST_DOCUMENTS


def test_a_damaged_page_gives_only_http_addresses(server):
    for seed in range(300):
        chance = random.Random(seed)
        content = bytearray(server.replies[site(server, chance, "https://a.example/tv.m3u8?t=1&copy=2")[0]])
        for _ in range(5):
            at = chance.randrange(len(content))
            content[at : at + chance.randrange(3)] = chance.choice([b"[", b"\\ud800", b"\xff", b"//[", b"'", b"<"])
        found = page_links.find(bytes(content), "https://a.example/")
        assert all(url.lower().startswith("http") for each in vars(found).values() for url in each), seed
