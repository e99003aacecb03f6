"""The files in deploy/. There is no container engine here, so images and manifests are checked, not run."""

import asyncio
import json
import re
import shutil
import stat
import subprocess
import sys
from pathlib import Path

import httpx
import pytest
import yaml

from simulator.rig.process import DEPLOY, HOST, Process, adapted, free_port, program, wait_for
from tracer_service import Detection
from tracer_service.runtime.replica.config import Config, variable

RULES = yaml.safe_load((DEPLOY / "prometheus/alerts.yml").read_text())["groups"][0]["rules"]
PANELS = json.loads((DEPLOY / "grafana/dashboard.json").read_text())["panels"]


async def test_every_dashboard_query_finds_data_in_a_real_prometheus(live, tmp_path):
    port = free_port()
    changes = {"tracer:8080": f"{HOST}:{live.replica.port}", "5s": "1s", "alerts.yml": DEPLOY / "prometheus/alerts.yml"}
    changes["/run/secrets/"] = f"{tmp_path}/"
    (tmp_path / "read_token").write_text(live.replica.settings["read_token"])
    (tmp_path / "prometheus.yml").write_text(adapted("prometheus/prometheus.yml", changes))
    await live.create()
    await live.restream("mallory")
    metrics = (await live.http.get("/metrics")).text
    subprocess.run([program("promtool"), "check", "metrics"], input=metrics, text=True, check=True)
    assert all(f"# TYPE {name} " in metrics for rule in RULES for name in re.findall(r"tracer_\w+", rule["expr"]))

    variables = {"$event": live.event, "$__rate_interval": "1m", "$__range": "1m"}
    queries = [
        re.sub(r"\$\w+", lambda name: variables[name[0]], target["expr"])
        for panel in PANELS
        for target in panel["targets"]
    ]
    command = [
        program("prometheus"),
        "--config.file=prometheus.yml",
        f"--web.listen-address={HOST}:{port}",
        "--storage.tsdb.path=data",
    ]
    with Process(command, tmp_path, port), httpx.Client(base_url=f"http://{HOST}:{port}") as prometheus:

        def has_data(query):
            found = prometheus.get("/api/v1/query", params={"query": query}).raise_for_status().json()["data"]["result"]
            return found and all(each["value"][1] != "NaN" for each in found)

        wait_for(lambda: prometheus.get("/-/ready").is_success, "Prometheus")
        for segment in range(300, 400):
            await live.send([Detection(segment, 0)])
            if not (queries := [query for query in queries if not has_data(query)]):
                break
            await asyncio.sleep(0.5)
        assert queries == []
        assert len(prometheus.get("/api/v1/rules").json()["data"]["groups"][0]["rules"]) == len(RULES)


def test_compose_kubernetes_and_systemd_name_real_settings_and_the_secrets_that_are_made(tmp_path, monkeypatch):
    subprocess.run([DEPLOY / "make-secrets", tmp_path], check=True, capture_output=True)
    compose = yaml.safe_load((DEPLOY / "compose.yaml").read_text())
    unit = (DEPLOY / "systemd/tracer.service").read_text()
    environments = [
        compose["services"]["tracer"]["environment"],
        next(yaml.safe_load_all((DEPLOY / "kubernetes/tracer.yaml").read_text()))["data"],
        dict(re.findall(r"^Environment=(TRACER_\w+)=(.*)$", unit, re.MULTILINE)),
    ]
    for environment in environments:
        assert {name.removesuffix("_FILE") for name in environment} <= set(map(variable, Config.model_fields))
        with monkeypatch.context() as patched:
            for name, value in environment.items():
                patched.setenv(name, re.sub("^(/run/secrets/|%d/tracer_)", f"{tmp_path}/", value))
            config = Config.load()
        config.require("redis", "mqtt", "master_key", "api_token", "edge_token")
        assert f"tracer:{config.broker_address().password}\n" in (tmp_path / "mqtt_users").read_text()
        assert config.redis_address().password in (tmp_path / "redis_auth.conf").read_text()
        assert config.token_issuer().mac_key.hex() in (tmp_path / "edge_secrets.js").read_text()
    assert all((tmp_path / Path(secret["file"]).name).is_file() for secret in compose["secrets"].values())
    for service in compose["services"].values():
        assert set(re.findall(r"/run/secrets/([\w.]+)", str(service))) <= set(service.get("secrets", ()))
        assert all(
            (DEPLOY / mount.split(":")[0]).exists() for mount in service.get("volumes", ()) if mount.startswith("./")
        )


@pytest.mark.parametrize(
    ("name", "validator", "key"),
    [
        ("compose.yaml", ["check-jsonschema", "--builtin-schema", "vendor.compose-spec"], "depends_on"),
        ("kubernetes/tracer.yaml", ["kubernetes-validate", "--strict"], "readinessProbe"),
    ],
)
def test_a_file_follows_its_schema_and_a_misspelt_key_does_not(name, validator, key, tmp_path):
    command = [Path(sys.executable).with_name(validator[0]), *validator[1:]]
    result = subprocess.run([*command, DEPLOY / name], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    (tmp_path / "misspelt.yaml").write_text((DEPLOY / name).read_text().replace(f"{key}:", f"{key}x:"))
    result = subprocess.run([*command, tmp_path / "misspelt.yaml"], capture_output=True, text=True)
    assert (result.returncode, f"{key}x" in result.stdout + result.stderr) == (1, True)


def test_systemd_accepts_the_unit(tmp_path):
    unit = tmp_path / "tracer.service"
    unit.write_text(adapted("systemd/tracer.service", {"/opt/tracer/bin": Path(sys.executable).parent}))
    result = subprocess.run([program("systemd-analyze"), "verify", unit], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "tracer.service" not in result.stderr


def test_the_edges_image_holds_every_script_and_no_secrets():
    copied = re.findall(r"\S+\.js", (DEPLOY / "edge/Dockerfile").read_text())
    assert set(copied) == {script.name for script in DEPLOY.glob("edge/*.js") if "secrets" not in script.name}


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.parametrize(
    ("name", "folder_mode", "file_mode"), [("secrets", 0o700, 0o644), ("own", 0o700, 0o600), ("edge", 0o755, 0o600)]
)
def test_make_secrets_keeps_other_users_out_of_an_existing_folder(tmp_path, name, folder_mode, file_mode):
    """Compose's containers must read the files in `secrets`, and `edge` is a folder that holds other things."""
    shutil.copy(DEPLOY / "make-secrets", tmp_path)
    shutil.copytree(DEPLOY / "edge", tmp_path / "edge")
    folder = tmp_path / name
    folder.mkdir(exist_ok=True)
    folder.chmod(0o755)
    (folder / "master_key").write_text("kept")
    (folder / "master_key").chmod(0o644)
    subprocess.run([tmp_path / "make-secrets", folder], check=True, capture_output=True)
    assert mode(folder) == folder_mode
    assert {mode(folder / each) for each in ("master_key", "api_token", "mqtt_users", "edge_secrets.js")} == {file_mode}
    assert (folder / "master_key").read_text() == "kept"
