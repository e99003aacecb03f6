"""An event with more than two variants, through the bus, the API and the commands."""

import json

from tests.support.conditions import conditions
from tests.support.live import eventually
from tracer_service import Detection, verify


async def test_letters_and_shares_catch_a_pirate_and_survive_a_backup(live):
    assert (await live.create(variants=4))["variants"] == 4
    reply = (await live.http.get(live.path("/users/mallory/pattern?count=80"))).json()
    assert (reply["bits"], set(reply["symbols"])) == (None, set("0123"))
    assert [len(each) for each in (await live.http.get(live.path("/biases?count=2"))).json()["biases"]] == [4, 4]
    forms = [
        lambda symbol: {"symbol": symbol},
        lambda symbol: {"symbol": "ABCD"[symbol], "confidence": 0.9},
        lambda symbol: {"shares": [0.7 if each == symbol else 0.1 for each in range(4)]},
        lambda _: {"symbol": None},
    ]
    sent = [{"segment": at, **forms[at % 4](int(symbol))} for at, symbol in enumerate(reply["symbols"])]
    await live.publish_raw("detections/tv", sent)
    view = await live.traced(80)
    assert (view["accused"], view["erased"]) == (["mallory"], 20)
    evidence = await live.api.evidence(live.event, "mallory")
    backup = b"".join([chunk async for chunk in live.api.backup(live.event)])
    await live.api.delete_event(live.event, force=True)
    await live.api.restore(backup)
    assert await live.api.evidence(live.event, "mallory") == evidence
    assert (await live.api.replay_log(live.event, "tv"))["agrees_with_record"]
    await live.api.close_event(live.event)
    assert verify(evidence, await live.api.key(live.event)).user == "mallory"


async def test_a_detection_for_another_number_of_variants_is_refused_and_the_rest_count(live):
    await live.create(variants=3)
    async with live.hearing("rejected") as heard:
        sent = [{"symbol": "D"}, {"mix": 0.3}, {"shares": [1, 0, 0, 0]}, {"symbol": "c"}]
        await live.publish_raw("detections/tv", [{"segment": at, **each} for at, each in enumerate(sent)])
        [refusal] = await heard(1)
    first, *others = (each["cause"] for each in refusal["entries"])
    assert '"C" or null' in first and ["give 3 shares" in each for each in others] == [True, True]
    assert (await live.traced(1))["scored"] == 1


async def test_a_file_of_detections_may_have_letters_and_shares(live, tmp_path):
    await live.create(variants=3)
    (file := tmp_path / "read.csv").write_text('segment;variant;shares\n0;C;\n1;;0,1 0,9 0\n2;;"[0, 0.2, 0.8]"\n')
    assert (result := live.cli("detect", live.event, "tv", file)).returncode == 0, result.stderr
    view = await live.send([Detection(0, 2), Detection(1, 1), Detection(2, 2)])
    assert (view["scored"], view["duplicates"], view["conflicts"]) == (3, 3, 0)


async def test_a_lost_variant_raises_an_alert_until_it_is_back(live):
    await live.create(variants=4)
    await live.detector.report_head(7, cause="live.m3u8 lacks C: variant C is missing")
    assert "lacks C" in (await conditions(live, "TracerVariantLost"))["TracerVariantLost"]["advice"]
    await live.move_head(8)
    await conditions(live)


async def test_the_simulator_plays_pirates_against_it(live):
    await live.create([], users=1000, variants=8)
    result = live.simulate("play", "--event", live.event, "--pirates", 3, "--attack", "majority", "--json")
    assert (json.loads(result.stdout)["all_caught"], result.returncode) == (True, 0)
    assert len(await eventually(lambda: live.api.accusations(live.event))) == 3
