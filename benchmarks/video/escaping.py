"""Playing the pirate: a seeded search among stock ffmpeg filters for the copy that looks best and still escapes."""

import re
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from random import Random

import cv2

from benchmarks.timing import Table
from benchmarks.video.clips import CLIPS
from benchmarks.video.moving import recorded, shown_symbols
from simulator.video import direct, ffmpeg
from simulator.video.copies import MOVING, Treatment
from simulator.video.recording import Recording
from tracer_service.media.picture.reader import Reader

# How many accounts the pirate has, and the filters that mix them.
_MIXES = {
    "one account": (1, "null"),
    "two accounts by frame": (2, "overlay=enable='mod(n,2)'"),
    "three accounts by frame": (3, "[0][1]overlay=enable='mod(n,3)'[x];[x][2]overlay=enable='eq(mod(n,3),2)'"),
    "two accounts by halves": (2, "[1]crop=iw/2:ih:0:0[x];[0][x]overlay"),
    "three accounts by bands": (3, "[1]crop=iw:ih*2/3:0:0[x];[2]crop=iw:ih/3:0:0[y];[0][x]overlay[z];[z][y]overlay"),
}
# These change where things are, which the score for looks cannot judge.
_MOVES = {
    "drifting": MOVING["A crop that drifts"].filters,
    "jumping": "crop=iw-48:ih-32:48*random(0):32*random(0),scale=640:360",
    "barrel": MOVING["Barrel distortion, with a zoom"].filters,
    "rocking": "rotate=0.08*sin(3*t)",
    "tilted": "rotate=0.2",
    "rippling": MOVING["A rippling picture"].filters,
    "mirrored": "hflip",
    "zoomed to 60%": "crop=iw*0.6:ih*0.6,scale=640:360",
    "8% fast": "setpts=PTS/1.08,fps=25",
    "wobbling clock": MOVING["A wobbling clock"].filters,
    "frames shuffled": "shuffleframes=1 0 3 2",
}
_DAMAGE = {
    "denoised": "hqdn3d=10:8:20:15",
    "blurred": "gblur=sigma=1.6",
    "sharpened": "unsharp=7:7:1.5",
    "grain": "noise=alls=14:allf=t",
    "blended": "tmix=4",
    "debanded": "deband=1thr=0.03:range=12",
    "flickering": "eq=brightness=0.04*sin(9*t):contrast=1+0.15*sin(5*t):eval=frame",
    "posterised": "lutyuv=y=bitand(val\\,248)+4",
}
_BITRATES = "100k", "200k", "400k", "800k"
# A copy escapes if fewer than this share of its segments get a symbol that one of its accounts has.
_ESCAPES = 0.5


@dataclass(frozen=True)
class Recipe:
    mix: str
    moves: tuple[str, ...]
    damage: tuple[str, ...]
    bitrate: str

    def __str__(self) -> str:
        return ", ".join([self.mix.capitalize(), *self.moves, *self.damage, f"{self.bitrate[:-1]} kbit/s"])


@dataclass(frozen=True)
class Result:
    recipe: Recipe
    ssim: float
    # Shares of the segments.
    right: float
    wrong: float

    @property
    def rank(self) -> tuple[bool, float]:
        """Copies that escape come first, by their looks. The rest follow by how near they came."""
        return self.right >= _ESCAPES, -self.ssim if self.right < _ESCAPES else self.right - self.ssim


def measure(seed: int = 0, rounds: int = 3, copies: int = 8, seconds: float = 15) -> Table:
    """The first round's recipes are random. Later rounds change one part of each of the best so far.

    The best are then tried on a longer programme, because a faint mark can take longer than `seconds` to find.
    """
    random, results = Random(seed), list[Result]()
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(2, get_context("spawn")) as pool:
        recording = recorded([each.path for each in CLIPS], seconds, (640, 360), Path(folder))
        for _ in range(rounds):
            recipes = [_changed(results[at % 3].recipe, random) if results else _drawn(random) for at in range(copies)]
            new = [each for each in dict.fromkeys(recipes) if all(each != old.recipe for old in results)]
            results = sorted([*results, *pool.map(partial(tried, recording), new)], key=lambda each: each.rank)
        longer = recorded([each.path for each in CLIPS], 4 * seconds, (640, 360), Path(folder, "longer"))
        again = list(pool.map(partial(tried, longer), [each.recipe for each in results[:8]]))
    print(f"{sum(each.right < _ESCAPES for each in results)} of {len(results)} copies escaped.")
    rows = [
        [str(x.recipe), f"{x.ssim:.3f}", *(f"{each.right:.0%} and {each.wrong:.0%}" for each in (x, later))]
        for x, later in zip(results, again, strict=False)
    ]
    return [["The pirate's recipe", "SSIM", "Right and wrong", "The same, on a longer programme"], *rows]


def tried(recording: Recording, recipe: Recipe) -> Result:
    cv2.setNumThreads(1)
    accounts = [shown_symbols(recording, seed) for seed in range(_MIXES[recipe.mix][0])]
    with tempfile.TemporaryDirectory() as name:
        served = [recording.as_served(each, Path(name, f"{at}.mp4")) for at, each in enumerate(accounts)]
        ssim = _copied(served, recipe, Path(name, "copy.mkv"))
        reader = Reader(direct.programme_of(recording), 1, is_live=False)
        read = {x.segment: x.symbol for x in direct.read(reader, Path(name, "copy.mkv")) if x.symbol is not None}
    right = sum(any(each.get(number) == symbol for each in accounts) for number, symbol in read.items())
    return Result(recipe, ssim, right / len(accounts[0]), (len(read) - right) / len(accounts[0]))


def _copied(served: list[Path], recipe: Recipe, out: Path) -> float:
    """Write the copy. Return its SSIM against the same mix and moves, without the damage and the re-encoding."""
    moved = ",".join([_MIXES[recipe.mix][1], *(_MOVES[each] for each in recipe.moves)])
    damage = ",".join(["null", *(_DAMAGE[each] for each in recipe.damage)])
    clean, scores = out.with_stem("clean"), out.with_suffix(".txt")
    ffmpeg.run(
        *(word for each in served for word in ("-i", each)),
        *("-filter_complex", f"{moved},split[clean][rest];[rest]{damage}[copy]"),
        *("-map", "[clean]", *ffmpeg.NEARLY_LOSSLESS, clean),
        *("-map", "[copy]", *Treatment("", recipe.bitrate).encoding, out),
    )
    ffmpeg.run("-i", out, "-i", clean, "-filter_complex", f"ssim={scores}", "-f", "null", "-")
    each_frame = re.findall(r"Y:(\S+)", scores.read_text())
    return sum(map(float, each_frame)) / len(each_frame)


def _drawn(random: Random) -> Recipe:
    moves, damage = (tuple(random.sample(list(kind), random.randrange(3))) for kind in (_MOVES, _DAMAGE))
    return Recipe(random.choice(list(_MIXES)), moves, damage, random.choice(_BITRATES))


def _changed(recipe: Recipe, random: Random) -> Recipe:
    part = random.choice(["mix", "moves", "damage", "bitrate"])
    return replace(recipe, **{part: getattr(_drawn(random), part)})
