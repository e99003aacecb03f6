"""The whole chain, live, with a stock ffmpeg as the pirate and another as an honest viewer."""

import json
import subprocess
import sys

import pytest
from matplotlib.image import imread

from simulator.rig.edge import require_nginx
from simulator.rig.process import program
from simulator.video import chains, demo, illustration

pytestmark = pytest.mark.slow


@pytest.mark.timeout(420)
async def test_a_pirate_is_caught_from_a_url_on_real_footage_while_an_honest_player_plays_on(tmp_path):
    outcome = await demo.run(
        demo.Scenario(users=10_000, pirates=1),
        lambda stage: chains.ProductChain(stage, None, (640, 360)),
        lambda stage: illustration.draw(stage, tmp_path / "match.png"),
    )
    report = outcome.report
    assert [each["user"] for each in report.caught] == list(outcome.refused_by_edge) == report.pirates
    assert report.innocents == []
    assert outcome.honest["segments"] > 0.9 * report.segments
    assert (outcome.honest["errors"], outcome.honest["gaps"], outcome.honest["wrong_variants"]) == ("", 0, 0)
    assert imread(tmp_path / "match.png").std() > 0.1


@pytest.mark.timeout(420)
def test_three_colluders_are_traced_by_the_reference_mark_after_a_plain_install():
    for name in ("ffmpeg", "redis-server", "mosquitto"):
        program(name)
    require_nginx()
    plain = "import sys; sys.modules['av'] = sys.modules['cv2'] = None; from simulator.cli.main import main; main()"
    result = subprocess.run([sys.executable, "-c", plain, "demo-video", "--json"], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    printed = json.loads(result.stdout)
    caught, honest = sorted(each["user"] for each in printed["caught"]), printed["honest_viewer"]
    assert caught == sorted(printed["refused_by_edge"]) == sorted(printed["pirates"])
    assert (len(caught), printed["innocents"]) == (3, [])
    assert honest["segments"] > 0.9 * printed["segments"]
    assert (honest["errors"], honest["gaps"], honest["wrong_variants"]) == ("", 0, 0)
