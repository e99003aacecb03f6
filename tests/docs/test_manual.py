"""The manual's examples run, and its links lead somewhere."""

import csv
import os
import re
import subprocess
import sys
from pathlib import Path
from subprocess import PIPE

import pytest

from simulator.rig.deployment import deployment
from simulator.rig.edge import require_nginx
from simulator.rig.process import free_port, program, wait_for
from simulator.rig.replica import environment
from tests.support import manual
from tests.support.browser import chromium
from tests.support.manual import ROOT, page

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *manual.PAGES]
EXAMPLE = re.compile(r"^```(sh|python)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.fixture(scope="module")
def variables(tmp_path_factory):
    with deployment(tmp_path_factory.mktemp("manual")) as running:
        found = environment(**running.settings | {"url": running.replicas[0].url, "mqtt": running.broker.url()})
        yield found | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{found['PATH']}"}


@pytest.mark.slow
@pytest.mark.parametrize(
    "path",
    [each for each in PAGES if EXAMPLE.search(each.read_text()) and each.name != "integration.md"],
    ids=lambda path: path.name,
)
def test_the_examples_run_in_order(path, variables, tmp_path):
    run_examples(path.read_text(), variables, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(("mode", "cause"), [("observe", "confirmed"), ("enforce", "evidence")])
def test_the_integration_ends_in_an_exported_disconnect_in_either_mode(mode, cause, variables, tmp_path):
    steps = page("integration.md").replace("--mode observe", f"--mode {mode}").replace(" final", f" final-{mode}")
    run_examples(steps, variables, tmp_path)
    [row] = csv.DictReader((tmp_path / "accusations.csv").read_text("utf-8-sig").splitlines())
    assert (row["user"], row["cause"]) == ("mallory", cause)


def run_examples(text, variables, folder):
    script = "".join(
        code if language == "sh" else f"python - <<'PYTHON'\n{code}PYTHON\n" for language, code in EXAMPLE.findall(text)
    )
    command = ["bash", "-euo", "pipefail", "-c", script]
    result = subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True, timeout=200)
    assert result.returncode == 0, result.stdout[-1000:] + result.stderr[-2000:]


@pytest.mark.slow
async def test_two_encodes_reach_a_browser_as_the_manual_says(variables, tmp_path):
    program("ffmpeg")
    require_nginx()
    [script] = re.findall(
        r"^```bash\n(.*?)^```", manual.section("origin.md", "A trial with your own variants"), re.MULTILINE | re.DOTALL
    )
    script = script.replace("8081", str(free_port())) + "echo ready; cat; kill $(jobs -p); wait"
    variables = variables | {"XDG_STATE_HOME": str(tmp_path)}
    with subprocess.Popen(["bash", "-euc", script], cwd=tmp_path, env=variables, stdin=PIPE, stdout=PIPE) as shell:
        assert b"ready\n" in iter(shell.stdout.readline, b"")
        playlist = tmp_path / "origin/trial/live.m3u8"
        wait_for(lambda: playlist.exists() and playlist.read_text().count("EXTINF") >= 4, "four segments")
        async with chromium() as browser:
            tab = await browser.new_page()
            await tab.goto((tmp_path / "watch.html").as_uri())
            await tab.wait_for_function(
                "document.querySelector('video').getVideoPlaybackQuality().totalVideoFrames > 100"
            )


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links_and_make_targets_exist(path):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", path.read_text()):
        linked = path.parent / target if target else path
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
    for target in re.findall(r"(?:`|^(?=make \S+(?: +#.*)?$))make ([a-z-]+)", path.read_text(), re.MULTILINE):
        assert f"\n{target}:" in (ROOT / "Makefile").read_text()
