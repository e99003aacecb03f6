"""Compose, Kubernetes and systemd start the encoder, the origin, the watcher and the edge with only what each needs."""

import re
import shlex
from dataclasses import dataclass

import pytest
import typer
import yaml

from simulator.rig.process import DEPLOY
from tracer_service.cli.pirates import watch
from tracer_service.cli.stream import edge, encode, origin

COMMANDS = {"encoder": encode.app, "origin": origin.app, "watcher": watch.app, "edge": edge.app}
SECRETS = {
    "encoder": {"TRACER_API_TOKEN_FILE": "read_token"},
    "origin": {"TRACER_API_TOKEN_FILE": "read_token", "TRACER_MQTT_PASSWORD_FILE": "mqtt_packager"},
    "watcher": {"TRACER_WATCHER_TOKEN_FILE": "watcher_token", "TRACER_MQTT_PASSWORD_FILE": "mqtt_detector"},
    "edge": {f"TRACER_{each.upper()}_FILE": each for each in ("edge_token", "token_mac_key", "token_pattern_key")},
}
BROKER_ACCOUNTS = {"origin": ["packager"], "watcher": ["detector"]}


@dataclass
class Started:
    # Those after the command's name.
    arguments: list
    variables: dict
    secrets: set


def in_compose(part):
    file = "compose.yaml" if part == "edge" else "compose.video.yaml"
    service = yaml.safe_load((DEPLOY / file).read_text())["services"][part]
    assert service["read_only"] and service["cap_drop"] == ["ALL"]
    assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
    stage = (DEPLOY / "Dockerfile").read_text().partition(f" AS {service['build']['target']}\n")[2]
    arguments = yaml.safe_load(re.search("^CMD (.*)", stage, re.M)[1]) if part == "edge" else service["command"][1:]
    return Started(arguments, service["environment"], set(service["secrets"]))


def in_kubernetes(part):
    documents = yaml.safe_load_all((DEPLOY / "kubernetes/video.yaml").read_text())
    pods = [each["spec"]["template"]["spec"] for each in documents if "template" in each.get("spec", ())]
    [(pod, container)] = [(pod, each) for pod in pods for each in pod["containers"] if each["name"] == part]
    assert pod["securityContext"]["runAsNonRoot"] and container["securityContext"]["readOnlyRootFilesystem"]
    volumes = {each["name"]: each for each in pod["volumes"]}
    mounted = [volumes[each["name"]] for each in container["volumeMounts"]]
    secrets = {item["key"] for each in mounted if "secret" in each for item in each["secret"]["items"]}
    variables = {each["name"]: each["value"] for each in container["env"]}
    return Started(container["args"][part != "edge" :], variables, secrets)


def in_systemd(part):
    [file] = DEPLOY.glob(f"systemd/tracer-{part}*.service")
    unit = file.read_text()
    assert "\nDynamicUser=yes\n" in unit and "\nCapabilityBoundingSet=\n" in unit
    variables = dict(each.split("=", 1) for each in " ".join(re.findall("^Environment=(.*)", unit, re.M)).split())
    command = re.sub(r"\$\{?(\w+)\}?", lambda name: variables[name[1]], re.search("^ExecStart=(.*)", unit, re.M)[1])
    secrets = set(re.findall(r"^LoadCredential=tracer_(\w+):/etc/tracer/\1$", unit, re.M))
    assert len(secrets) == unit.count("LoadCredential=")
    return Started(shlex.split(command)[2:], variables, secrets)


@pytest.mark.parametrize("part", COMMANDS)
@pytest.mark.parametrize("read", [in_compose, in_kubernetes, in_systemd])
def test_a_part_gets_options_that_it_has_and_only_its_own_secrets(read, part):
    started = read(part)
    command = typer.main.get_command(COMMANDS[part])
    name = {"encoder": "encode", "watcher": "watcher"}.get(part)
    options = (command.commands[name] if name else command).make_context(part, started.arguments).params
    if part != "edge":
        port = options["metrics"].rpartition(":")[2]
        assert f'"{part}:{port}"' in (DEPLOY / "prometheus/video_targets.yml").read_text()
    files = {name: path for name, path in started.variables.items() if name.endswith("_FILE")}
    assert {name: re.sub("^(/run/secrets/|%d/tracer_)", "", path) for name, path in files.items()} == SECRETS[part]
    assert started.secrets == set(SECRETS[part].values())
    assert re.findall(r"//(\w+)@", started.variables.get("TRACER_MQTT", "")) == BROKER_ACCOUNTS.get(part, [])


def test_a_watcher_in_kubernetes_is_given_limits_that_fit_its_container():
    """Its defaults come from the whole node."""
    documents = yaml.safe_load_all((DEPLOY / "kubernetes/video.yaml").read_text())
    [deployment] = [each for each in documents if each["metadata"]["name"] == "tracer-watcher"]
    [container] = deployment["spec"]["template"]["spec"]["containers"]
    options = typer.main.get_command(watch.app).commands["watcher"].make_context("", container["args"][1:]).params
    megabytes = int(container["resources"]["limits"]["memory"].removesuffix("Gi")) * 1024
    assert options["cores"] == int(container["resources"]["requests"]["cpu"])
    assert options["memory_megabytes"] + options["cache_megabytes"] < megabytes
