"""Secrets stay out of what is built from a checkout, and out of processes that do not need them."""

import re
import shutil
import subprocess
import sys
import tarfile
import zipfile

import yaml

from simulator.rig.process import DEPLOY

ROOT = DEPLOY.parent
SOURCES = ["deploy", "simulator", "tracer_service", "pyproject.toml", "README.md", "LICENSE"]


def test_no_secret_is_packaged_wherever_it_was_made_and_with_no_gitignore(tmp_path):
    for name in SOURCES:
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, tmp_path / name)
    for folder in ("deploy/secrets", "deploy/staging", "keys"):
        subprocess.run([tmp_path / "deploy/make-secrets", tmp_path / folder], check=True, capture_output=True)
    subprocess.run([sys.executable, "-m", "hatchling", "build"], cwd=tmp_path, check=True, capture_output=True)
    with (
        zipfile.ZipFile(*tmp_path.glob("dist/*.whl")) as wheel,
        tarfile.open(*tmp_path.glob("dist/*.tar.gz")) as sdist,
    ):
        names = wheel.namelist() + sdist.getnames()
    assert "tracer_service/deploy/edge/nginx.conf" in names
    assert [name for name in names if re.search("/(secrets|staging|keys)/", name)] == []


def test_a_lost_master_key_is_not_made_anew_beside_the_other_secrets(tmp_path):
    subprocess.run([DEPLOY / "make-secrets", tmp_path], check=True, capture_output=True)
    (tmp_path / "master_key").unlink()
    result = subprocess.run([DEPLOY / "make-secrets", tmp_path], capture_output=True, text=True)
    assert (result.returncode, "master_key is missing" in result.stderr) == (1, True)
    assert not (tmp_path / "master_key").exists()


def test_kubernetes_and_systemd_give_the_service_only_the_secrets_it_reads():
    settings, deployment, *_ = yaml.safe_load_all((DEPLOY / "kubernetes/tracer.yaml").read_text())
    [volume] = [each["secret"] for each in deployment["spec"]["template"]["spec"]["volumes"] if "secret" in each]
    read = {value for name, value in settings["data"].items() if name.endswith("_FILE")}
    assert {f"/run/secrets/{item['path']}" for item in volume.get("items", ())} == read

    unit = (DEPLOY / "systemd/tracer.service").read_text()
    assert set(re.findall(r"^LoadCredential=(\w+):", unit, re.MULTILINE)) == set(re.findall(r"=%d/(\w+)", unit))
