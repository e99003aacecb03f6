"""Whatever a packager does, the origin stays on air, obeys RFC 8216, and gives each moment one number."""

from random import Random

import pytest

from tests.support.scripted import Origin, Packager, segment

TRACKS = ("live", "high")
FAULTS = ("cut playlist", "old playlist", "slow copy", "lost file", "lost variant", "long", "restart", "origin restart")


class Match:
    def __init__(self, folder, seed):
        self.random, self.packager = Random(seed), Packager(folder)
        self.origin = Origin(self.packager, folder / "out", keep_seconds=0)
        self.window = self.random.choice([5, 8, 20])
        self.life = self.count = 0
        self.long, self.numbers, self.unmarked = set(), {}, set()

    def list(self, variants="ab", back=0, cut=None):
        def edit(text):
            for at in self.long:
                text = text.replace(f"1.0,\n{track}{at}.", f"1.7,\n{track}{at}.")
            return text[:cut]

        for track in TRACKS:
            self.packager.list(max(self.count - back, 1), variants, self.window, track, edit=edit)

    def look(self, seconds):
        self.origin.look(seconds)
        for track in TRACKS:
            for number, moment, *unmarked in self.origin.listed(f"{track}.m3u8"):
                if moment != "gap":
                    assert self.numbers.setdefault(moment, number) == number, "a moment has two numbers"
                    self.unmarked |= {number} if unmarked else set()

    def second(self, fault):
        random, packager = self.random, self.packager
        variants, track = random.choice(["a", "b", "ab"]), random.choice(TRACKS)
        if fault == "restart":
            self.life, self.count, self.long = self.life + 1, 0, set()
        at, moment = self.count, 1000 * self.life + self.count
        self.count += 1
        self.long |= {at} if fault == "long" and at > 3 else set()
        for each in TRACKS:
            packager.add(at, "ab", moment, each)
        if fault == "origin restart":
            self.origin.start(keep_seconds=0)
        elif fault == "lost file":
            for variant in variants:
                (packager.folder / variant / f"{track}{at}.ts").unlink()
        elif fault == "slow copy":
            length = random.choice([random.randrange(1880), 188 * random.randrange(10)])
            packager.write(f"{track}{at}.ts", lambda variant: segment(moment, variant)[:length], variants)
            self.list()
            self.look(0.05)
            self.look(0.3)
            packager.add(at, "ab", moment, track)
        elif fault in ("cut playlist", "old playlist"):
            self.list(variants, *((0, random.randrange(200)) if fault == "cut playlist" else (random.randrange(30),)))
            self.look(0.05)
            self.look(0.2)
        self.list(random.choice("ab") if fault == "lost variant" else "ab")
        self.look(0.5)
        self.look(0.5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20, 30))
def test_a_misbehaving_packager(tmp_path, seed):
    match = Match(tmp_path, seed)
    faults = [match.random.choice(FAULTS) if match.random.random() < 0.4 else None for _ in range(40)]
    for fault in [None, *faults, *[None] * 8]:
        match.second(fault)
    heads, moments = match.origin.heads, sorted(match.numbers)
    assert [match.numbers[moment] for moment in moments] == sorted(set(match.numbers.values()))
    assert [head.segment for head in heads] == sorted(head.segment for head in heads)
    for track in TRACKS:
        assert match.origin.listed(f"{track}.m3u8")[-1] == (heads[-1].segment, 1000 * match.life + match.count - 1)
    assert len(match.unmarked) <= faults.count("lost file") + faults.count("lost variant")
    for number in match.unmarked:
        assert any(head.unmarked and number <= head.segment < number + 8 for head in heads)
    assert sum(line.startswith("Following") for line in match.origin.said) <= 1 + match.life
