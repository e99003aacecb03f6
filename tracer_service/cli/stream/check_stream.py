"""`tracer check-stream`."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from tracer_service.cli.options import AsJson, EventName, Remote, remote_command
from tracer_service.cli.output import note, plain, print_json
from tracer_service.errors import UserError

if TYPE_CHECKING:
    from tracer_service.protocol.client.api import Client

app = typer.Typer()
_OWN_ACCOUNTS = ["tracer-check-1", "tracer-check-2"]


@remote_command(app)
async def check_stream(
    event: EventName,
    manifest: Annotated[
        str,
        typer.Argument(help="The manifest's URL. Put {token} where the token goes, if not before the event's name."),
    ],
    remote: Remote,
    user: Annotated[
        list[str] | None, typer.Option(help="An account to watch as; give two.", show_default="it enrols two")
    ] = None,
    header: Annotated[str | None, typer.Option(help="Send the token in this header instead.")] = None,
    kind: Annotated[str, typer.Option(help="The kind of token: window or session.")] = "window",
    offset: Annotated[
        int | None, typer.Option(help="The service's segment number minus the manifest's, counted from 0.")
    ] = None,
    timeout: Annotated[
        float, typer.Option(min=0, help="The time limit for following a live stream, in seconds.")
    ] = 180,
    as_json: AsJson = False,
) -> None:
    """Watch a stream as two accounts. Exits 1 unless their segments differ exactly where their patterns do."""
    import httpx

    from tracer_service.edge.stream_check.check import StreamCheck
    from tracer_service.edge.stream_check.viewer import Viewer, with_placeholder
    from tracer_service.system import http

    url = with_placeholder(manifest, event, header)
    async with (
        remote.client() as client,
        http.async_client(httpx.URL(url), timeout=20, follow_redirects=True) as player,
    ):
        described, users = await client.event(event), await _accounts(client, event, user)
        tokens = [(await client.token(event, each, kind=kind))["token"] for each in users]

        async def differences(start: int, count: int) -> list[bool]:
            count = min(count, (described["code_length"] or start + count) - start)
            one, other = [await client.pattern(event, each, start, count) for each in users]
            return [a != b for a, b in zip(one, other, strict=True)]

        async def head() -> int | None:
            newest: int | None = (await client.event(event))["head"]
            return newest

        first, second, stranger = (Viewer(player, token, header) for token in (*tokens, tokens[0][::-1]))
        check = StreamCheck((first, second), stranger, differences, head)
        note(f"Watching as {users[0]} and {users[1]}. A live stream takes 20 to 50 segments.")
        verdicts = await check.run(url, timeout, described["segment_seconds"] / 2, offset)
    if as_json:
        print_json({"renditions": list(map(asdict, verdicts))})
    for verdict in verdicts:
        if not as_json:
            print(plain(f"{verdict.rendition}: {verdict.cause}"))
        if verdict.sizes_differ:
            note(f"warning: in {verdict.rendition}, a segment's size reveals its variant; pad A and B to equal size")
    if failed := [each for each in verdicts if each.result != "traceable"]:
        raise UserError(f"{failed[0].rendition} is not shown to be traceable: {failed[0].cause}")


async def _accounts(client: "Client", event: str, given: list[str] | None) -> list[str]:
    from tracer_service.protocol.client.api import ApiError

    if given:
        if len(set(given)) != 2 or len(given) != 2:
            raise UserError("give --user twice, with two different accounts")
        return given
    try:
        await client.enrol(event, _OWN_ACCOUNTS)
    except ApiError as error:
        if error.status not in (403, 409):
            raise
        raise UserError(f"cannot enrol two accounts to watch as ({error}); name two with --user") from None
    return _OWN_ACCOUNTS
