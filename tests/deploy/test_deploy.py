"""The files in deploy/. There is no container engine here, so images and manifests are checked, not run."""

import re
import shutil
import stat
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from simulator.rig.process import DEPLOY, adapted, program
from tracer_service.service.runtime.replica.config import Config, variable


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
        config.require("redis", "mqtt", "master_key", "api_token", "edge_token", "watcher_token")
        assert f"tracer:{config.broker_address().password}\n" in (tmp_path / "mqtt_users").read_text()
        assert config.redis_address().password in (tmp_path / "redis_auth.conf").read_text()
        assert config.token_issuer().mac_key.hex() in (tmp_path / "edge_secrets.js").read_text()
    video = yaml.safe_load((DEPLOY / "compose.video.yaml").read_text())
    secrets = compose["secrets"] | video["secrets"]
    assert all((tmp_path / Path(secret["file"]).name).is_file() for secret in secrets.values())
    for service in [*compose["services"].values(), *video["services"].values()]:
        assert (
            set(re.findall(r"/run/secrets/([\w.]+)", str(service))) <= set(service.get("secrets", ())) <= set(secrets)
        )
        assert all(
            (DEPLOY / mount.split(":")[0]).exists() for mount in service.get("volumes", ()) if mount.startswith("./")
        )


@pytest.mark.parametrize(
    ("names", "validator", "key"),
    [
        (
            ["compose.yaml", "compose.video.yaml"],
            ["check-jsonschema", "--builtin-schema", "vendor.compose-spec"],
            "depends_on",
        ),
        (["kubernetes/tracer.yaml", "kubernetes/video.yaml"], ["kubernetes-validate", "--strict"], "readinessProbe"),
    ],
)
def test_the_files_follow_their_schema_and_a_misspelt_key_does_not(names, validator, key, tmp_path):
    command = [Path(sys.executable).with_name(validator[0]), *validator[1:]]
    result = subprocess.run([*command, *(DEPLOY / name for name in names)], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    (tmp_path / "misspelt.yaml").write_text((DEPLOY / names[0]).read_text().replace(f"{key}:", f"{key}x:"))
    result = subprocess.run([*command, tmp_path / "misspelt.yaml"], capture_output=True, text=True)
    assert (result.returncode, f"{key}x" in result.stdout + result.stderr) == (1, True)


def test_systemd_accepts_the_units(tmp_path):
    for unit in DEPLOY.glob("systemd/*.service"):
        text = adapted(f"systemd/{unit.name}", {"/opt/tracer/bin": Path(sys.executable).parent})
        (tmp_path / unit.name).write_text(text)
    units = [str(unit).replace("@.", "@final.") for unit in tmp_path.iterdir()]
    result = subprocess.run([program("systemd-analyze"), "verify", *units], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "tracer" not in result.stderr


def test_make_secrets_adds_the_watchers_token_to_an_older_folder_and_changes_nothing_else(tmp_path):
    subprocess.run([DEPLOY / "make-secrets", tmp_path], check=True, capture_output=True)
    (tmp_path / "watcher_token").unlink()
    before = {file: file.read_text() for file in tmp_path.iterdir()}
    subprocess.run([DEPLOY / "make-secrets", tmp_path], check=True, capture_output=True)
    assert {file: file.read_text() for file in before} == before
    assert len((tmp_path / "watcher_token").read_text()) == 64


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
