"""What ffmpeg plays, the origin publishes, however odd its values are. And what the origin publishes is valid."""

import re
import shutil
import subprocess
from random import Random

import m3u8
import pytest

from simulator.rig.process import program
from tests.support.packagers import BARS, DASH, FRAMES, HLS, SECONDS, package, read_bars
from tests.support.scripted import Origin, Packager, Validator, marked, playlist
from tracer_service.media.manifests import dash, hls

SEGMENTS = 6
PROGRAMME = [(moment, 0) for moment in range(SEGMENTS) for _ in range(FRAMES)]
# `{}` is the right value.
ODD_NUMBERS = ["{}.0", " {}", "{} ", "+{}", "0{}", "{}s", "{},", '"{}"', "{}e0", "", "x", "-1", "nan", "inf", "9" * 30]
ODD_DATES = ["2026-05-01T19:00:00R", "2026-05-01 19:00:00,5+0100", "2026-13-45T99:00:00Z", "9999-12-31T23:59:59Z", ""]
ODD_TAGS = [
    *(f"#EXT-X-PROGRAM-DATE-TIME:{each}" for each in ODD_DATES),
    *(f'#EXT-X-DATERANGE:ID=ad,START-DATE="{each}",DURATION=NONE,X-A=b c' for each in ODD_DATES),
    *(f"#EXT-X-{tag}:{{number}}" for tag in ("VERSION", "TARGETDURATION", "BITRATE", "DISCONTINUITY-SEQUENCE")),
    *(f"#EXT-X-{tag}={{number}}" for tag in ("START:TIME-OFFSET", "PART-INF:PART-TARGET", "SERVER-CONTROL:HOLD-BACK")),
    *(f"#EXT-X-{tag}" for tag in ("START", "PART", "PART-INF", "KEY:", "DATERANGE", "DEFINE:x", "SKIP:x", "MEDIA:x")),
    *("#EXT-X-PLAYLIST-TYPE:live", "#EXT-X-PLAYLIST-TYPE:event", "#EXT-X-ALLOW-CACHE:1", "#EXT-X-KEY:METHOD=none"),
    *("#EXT-X-RENDITION-REPORT:LAST-MSN=x", "#EXT-X-PRELOAD-HINT:BYTERANGE-START=x", "#EXT-X-INDEPENDENT-SEGMENTS:1"),
    *("#EXT-X-VENDOR:\x01caf\udce9", "# caf\udce9", "", " ", "#EXTM3U"),
]
ODD_ATTRIBUTES = [
    *(f"{name}={{number}}" for name in ("AVERAGE-BANDWIDTH", "FRAME-RATE", "PROGRAM-ID")),
    *("RESOLUTION=160X90", 'RESOLUTION="160x90"', "RESOLUTION=hd", "CODECS=avc1.42c00b", 'AUDIO="nowhere"'),
    *("CLOSED-CAPTIONS=none", "name=a b", "flag", "", "HDCP-LEVEL="),
]
# RFC 8216, section 4.2, and the forms of the values in section 4.3.
ATTRIBUTE = r'[A-Z0-9-]+=(?:"[^"]*"|[^",\s]+)'
DATE = r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)?"
VALUES = {
    r"(VERSION|TARGETDURATION|SEQUENCE):": r"\d{1,20}$",
    r"(BANDWIDTH|PROGRAM-ID)=": r"\d{1,20}(,|$)",
    r"(EXTINF:|DURATION=|FRAME-RATE=|TARGET=|HOLD-BACK=|TIME-OFFSET=-?+)": r"\d+(\.\d+)?(,|$)",
    r"RESOLUTION=": r"\d+x\d+(,|$)",
    r"[:,](CODECS|ID|URI|AUDIO)=": '"',
    r"CLOSED-CAPTIONS=": '"|NONE',
    r"IV=": "0x[0-9a-fA-F]{32}(,|$)",
    r"DATE-TIME:": f"{DATE}$",
    r"-DATE=": f'"{DATE}"',
    r"PLAYLIST-TYPE:": "(EVENT|VOD)$",
    r"ALLOW-CACHE:": "(YES|NO)$",
    r"X-(STREAM-INF|START|KEY|MAP|DATERANGE|MEDIA|PART-INF)(:|$)": f"{ATTRIBUTE}(,{ATTRIBUTE})*$",
}
OUTPUTS = {
    "ts": f"{HLS} -hls_list_size 0 live.m3u8",
    "aes": f"{HLS} -hls_list_size 0 -hls_enc 1 -hls_enc_key sixteen-byte-key live.m3u8",
    "ranges": f"{HLS} -hls_list_size 0 -hls_segment_type fmp4 -hls_flags single_file live.m3u8",
    "dash": f"{DASH} live.mpd",
}


@pytest.fixture(scope="module")
def packaged(tmp_path_factory):
    folder = tmp_path_factory.mktemp("packaged")
    for name, output in OUTPUTS.items():
        package(folder / name, f"-map [low] ENCODE {output}", SEGMENTS)
    return folder


def played(manifest):
    command = [program("ffmpeg"), "-v", "quiet", "-nostdin", "-allowed_extensions", "ALL", "-i", manifest]
    command += ["-vf", f"scale={BARS}:1:flags=area", "-vsync", "0", "-pix_fmt", "gray", "-f", "rawvideo", "-"]
    frames = subprocess.run(command, capture_output=True, timeout=60).stdout
    return [read_bars(frames[at : at + BARS]) for at in range(0, len(frames), BARS)]


def published(source, folder, manifests):
    """Returns a folder with what a viewer who always gets variant A would see."""
    shutil.copytree(source, folder)
    for name, text in manifests.items():
        Packager(folder).write(name, text.encode(errors="surrogateescape"))
    if played(folder / "a" / name) != PROGRAMME:
        return None
    origin = Origin(Packager(folder), folder / "out", seconds=SECONDS, once=True)
    origin.follower.look()
    assert (origin.warnings, origin.follower.outcomes["marked"]) == ([], SEGMENTS), manifests
    return shutil.copytree(origin.out / "a", origin.out, dirs_exist_ok=True)


def odd_playlist(random, text):
    def number(right):
        return random.choice(ODD_NUMBERS).format(right)

    def sometimes(change):
        return lambda found: change(found) if random.random() < 0.25 else found[0]

    lines = text.splitlines()
    for _ in range(3):
        lines.insert(random.randrange(1, len(lines)), random.choice(ODD_TAGS).format(number=number(1)))
    text = "\n".join([*lines, ""])
    text = re.sub(r"(?<=DURATION:|SEQUENCE:)\d+", sometimes(lambda at: number(at[0])), text)
    titles = [",", "", ' tvg-id="a,b",', ",caf\udce9\u2028x", ",\n#EXTINF:0.5,"]
    text = re.sub(
        r"(?<=EXTINF:).*", sometimes(lambda _: number(0.5).replace("00.5", ".5") + random.choice(titles)), text
    )
    text = re.sub(r"(?<=BYTERANGE:).*", sometimes(lambda at: f" {at[0]},"), text)
    text = re.sub(r'(?<=URI=)"(.*?)"', sometimes(lambda at: f"{at[1]}, flag"), text)
    text = re.sub(r"(?<=IV=)\w+", sometimes(lambda at: f'"{at[0].upper()}"'), text)
    return text.replace("\n", random.choice(["\n", "\n", "\r\n", " \n", "\r"])) + "\n"


def odd_master(random):
    number = random.choice(ODD_NUMBERS).format(50_000)
    attributes = [f"BANDWIDTH={number}", *(each.format(number=number) for each in random.sample(ODD_ATTRIBUTES, 3))]
    listed = random.choice([",", ", "]).join(random.sample(attributes, len(attributes)))
    return f"#EXTM3U\n#EXT-X-VERSION:{number}\n#EXT-X-STREAM-INF:{listed}\n\nlive.m3u8\n"


def assert_valid(text):
    assert not re.search(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", text)
    for name, form in VALUES.items():
        for line in text.splitlines():
            assert all(re.match(form, line[found.end() :]) for found in re.finditer(name, line)), line
    assert all(text.count(f"#EXT-X-{tag}:") <= 1 for tag in ("VERSION", "TARGETDURATION", "START", "PLAYLIST-TYPE"))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ts", "aes", "ranges"])
def test_odd_playlists_that_ffmpeg_plays_are_published(packaged, tmp_path, kind):
    judged = 0
    for seed in range(20):
        random = Random(f"{kind} {seed}")
        text = odd_playlist(random, (packaged / kind / "a/live.m3u8").read_text())
        odd = {"live.m3u8": text, "master.m3u8": odd_master(random)}
        if kind == "ranges":
            # A and B have different byte ranges, so they need their own playlists, with the same oddities.
            other = odd_playlist(Random(f"{kind} {seed}"), (packaged / kind / "b/live.m3u8").read_text())
            source = shutil.copytree(packaged / kind, tmp_path / f"source{seed}")
            for variant, each in (("a", odd.pop("live.m3u8")), ("b", other)):
                Packager(source).write("live.m3u8", each.encode(errors="surrogateescape"), variant)
        if out := published(source if kind == "ranges" else packaged / kind, tmp_path / str(seed), odd):
            judged += 1
            media, master = (out / "live.m3u8").read_text(), (out / "master.m3u8").read_text()
            assert_valid(media)
            assert_valid(master)
            assert len(Validator().check(media)) == SEGMENTS
            assert m3u8.loads(master).playlists[0].stream_info.bandwidth > 0 and "AUDIO=" not in master
            assert played(out / "master.m3u8") == PROGRAMME, odd
    assert judged >= 10


MPD_NUMBERS = "timescale|startNumber|bandwidth|width|height|startWithSAP|t|d|r"
MPD_DURATIONS = "start|minBufferTime|maxSegmentDuration"


@pytest.mark.slow
def test_odd_dash_manifests_that_ffmpeg_plays_are_published(packaged, tmp_path):
    judged = 0
    for seed in range(30):
        random, text = Random(seed), (packaged / "dash/a/live.mpd").read_text()
        for names, forms in (
            (MPD_NUMBERS, ["{}.0", " {} ", "+{}", "{}x"]),
            ("bandwidth|width|height|frameRate", ["", "x", "1.5e5", "29.97"]),
            (MPD_DURATIONS, [" {}", "0", "", "P0Y0M0DT0H0M0,0S", "pt0s", "PT-0S"]),
        ):
            name, value = random.choice(re.findall(rf'\s({names})="([^"]*)"', text))
            text = re.sub(rf'(\s{name})="{re.escape(value)}"', rf'\1="{random.choice(forms).format(value)}"', text)
        if seed % 3 == 0:
            text = text.replace(
                'xmlns="urn:mpeg:dash:schema:mpd:2011"', 'xmlns="urn:mpeg:DASH:schema:MPD:2011"' * (seed % 2)
            )
        if out := published(packaged / "dash", tmp_path / str(seed), {"live.mpd": text}):
            judged += 1
            ours = (out / "live.mpd").read_text()
            assert 'xmlns="urn:mpeg:dash:schema:mpd:2011"' in ours and ' bandwidth="' in ours
            for names, form in ((MPD_NUMBERS, r"\d+"), (MPD_DURATIONS, r"PT[\d.]+S"), ("frameRate", r"\d+(/\d+)?")):
                assert all(re.fullmatch(form, each) for each in re.findall(rf'\s(?:{names})="([^"]*)"', ours)), ours
            assert played(out / "live.mpd") == PROGRAMME, text
    assert judged >= 15


def test_a_live_playlist_with_a_fractional_target_duration_is_followed(origin, play):
    play(*range(1, 7), edit=lambda text: text.replace("TARGETDURATION:1", "TARGETDURATION:1.0"))
    assert (origin.listed(), origin.warnings) == (marked(range(2, 6)), [])


def test_an_iptv_servers_playlist_is_read():
    segments = ['#EXTINF:2.0 tvg-id="sport-1",\nx0.ts', "#EXTINF:2.0,\nx1.ts"]
    text = playlist(0, segments, "#EXT-X-PROGRAM-DATE-TIME:2026-05-01T19:00:00R", ended=True)
    listing = hls.read(text.replace("TARGETDURATION:1", "TARGETDURATION:2.0"))
    assert (listing.header.target, listing.ended) == (2, True)
    assert [(each.address.uri, each.seconds, each.clock) for each in listing.pieces] == [
        ("x0.ts", 2, "2026-05-01T19:00:00.000"),
        ("x1.ts", 2, "2026-05-01T19:00:02.000"),
    ]


def test_variables_are_replaced(origin, play):
    define = '#EXT-X-DEFINE:NAME="n",VALUE="live"'
    play(3, header=define, edit=lambda text: text.replace("\nlive", "\n{$n}"))
    assert (origin.listed(), origin.warnings) == (marked(range(3)), [])


@pytest.mark.parametrize("seed", range(40))
def test_the_end_of_an_odd_playlist_has_the_same_numbers_as_the_whole(seed):
    random = Random(seed)
    text = odd_playlist(random, playlist(7, [f"#EXTINF:0.5,\n{at}.ts" + "\nstray" * (at % 7 == 0) for at in range(30)]))
    whole, end = hls.read(text), hls.read(text, 5)
    assert [each.address.uri for each in whole.pieces] == [f"{at}.ts" for at in range(30)]
    assert [(each.ordinal, each.timeline) for each in end.pieces] == [
        (e.ordinal, e.timeline) for e in whole.pieces[-5:]
    ]
    assert end.header == whole.header


@pytest.mark.parametrize("start", ['availabilityStartTime="2026-01-01 00:00:00 UTC"', 'availabilityStartTime="?"', ""])
def test_a_live_dash_manifest_with_an_odd_start_time_is_followed(packager, origin, start):
    for count in range(1, 4):
        packager.add(count - 1)
        packager.write(
            "live.mpd",
            f'<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" type="dynamic" {start}><Period><AdaptationSet>'
            '<Representation id="v"><SegmentTemplate media="live$Time$.ts"><SegmentTimeline>'
            f'<S d="1" r="{count - 1}"/></SegmentTimeline></SegmentTemplate>'
            "</Representation></AdaptationSet></Period></MPD>",
        )
        origin.look()
    root = dash.parse((origin.out / "live.mpd").read_bytes())
    assert re.fullmatch(DATE, root.get("availabilityStartTime"))
    assert (len(dash.read(root)[0].pieces), origin.warnings) == (3, [])


def test_the_master_playlist_keeps_its_attributes_and_has_the_rates_of_the_larger_variant(packager, origin, play):
    master = (
        "#EXTM3U\n#EXT-X-VERSION:7\n#EXT-X-INDEPENDENT-SEGMENTS\n"
        '#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="en",NAME="English",LANGUAGE="en",DEFAULT=YES,URI="sound.m3u8"\n'
        '#EXT-X-STREAM-INF:BANDWIDTH={},AVERAGE-BANDWIDTH={},CODECS="avc1.64001f,mp4a.40.2",FRAME-RATE=29.970,AUDIO="en"\n'
        "live.m3u8\n"
    )
    packager.write("master.m3u8", master.format(900, 710), "a")
    packager.write("master.m3u8", master.format(950, 700), "b")
    packager.reach(3, track="sound", picture=False)
    play(3)
    assert origin.text("master.m3u8") == master.format(950, 710)
