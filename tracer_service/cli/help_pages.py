"""The layout of `--help`. Typer's own shows Python's types, such as <bool>, and lists the commands in no order."""

import inspect
from collections import defaultdict
from typing import Any

import typer
from typer.core import TyperCommand, TyperGroup

JOBS = {
    "Run everything on one machine": ["up"],
    "Watermark and serve a stream": ["encode", "mark", "origin", "edge", "edges", "check-stream"],
    "Read pirates' streams": ["sources", "watcher", "watch", "detect", "feeds", "drill"],
    "Set up events and users": ["plan", "events", "roster", "users", "bans"],
    "Review the results": ["accusations", "report", "evidence", "verify", "replay"],
    "Run the service": ["serve", "doctor", "operators", "notices", "backup", "restore"],
}
EXAMPLES = {
    "up": "final match.mp4 --embedded data --loop",
    "encode": "final rtmp://0.0.0.0:1935/live/KEY --listen --out encoded",
    "mark": "final srt://0.0.0.0:9000 --listen --to srt://encoder-a:9000 --to srt://encoder-b:9000",
    "origin": "final encoded/a encoded/b --out origin",
    "edge": "--origin origin --cdn https://cdn.example",
    "sources add": "final https://pirate.example/live.m3u8",
    "sources upload": "final clip.mp4 --feed pirate-tv",
    "drill": "final https://edge.example",
    "watcher": "--origin origin",
    "watch": "final tv recording.mp4 --origin origin --once",
    "detect": "final tv readings.csv",
    "plan": "--users 1M --max-colluders 5",
    "events create": "final --users 1M --mode observe",
    "roster import": "final subscribers.csv",
    "roster sync": "final subscribers.csv --dry-run",
    "users token": "final ann --kind session",
    "users reinstate": "final ann --reissue --note 'stolen password'",
    "bans add": "mallory --note 'third match'",
    "report": "final --output report.html",
    "evidence": "final mallory --output evidence.json",
    "serve": "--embedded data",
    "operators add": "ann@example.org --role operator",
    "backup": "final final.backup",
}
# An option's placeholder, by the last word of its name. Other options use that word in capitals.
_VALUES = {"output": "FILE", "code": "FILE", "embedded": "DIR", "mqtt": "URL", "redis": "URL", "listen": "HOST:PORT"}


class _Command(TyperCommand):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        _write(self, ctx, formatter)

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        arguments = [each for each in self.params if each.param_type_name == "argument"]
        return ["[OPTIONS]", *(_name(each) if each.required else f"[{_name(each)}]" for each in arguments)]


class _Group(TyperGroup):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        _write(self, ctx, formatter)


def use_everywhere(app: typer.Typer) -> None:
    app.info.cls = _Group
    for command in app.registered_commands:
        command.cls = _Command
    for group in app.registered_groups:
        if group.typer_instance:
            use_everywhere(group.typer_instance)


def _write(command: Any, ctx: Any, formatter: Any) -> None:
    command.format_usage(ctx, formatter)
    formatter.write_paragraph()
    with formatter.indentation():
        formatter.write_text(inspect.cleandoc(command.help or ""))
    path = _path(ctx)
    if path in EXAMPLES:
        with formatter.section("Example"):
            formatter.write(f"  tracer {path} {EXAMPLES[path]}\n")
    sections: dict[str, list[tuple[str, str]]] = defaultdict(list)
    commands = dict(getattr(command, "commands", {}))
    jobs = JOBS if "serve" in commands else {}
    for title, names in {**jobs, "Commands": list(commands)}.items():
        for name in (each for each in names if each in commands):
            sections[title].append((name, commands.pop(name).get_short_help_str(200)))
    for each in sorted(command.get_params(ctx), key=lambda each: each.param_type_name != "argument"):
        if each.param_type_name == "argument":
            sections["Arguments"].append((_name(each), _described(each)))
        elif not each.hidden:
            sections[getattr(each, "rich_help_panel", None) or "Options"].append((_flags(each), _described(each)))
    for title, rows in sections.items():
        with formatter.section(title):
            formatter.write_dl(rows)


def _path(ctx: Any) -> str:
    return f"{_path(ctx.parent)} {ctx.info_name}".strip() if ctx.parent else ""


def _name(argument: Any) -> str:
    return str(argument.metavar or argument.name.upper() + ("" if argument.nargs == 1 else "..."))


def _flags(option: Any) -> str:
    flags = ", ".join([*sorted(option.opts, key=len), *option.secondary_opts])
    if option.is_flag:
        return flags
    word = option.name.rpartition("_")[2]
    return f"{flags} {option.metavar or _VALUES.get(word, word.upper())}"


def _described(parameter: Any) -> str:
    shown, default = parameter.show_default, parameter.default
    has_default = shown and default is not None and default is not False and default not in ("", (), [])
    notes = [
        "Required." if parameter.required and parameter.param_type_name == "option" else "",
        f"Default: {shown}." if isinstance(shown, str) else f"Default: {default}." if has_default else "",
        f"Also {parameter.envvar}." if parameter.envvar else "",
    ]
    return " ".join(filter(None, [parameter.help, *notes]))
