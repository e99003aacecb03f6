import subprocess
import sys
from pathlib import Path

import pytest

from simulator.rig.deployment import deployment
from tests.support.live import Live

# Generated settings are often well-formed and still do not go together, which is rightly refused.
CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance,ignored_auth"


@pytest.mark.slow
async def test_schemathesis_finds_no_fault(tmp_path):
    with deployment(tmp_path, memory_limit="20MB", column_budget=0) as running:
        replica = running.replicas[0]
        async with Live.open(replica, running.broker.url()) as live:
            await live.create()
            await live.restream("mallory")
        # Once with names that exist, to get past the 404s, and once with generated ones.
        fixed = '[parameters]\n"path.event" = "match"\n"path.user" = "alice"\n"path.feed" = "tv"\n'
        for config, filters in ((fixed, ["--exclude-method", "DELETE"]), ("", [])):
            (tmp_path / "schemathesis.toml").write_text(config)
            command = [Path(sys.executable).with_name("schemathesis"), "run", f"{replica.url}/openapi.json", *filters]
            command += ["--header", f"Authorization: Bearer {replica.settings['api_token']}", "--checks", CHECKS]
            command += ["--seed", "1", "--max-examples", "12", "--phases", "examples,coverage,fuzzing", "--no-color"]
            result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
            assert result.returncode == 0, result.stdout[-6000:] + result.stderr[-2000:]
        assert '"level": "error"' not in replica.log.read_text()
