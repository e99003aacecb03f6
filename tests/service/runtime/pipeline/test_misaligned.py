"""Mixes, signals and corrections through the running service."""

import json
from dataclasses import replace
from random import Random

import pytest

from tests.support.live import eventually, run_tracer
from tracer_service import ApiError, Detection


async def misread(live, user, start, count, offset, swapped=False):
    copies = await live.copies(user, start, count)
    return [replace(each, segment=each.segment + offset, symbol=each.symbol ^ swapped) for each in copies]


async def test_a_misaligned_feed_convicts_and_says_so_everywhere(live, tmp_path):
    await live.create()
    feed = await live.send(await misread(live, "mallory", 500, 300, -3, swapped=True))
    assert (feed["accused"], feed["signal"]) == (["mallory"], {"state": "locked", "offset": -3, "swapped": True})
    assert (await live.api.user(live.event, "mallory"))["scores"]["tv"] > feed["threshold"]
    [path] = [each for each in (await live.api.paths(live.event, "tv"))["paths"] if each["accused"]]
    assert path["points"][0][0] > 20 and path["points"][-1][1] >= round(feed["threshold"], 3)

    listed = live.cli("events", "feeds", live.event)
    assert "locked (offset -3, variants swapped)" in listed.stdout
    assert "feed tv is read out of step" in listed.stderr and "The service corrects that" in listed.stderr
    replayed = live.cli_json("replay", live.event)["feeds"]["tv"]
    assert (replayed["agrees_with_record"], replayed["signal"]) == (True, feed["signal"])

    async def in_metrics():
        return f'tracer_signal_offset{{event="{live.event}",feed="tv"}} -3.0' in (await live.http.get("/metrics")).text

    await eventually(in_metrics)
    (evidence := tmp_path / "evidence.json").write_text(json.dumps(await live.api.evidence(live.event, "mallory")))
    await live.api.close_event(live.event)
    verified = run_tracer("verify", evidence, "--key", (await live.api.key(live.event)).hex())
    assert "out of step (offset -3, variants swapped)" in verified.stdout, verified.stderr


async def test_other_schemes_say_that_nobody_can_be_caught_and_noise_has_no_signal(live):
    await live.create(scheme="wald")
    assert (await live.send(await misread(live, "mallory", 0, 300, 1)))["accused"] == []
    assert (await live.restream("carol", 0, 10, "young"))["signal"] == {
        "state": "searching",
        "offset": 0,
        "swapped": False,
    }
    random = Random(0)
    noise = await live.send([Detection(segment, random.getrandbits(1)) for segment in range(800)], "other")
    assert noise["signal"]["state"] == "absent"
    warnings = live.cli("events", "feeds", live.event).stderr
    assert "(offset +1). Nobody can be caught" in warnings and "feed other has no signal" in warnings


async def test_a_pardon_sets_aside_the_true_segments_behind_a_detector_that_counts_low(live):
    await live.create()
    stale = await misread(live, "mallory", 1000, 400, -900)
    assert (await live.send(stale))["accused"] == ["mallory"]
    await live.api.reinstate(live.event, "mallory")
    assert (await live.restream("mallory", 1000, 400, "mirror"))["accused"] == []
    assert (await live.send(stale, "second mirror"))["accused"] == []
    assert (await live.send(await misread(live, "mallory", 1400, 100, -900)))["accused"] == ["mallory"]


async def test_mixes_from_a_spreadsheet_are_logged_whole_and_a_bad_one_is_rejected_with_its_cause(live, tmp_path):
    await live.create(max_colluders=4)
    patterns = [await live.api.pattern(live.event, user, 0, 260) for user in ("alice", "bob", "carol", "mallory")]
    # The nearer symbol is always A, so only the mix can convict.
    lines = [f"{segment};{5 + 10 * sum(held)} %\n" for segment, held in enumerate(zip(*patterns, strict=True))]
    (file := tmp_path / "mixes.csv").write_text("Segment;Mix\n" + "".join(lines))
    assert live.cli("detect", live.event, "tv", file).returncode == 0
    assert len((await live.traced(260))["accused"]) >= 1
    backup = b"".join([chunk async for chunk in live.api.backup(live.event)])
    await live.api.delete_event(live.event, force=True)
    await live.api.restore(backup)
    assert (await live.api.replay_log(live.event, "tv"))["agrees_with_record"]

    async with live.hearing("rejected") as heard:
        await live.publish_raw("detections/tv", [{"segment": 300, "mix": 40}, {"segment": 301, "mix": 0.4}])
        assert "mix must be a number from 0 to 1, not 40" in (await heard(1))[0]["cause"]
    assert live.total(await live.traced(261)) == 261


@pytest.mark.parametrize(("asked", "stored"), [({}, 2), ({"revision": 1}, 1), ({"revision": 2}, 2)])
async def test_a_repeated_put_matches_unless_it_names_the_other_revision(live, asked, stored):
    created = await live.create(**asked)
    assert (created["revision"], created["settings"].get("revision", 1)) == (stored, stored)
    for again in ({}, {"revision": stored}):
        assert (await live.create(**again))["commitment"] == created["commitment"]
    with pytest.raises(ApiError, match=f"exists with revision = {stored}"):
        await live.create(revision=3 - stored)
