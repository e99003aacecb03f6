"""Groups of options that several commands share."""

import functools
import inspect
import sys
from collections.abc import Callable, Collection
from dataclasses import MISSING, Field, dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tracer_service.cli.output import plain
from tracer_service.errors import UserError
from tracer_service.system import text_files
from tracer_service.system.urls import DEFAULT_URL

if TYPE_CHECKING:
    from tracer_service.protocol.bus.address import BrokerAddress
    from tracer_service.protocol.client.api import Client

Command = Callable[..., Any]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Yes = Annotated[bool, typer.Option("--yes", "-y", help="Do not ask.")]
EventName = Annotated[str, typer.Argument(metavar="EVENT", help="The event's name.")]
UserId = Annotated[str, typer.Argument(metavar="USER", help="The user's id.")]
MetricsAddress = Annotated[
    str | None, typer.Option(metavar="HOST:PORT", help="Serve Prometheus metrics here, with no password.")
]
Mqtt = Annotated[
    str | None,
    typer.Option(envvar="TRACER_MQTT", help="The broker, as mqtt://user:password@host:port; else the service's."),
]


def ask_at_a_terminal(question: str, answered: bool) -> None:
    """Ask for confirmation if the input is a terminal. In a script, continue without asking."""
    if not answered and sys.stdin and sys.stdin.isatty():
        typer.confirm(plain(question), abort=True, err=True)


def expand(name: str, parameters: list[inspect.Parameter], build: Callable[..., Any]) -> Callable[[Command], Command]:
    """Replace a command's parameter `name` with several options, whose values `build` turns into it."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def expanded(**values: Any) -> Any:
            group = {parameter.name: values.pop(parameter.name) for parameter in parameters}
            return command(**values, **{name: build(**group)})

        kept = [each for each in inspect.signature(command).parameters.values() if each.name != name]
        everything = [each.replace(kind=each.KEYWORD_ONLY) for each in kept + parameters]
        setattr(expanded, "__signature__", inspect.Signature(everything))  # noqa: B010
        expanded.__annotations__ = {each.name: each.annotation for each in everything}
        return expanded

    return decorate


def from_fields(name: str, described: type, panel: str, without: Collection[str] = ()) -> Callable[[Command], Command]:
    """Add an option for each field of a dataclass. The command receives a dict of the options that were given."""
    chosen = [field for field in fields(described) if field.name not in without]
    lists = {field.name for field in chosen if field.metadata["kind"] is tuple}

    def given(**values: Any) -> dict[str, Any]:
        return {
            key: numbers(key, value) if key in lists else value for key, value in values.items() if value is not None
        }

    return expand(name, [_option(field, panel) for field in chosen], given)


def _option(field: Field[Any], panel: str) -> inspect.Parameter:
    kind, among = field.metadata["kind"], field.metadata.get("among")
    text = field.metadata["text"] + (f" One of: {', '.join(among)}." if among else "")
    shown = False if field.default in (None, MISSING) else str(field.default)
    option = typer.Option(f"--{field.name.replace('_', '-')}", help=text, show_default=shown, rich_help_panel=panel)
    annotation: Any = (str if kind is tuple else kind) | None
    return inspect.Parameter(
        field.name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[annotation, option]
    )


def numbers(name: str, text: str) -> tuple[float, ...]:
    try:
        return tuple(map(float, text.strip("[] ").replace(",", " ").split()))
    except ValueError:
        raise UserError(f"{name} must be numbers with commas between them, such as 0,0.5,1") from None


@dataclass(frozen=True)
class Remote:
    """How to reach a running service."""

    url: str
    token: str
    embedded: Path | None = None

    def client(self) -> "Client":
        from tracer_service.protocol.client.api import Client

        if not self.token:
            raise UserError("no API token: set TRACER_API_TOKEN, or give --token or --embedded DIR")
        return Client(self.url, self.token)

    async def broker(self, url: str | None) -> "BrokerAddress":
        """The broker at `url`, or else the service's own, with TRACER_MQTT_* credentials."""
        from tracer_service.service.runtime.replica.config import Config

        if url is None:
            async with self.client() as client:
                url = (await client.service())["mqtt"]
        return Config.load(mqtt=url).broker_address()


def _remote(
    url: Annotated[
        str | None,
        typer.Option(
            envvar="TRACER_URL",
            help="The service's address.",
            show_default=DEFAULT_URL,
            rich_help_panel="Service",
        ),
    ] = None,
    token: Annotated[
        str | None, typer.Option(envvar="TRACER_API_TOKEN", help="The API token.", rich_help_panel="Service")
    ] = None,
    token_file: Annotated[
        Path | None,
        typer.Option(envvar="TRACER_API_TOKEN_FILE", help="A file that holds the token.", rich_help_panel="Service"),
    ] = None,
    embedded: Annotated[
        Path | None,
        typer.Option(
            envvar="TRACER_EMBEDDED",
            help="Take the address and the token from an embedded service's folder.",
            rich_help_panel="Service",
        ),
    ] = None,
) -> Remote:
    from tracer_service.protocol import embedded_folder as directory

    if embedded and not url:
        if not (embedded / "addresses.json").exists():
            raise UserError(f"no tracer is running in {embedded}; start one with `tracer serve --embedded {embedded}`")
        url = directory.addresses(embedded)["url"]
    token_file = token_file or (embedded and embedded / "api_token")
    if token_file and not token:
        token = text_files.read(token_file, "replace")
    return Remote(url or DEFAULT_URL, (token or "").strip(), embedded)


with_remote = expand("remote", list(inspect.signature(_remote).parameters.values()), _remote)


def asynchronous(command: Command) -> Command:
    @functools.wraps(command)
    def run(**values: Any) -> Any:
        import asyncio

        import stamina

        # Remove stamina's default hook, which would print every retry in the command's output.
        stamina.instrumentation.set_on_retry_hooks([])
        return asyncio.run(command(**values))

    return run


def remote_command(app: typer.Typer, name: str | None = None) -> Callable[[Command], Command]:
    """Register an async command whose `remote` parameter stands for the service's options."""
    return lambda command: app.command(name)(with_remote(asynchronous(command)))
