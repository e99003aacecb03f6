"""The report for the rights holder."""

from lxml import html

from tests.support.live import eventually

MARKUP = "<img src=x>mallory"


def sections(page):
    """The text under each heading."""
    found = {}
    for element in html.fromstring(page).body:
        if element.tag == "h2":
            found[element.text] = ""
        elif found:
            found[next(reversed(found))] += " ".join(element.text_content().split()) + " "
    return found


async def test_just_after_a_cut_off_it_does_not_claim_that_the_restream_plays_on(live):
    await live.create(["mallory", "alice"], epsilon=1e-6)
    await live.restream("mallory")
    await eventually(lambda: live.api.accusations(live.event))
    page = (await live.http.get(live.path("/report"))).text
    assert "too soon to say" in page and "still on air" not in page


async def test_it_tells_of_each_feed_and_with_pseudonyms_names_no_account(live, tmp_path):
    await live.create([MARKUP, "alice", "bob", "carol"], epsilon=1e-6, mode="observe")
    await live.api.add_source(live.event, "https://bob:pw@pirate.example/<b>/live.m3u8", "tv")
    await live.api.add_source(live.event, "https://elsewhere.example/news", "news")
    await live.restream(MARKUP)

    async def report_picture(jpeg):
        said = {"event": live.event, "feed": "tv", "phase": "reading", "pirate": jpeg}
        await live.api.watcher_check_in(live.event, 1, [live.event], [said])
        return (await live.http.get(live.path("/sources/tv/picture"))).json().get("pirate") == jpeg

    for jpeg in ("/9j/CATCH", "/9j/LATER"):
        await eventually(lambda jpeg=jpeg: report_picture(jpeg))
    await live.api.confirm(live.event, MARKUP)
    await live.restream("alice", count=3, feed="short")
    await live.api.disconnect(live.event, "carol", "carol's chargeback")
    await live.api.reinstate(live.event, "carol", "carol has paid")
    await live.api.close_event(live.event)

    assert live.cli("report", live.event, "--output", tmp_path / "report.html").returncode == 0
    page = (tmp_path / "report.html").read_text()
    under = sections(page)
    assert "at most 1 in 1,000,000, whatever the pirates did" in under["How sure this is"]
    for words in (MARKUP, "https://pirate.example/<b>/live.m3u8", "confirmed by (admin token)", "not seen again"):
        assert words in under["Feeds with an account cut off"]
    assert "short" in under["Feeds with no account cut off"]
    assert "elsewhere.example" in under["Addresses that never showed the programme"]
    assert "carol's chargeback" in under["Cut-offs without watermark evidence"]
    assert "carol has paid" in under["Reinstatements"]
    assert under["Timeline"].count("Account cut off") == 2
    assert html.fromstring(page).xpath("//@src | //@href") == ["data:image/jpeg;base64,/9j/CATCH"]

    without = await live.api.report(live.event, pictures=0)
    assert ("/9j/" in without, "left out to keep this report small: 1." in without) == (False, True)

    async with live.replica.client("read") as reader:
        anonymous = await reader.report(live.event, pseudonyms=True)
    assert not any(each in anonymous for each in ("mallory", "carol", "live.m3u8"))
    assert sections(anonymous).keys() == under.keys()
