"""What programs rely on, as JSON. To describe a release, run this file with that release first on PYTHONPATH."""

import inspect
import json
import re
import sys

import httpx
import typer

import tracer_service
from simulator.cli.main import app as simulator
from tracer_service.cli.main import app as tracer
from tracer_service.service.runtime.replica.config import Config


def commands(command, name):
    """Each command's arguments in order, its flags with their variables, and what it requires."""
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    options = [each for each in command.params if each.param_type_name == "option"]
    yield (
        name,
        {
            "ordered": [each.name for each in arguments],
            "names": sorted(filter(None, (flag for each in options for flag in (*each.opts, each.envvar)))),
            "required": sorted(each.name for each in command.params if each.required),
        },
    )
    for word, inner in getattr(command, "commands", {}).items():
        yield from commands(inner, f"{name} {word}")


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return {
        "ordered": [each.name for each in parameters if each.kind is each.POSITIONAL_OR_KEYWORD],
        "names": sorted(each.name for each in parameters),
        "required": sorted(each.name for each in parameters if each.default is each.empty),
    }


def library():
    for name in tracer_service.__all__:
        value = getattr(tracer_service, name)
        is_class = inspect.isclass(value)
        own = inspect.isfunction(value.__init__ if is_class else value)
        yield name, signature(value) if own else {}
        for member, inner in vars(value).items() if is_class else ():
            if not member.startswith("_"):
                yield f"{name}.{member}", signature(inner) if inspect.isfunction(inner) else {}


def routes(openapi):
    def fields(content):
        names = re.findall(r"#/components/schemas/(\w+)", json.dumps(content))
        schemas = [openapi["components"]["schemas"][name] for name in names]
        return [field for schema in schemas for field in (*schema["properties"], *fields(schema))]

    for path, methods in openapi["paths"].items():
        for method, route in methods.items():
            replies = [reply for status, reply in route["responses"].items() if status < "300"]
            names = {f"?{each['name']}" for each in route.get("parameters", ())}
            names |= {f"body {each}" for each in fields(route.get("requestBody"))}
            names |= {f"reply {each}" for each in fields(replies)}
            required = [each["name"] for each in route.get("parameters", ()) if each["required"]]
            yield f"{method.upper()} {path}", {"names": sorted(names), "required": sorted(required)}


def metrics(text):
    for name, kind in re.findall(r"^# TYPE (tracer_\w+) (\w+)", text, re.MULTILINE):
        labels = re.findall(rf"^{name}{{(.*)}}", text, re.MULTILINE)
        names = re.findall(r'(\w+)="(?:[^"\\]|\\.)*"', labels[0]) if labels else []
        yield f"{kind} {name}{{{','.join(names)}}}", {}
        # A metric that had no sample when a release was recorded is known there without its labels.
        yield f"{kind} {name}{{}}", {}


def describe(url):
    """The service at `url` needs an open event with a feed, so that every metric has a series."""
    with httpx.Client(base_url=url, trust_env=False) as http:
        served = [*routes(http.get("/openapi.json").json()), *metrics(http.get("/metrics").text)]
    programs = {"tracer": tracer, "tracer-sim": simulator}
    flags = [each for name, app in programs.items() for each in commands(typer.main.get_command(app), name)]
    settings = [(f"setting {name}", {}) for name in Config.model_fields]
    return dict([*served, *flags, *settings, *library()])


if __name__ == "__main__":
    entries = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in describe(sys.argv[1]).items())
    print("{\n" + ",\n".join(entries) + "\n}")
