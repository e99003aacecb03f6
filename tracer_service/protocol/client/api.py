"""The HTTP API as methods. Replies are the JSON that docs/reference/interface.md describes."""

import json
from collections.abc import AsyncIterable, AsyncIterator, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import islice
from types import TracebackType
from typing import Any, Self
from urllib.parse import quote

import httpx

from tracer_service.errors import UserError
from tracer_service.system import http, urls
from tracer_service.tracing.feed.detection import Detection
from tracer_service.tracing.settings import MAX_ENROLMENT, EventSettings

Json = dict[str, Any]
_USERS_PER_CALL = 1000


class ApiError(Exception):
    """The service refused a request or, if `status` is None, could not be reached."""

    def __init__(self, status: int | None, detail: str) -> None:
        super().__init__(detail)
        self.status = status

    @property
    def temporary(self) -> bool:
        """Whether trying again may help. Every call is safe to repeat."""
        return self.status is None or self.status in (502, 503, 504)


def _path(*parts: str) -> str:
    if "" in parts:
        raise ApiError(404, "the name of an event, a feed or a user cannot be empty")
    # Encode dots too. Otherwise an id of ".." would be treated as the parent path.
    return "/v1/" + "/".join(quote(part, safe="").replace(".", "%2E") for part in parts)


def _batches(users: Iterable[str], size: int) -> Iterator[list[str]]:
    if isinstance(users, str):
        raise TypeError("users must be a collection of ids, not one id")
    remaining = iter(users)
    while batch := list(islice(remaining, size)):
        yield batch


def _given(**options: Any) -> Json:
    return {name: value for name, value in options.items() if value is not None}


class Client:
    """Use as `async with Client(url, token) as client`."""

    def __init__(self, url: str = urls.DEFAULT_URL, token: str = "", timeout: float = 60.0) -> None:
        if not token.isascii() or not token.isprintable():
            raise UserError("an API token is printable ASCII")
        # Remove any user name and password from the address, because httpx would send them instead of the token.
        address = urls.split(url if "://" in url else f"http://{url}", "the service's address").parts.geturl()
        try:
            self._url = httpx.URL(address)
        except httpx.InvalidURL as error:
            raise UserError(f"{address!r} is not a URL: {error}") from None
        if not 0 <= (self._url.port or 0) <= 65535:
            raise UserError("the service's address has a malformed port")
        headers = {"Authorization": f"Bearer {token.strip()}"} if token.strip() else {}
        self._http = http.async_client(self._url, base_url=self._url, headers=headers, timeout=timeout)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        await self._http.aclose()

    async def ready(self) -> bool:
        try:
            return (await self._http.get("/readyz")).is_success
        except http.FAILURES:
            return False

    async def service(self) -> Json:
        return await self._call("GET", "service")

    async def create_event(
        self, event: str, settings: EventSettings | Mapping[str, Any], code: bytes | None = None
    ) -> Json:
        """`code` is the content of an .npz file with your own code; `users` may then be left out."""
        values = settings.as_dict() if isinstance(settings, EventSettings) else dict(settings)
        if code is None:
            return await self._call("PUT", "events", event, json=values)
        return await self._call(
            "PUT", "events", event, "own-code", params={"settings": json.dumps(values)}, content=code
        )

    async def events(self) -> list[Json]:
        return list((await self._call("GET", "events"))["events"])

    async def event(self, event: str) -> Json:
        return await self._call("GET", "events", event)

    async def change_event(self, event: str, **changes: Any) -> Json:
        """Change any of `users`, `max_feeds`, `mode`, `delay_segments` and `retention_hours` (None turns retention
        off).

        With `expect`, such as `{"mode": "observe"}`, nothing changes unless those settings have those values.
        """
        return await self._call("PATCH", "events", event, json=changes)

    async def end_match(self, event: str, ended: bool = True) -> Json:
        """Say that the match is over, or take that back. An ended event still takes detections and recordings."""
        return await self._call("PUT" if ended else "DELETE", "events", event, "end")

    async def close_event(self, event: str) -> Json:
        return await self._call("POST", "events", event, "close")

    async def delete_event(self, event: str, force: bool = False) -> None:
        await self._call("DELETE", "events", event, params={"force": force})

    async def key(self, event: str) -> bytes:
        return bytes.fromhex((await self._call("GET", "events", event, "key"))["key"])

    async def enrol(self, event: str, users: Iterable[str]) -> int:
        """Enrol any number of users, in batches. Return how many were new."""
        added = 0
        for batch in _batches(users, MAX_ENROLMENT // 2):
            added += (await self._call("POST", "events", event, "users", json={"users": batch}))["added"]
        return added

    async def roster(self, event: str, start: int = 0, count: int = 1000) -> Json:
        """Return a page of `users` in row order. `next` in the reply is the `start` of the following page."""
        return await self._call("GET", "events", event, "users", params={"start": start, "count": count})

    async def resume_enrolment(self, event: str, enrolled_since: int) -> Json:
        """Resume enrolment after a rollback. `enrolled_since` is an upper limit on the enrolments that were lost."""
        return await self._call("POST", "events", event, "resume-enrolment", json={"enrolled_since": enrolled_since})

    async def user(self, event: str, user: str) -> Json:
        return await self._call("GET", "events", event, "users", user)

    async def standings(self, event: str) -> list[Json]:
        return list((await self._call("GET", "events", event, "standings"))["users"])

    async def pattern(self, event: str, user: str, start: int = 0, count: int = 4096) -> list[int]:
        window = {"start": start, "count": count}
        reply = await self._call("GET", "events", event, "users", user, "pattern", params=window)
        # A service of an earlier release sends only `bits`.
        return list(map(int, reply.get("symbols") or reply["bits"]))

    async def token(
        self,
        event: str,
        user: str,
        start: int | None = None,
        count: int | None = None,
        algorithm: str | None = None,
        kind: str | None = None,
        recipient: str | None = None,
    ) -> Json:
        """Issue a token. Without `start`, its window is placed at the head. With `kind="session"`, it has no window."""
        options = _given(start=start, count=count, algorithm=algorithm, kind=kind, recipient=recipient)
        return await self._call("GET", "events", event, "users", user, "token", params=options)

    async def tokens(self, event: str, users: Iterable[str], **options: Any) -> list[Json]:
        """Issue tokens for any number of users, with the options of `token`. Each entry is its reply, or an `error`."""
        issued: list[Json] = []
        for batch in _batches(users, _USERS_PER_CALL):
            issued += (await self._call("POST", "events", event, "tokens", json={"users": batch, **options}))["tokens"]
        return issued

    async def revocations(self, event: str) -> list[str]:
        return list((await self._call("GET", "events", event, "revocations"))["revoked"])

    async def evidence(self, event: str, user: str, feed: str | None = None, sequence: int | None = None) -> Json:
        """Return the evidence for the user's latest catch, or for the catch in their notice with this `sequence`."""
        wanted = _given(feed=feed or None, sequence=sequence)
        return await self._call("GET", "events", event, "users", user, "evidence", params=wanted)

    async def disconnect(
        self, event: str, user: str, note: str = "", expect: str | None = None, expect_sequence: int | None = None
    ) -> Json:
        """Disconnect a user. Return their standing, and whether it `changed`.

        Raise ApiError with status 409 if the user does not match `expect` or `expect_sequence`.
        """
        return await self._act(event, user, "disconnect", note=note, expect=expect, expect_sequence=expect_sequence)

    async def confirm(
        self, event: str, user: str, note: str = "", expect: str | None = None, expect_sequence: int | None = None
    ) -> Json:
        return await self._act(event, user, "confirm", note=note, expect=expect, expect_sequence=expect_sequence)

    async def reinstate(
        self,
        event: str,
        user: str,
        note: str = "",
        expect: str | None = None,
        expect_sequence: int | None = None,
        reissue: bool = False,
    ) -> Json:
        """Undo a disconnect. Unless `reissue` is true, the user's old tokens work again, for anyone who has them."""
        conditions = {"expect": expect, "expect_sequence": expect_sequence}
        return await self._act(event, user, "reinstate", note=note, reissue=reissue or None, **conditions)

    async def reissue(
        self, event: str, user: str, note: str = "", expect: str | None = None, expect_sequence: int | None = None
    ) -> Json:
        """Permanently revoke the user's current tokens. Tokens that are issued afterwards work."""
        return await self._act(event, user, "reissue", note=note, expect=expect, expect_sequence=expect_sequence)

    async def confirm_many(self, event: str, users: Iterable[str], note: str = "", expect: str | None = None) -> Json:
        """Confirm any number of suspects.

        The reply lists the `confirmed`, the `unchanged` among them, and the `refused`.
        """
        result: Json = {"confirmed": [], "unchanged": [], "refused": {}}
        for batch in _batches(users, _USERS_PER_CALL):
            body = _given(users=batch, note=note, expect=expect)
            reply = await self._call("POST", "events", event, "confirmations", json=body)
            result["confirmed"] += reply["confirmed"]
            result["unchanged"] += reply.get("unchanged", [])
            result["refused"] |= reply["refused"]
        return result

    async def history(self, event: str, user: str) -> Json:
        return await self._call("GET", "events", event, "users", user, "history")

    async def search(self, event: str, part: str, start: int = 0) -> Json:
        return await self._call("GET", "events", event, "search", params={"q": part, "start": start})

    async def overview(self, event: str | None = None) -> Json:
        """Return the conditions that need a person, in one event or in all."""
        return await self._call("GET", *(() if event is None else ("events", event)), "overview")

    async def feed_table(self, event: str, **query: Any) -> Json:
        return await self._call("GET", "events", event, "feed-table", params=query)

    async def suspects(self, event: str, **query: Any) -> Json:
        return await self._call("GET", "events", event, "suspects", params=query)

    async def disconnects(self, event: str, **query: Any) -> Json:
        return await self._call("GET", "events", event, "disconnects", params=query)

    async def feeds(self, event: str) -> list[Json]:
        return list((await self._call("GET", "events", event, "feeds"))["feeds"])

    async def feed(self, event: str, feed: str) -> Json:
        return await self._call("GET", "events", event, "feeds", feed)

    async def retire_feed(self, event: str, feed: str) -> Json:
        return await self._call("POST", "events", event, "feeds", feed, "retire")

    async def paths(self, event: str, feed: str) -> Json:
        return await self._call("GET", "events", event, "feeds", feed, "paths")

    async def accusations(self, event: str, start: int = 0) -> list[Json]:
        """Every disconnect after the first `start`, oldest first."""
        return await self._pages(event, "accusations", start)

    async def notices(self, event: str, start: int = 0) -> list[Json]:
        return await self._pages(event, "notices", start)

    async def stuck_notices(self, event: str) -> list[Json]:
        """The notices that a destination refuses, each with its cause."""
        return await self._pages(event, "stuck-notices", 0, "stuck")

    async def retry_notices(self, event: str, destination: str, ids: Iterable[str]) -> Json:
        choice = {"destination": destination, "ids": list(ids)}
        return await self._call("POST", "events", event, "stuck-notices", "retry", json=choice)

    async def drop_notices(self, event: str, destination: str, ids: Iterable[str]) -> Json:
        choice = {"destination": destination, "ids": list(ids)}
        return await self._call("POST", "events", event, "stuck-notices", "drop", json=choice)

    async def replay_log(self, event: str, feed: str) -> Json:
        return await self._call("POST", "events", event, "replay", json={"feed": feed}, timeout=None)

    async def replay_detections(self, event: str, detections: Iterable[Detection]) -> Json:
        from tracer_service.protocol.bus.messages import from_detection

        entries = list(map(from_detection, detections))
        return await self._call("POST", "events", event, "replay", json={"detections": entries}, timeout=None)

    async def add_source(
        self,
        event: str,
        url: str,
        feed: str | None = None,
        headers: Mapping[str, str] | None = None,
        insecure: bool = False,
    ) -> Json:
        """Have the watchers read a pirate's address. `insecure` accepts a certificate that is not valid."""
        body = _given(url=url, feed=feed, headers=headers and dict(headers), insecure=insecure or None)
        return await self._call("POST", "events", event, "sources", json=body)

    async def add_sources(
        self, event: str, text: str, headers: Mapping[str, str] | None = None, insecure: bool = False
    ) -> Json:
        """`text` has one address a line, or is an M3U list of channels."""
        body = _given(text=text, headers=dict(headers or {}), insecure=insecure or None)
        return await self._call("POST", "events", event, "source-lists", json=body)

    async def sources(self, event: str) -> list[Json]:
        return list((await self._call("GET", "events", event, "sources"))["sources"])

    async def remove_source(self, event: str, feed: str) -> None:
        await self._call("DELETE", "events", event, "sources", feed)

    async def takedown(self, event: str, feed: str) -> Json:
        """Return a source's takedown notice, as `text`, and as `html` with the pictures."""
        return await self._call("GET", "events", event, "sources", feed, "takedown")

    async def add_recording(self, event: str, feed: str, video: bytes | AsyncIterable[bytes], name: str = "") -> Json:
        """Upload a video file, for a watcher to read. `recordings` gives the result."""
        query = {"feed": feed, "name": name}
        return await self._call("POST", "events", event, "recordings", content=video, params=query, timeout=None)

    async def recordings(self, event: str) -> list[Json]:
        return list((await self._call("GET", "events", event, "recordings"))["recordings"])

    def recording_file(self, event: str, recording: str) -> AsyncIterator[bytes]:
        return self._download("events", event, "recordings", recording, "file")

    async def set_drill_plan(
        self, event: str, url: str, kind: str | None = None, every_seconds: int | None = None
    ) -> Json:
        body = {"url": url, "kind": kind, "every_seconds": every_seconds}
        return await self._call("PUT", "events", event, "drill-plan", json=body)

    async def start_drill(self, event: str) -> Json:
        return await self._call("POST", "events", event, "drills")

    async def drills(self, event: str) -> Json:
        """Return the `plan`, the latest `drills` with the newest first, and any `warnings`."""
        return await self._call("GET", "events", event, "drills")

    async def watcher_tasks(self, watcher: str, events: list[str], reports: list[Json]) -> Json:
        return await self._call("PUT", "watchers", watcher, "tasks", json={"events": events, "reports": reports})

    async def watcher_check_in(
        self, watcher: str, capacity: int, events: list[str], reports: list[Json], key_problems: Iterable[Json] = ()
    ) -> Json:
        """Give `key_problems` only to a service whose reply has `on_air`. An earlier one refuses them."""
        body = {"capacity": capacity, "events": events, "reports": reports}
        body |= _given(key_problems=list(key_problems) or None)
        return await self._call("PUT", "watchers", watcher, json=body)

    async def watcher_leave(self, watcher: str) -> None:
        await self._call("DELETE", "watchers", watcher)

    async def remove_subscribers(self, event: str, users: Iterable[str]) -> int:
        """Revoke these users' tokens and refuse them new ones, until they are enrolled again.

        Return how many changed.
        """
        left = 0
        for batch in _batches(users, _USERS_PER_CALL):
            left += (await self._call("POST", "events", event, "leavers", json={"users": batch}))["left"]
        return left

    async def leavers(self, event: str) -> list[str]:
        return list((await self._call("GET", "events", event, "leavers"))["users"])

    async def account(self, user: str) -> Json:
        """The user's history in every event, and any ban."""
        return await self._call("GET", "users", user, "history")

    async def ban(self, user: str, note: str = "") -> Json:
        return await self._call("PUT", "bans", user, json={"note": note})

    async def lift_ban(self, user: str) -> None:
        await self._call("DELETE", "bans", user)

    async def bans(self) -> list[Json]:
        return list((await self._call("GET", "bans"))["bans"])

    async def report(self, event: str, pseudonyms: bool = False, pictures: int | None = None) -> str:
        """Return the event's report for the rights holder, as one HTML page with at most this many pictures."""
        with self._translated():
            reply = await self._http.get(
                _path("events", event, "report"), params=_given(pseudonyms=pseudonyms, pictures=pictures)
            )
        if not reply.is_success:
            raise _refusal(reply)
        return reply.text

    async def add_operator(self, name: str, role: str) -> Json:
        """`role` is "viewer", "operator" or "admin". The reply has their `token`, which cannot be read again."""
        return await self._call("POST", "operators", json={"name": name, "role": role})

    async def operators(self) -> list[Json]:
        return list((await self._call("GET", "operators"))["operators"])

    async def remove_operator(self, name: str) -> None:
        await self._call("DELETE", "operators", name)

    async def activity(self) -> list[Json]:
        """Who made each decision and change, oldest first."""
        found: list[Json] = []
        start = ""
        while start is not None:
            page = await self._call("GET", "activity", params={"start": start})
            found, start = found + page["entries"], page["next"]
        return found

    async def sharing(self, event: str, max_networks: int | None = None, disconnect: bool | None = None) -> Json:
        """The event's policy on shared links, after any change that is given."""
        if changes := _given(max_networks=max_networks, disconnect=disconnect):
            return await self._call("PATCH", "events", event, "sharing", json=changes)
        return await self._call("GET", "events", event, "sharing")

    async def edges(self) -> list[Json]:
        return list((await self._call("GET", "edges"))["edges"])

    async def forget_edge(self, name: str) -> None:
        await self._call("DELETE", "edges", name)

    async def report_edge(self, name: str, report: Json) -> Json:
        return await self._call("PUT", "edges", name, json=report)

    async def whose(self, event: str, text: str) -> Json:
        """Find the `user` that a token, an address containing a token, or a revocation id belongs to."""
        return await self._call("POST", "events", event, "whose", json={"text": text})

    async def backup(self, event: str) -> AsyncIterator[bytes]:
        async for chunk in self._download("events", event, "backup"):
            yield chunk

    async def restore(
        self,
        backup: bytes | AsyncIterable[bytes],
        source_master_key: str | None = None,
        enrolled_since: int | None = None,
    ) -> Json:
        """Restore a backup. `enrolled_since`, if known, is an upper limit on the users enrolled after it was taken."""
        headers = {"Source-Master-Key": source_master_key} if source_master_key else {}
        query = _given(enrolled_since=enrolled_since)
        return await self._call("POST", "restore", content=backup, headers=headers, params=query, timeout=None)

    async def _act(self, event: str, user: str, action: str, **body: Any) -> Json:
        return await self._call("POST", "events", event, "users", user, action, json=_given(**body))

    async def _pages(self, event: str, name: str, start: int | None, field: str = "") -> list[Json]:
        found: list[Json] = []
        while start is not None:
            page = await self._call("GET", "events", event, name, params={"start": start})
            found, start = found + page[field or name], page["next"]
        return found

    async def _download(self, *parts: str) -> AsyncIterator[bytes]:
        with self._translated():
            async with self._http.stream("GET", _path(*parts)) as reply:
                if not reply.is_success:
                    await reply.aread()
                    raise _refusal(reply)
                async for chunk in reply.aiter_bytes():
                    yield chunk

    async def _call(self, method: str, *parts: str, **request: Any) -> Json:
        with self._translated():
            reply = await self._http.request(method, _path(*parts), **request)
        if not reply.is_success:
            raise _refusal(reply)
        try:
            return dict(reply.json()) if reply.content else {}
        except (ValueError, TypeError):
            raise ApiError(
                reply.status_code, f"{self._url} does not answer like `tracer serve`; check the address"
            ) from None

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except http.FAILURES as error:
            raise ApiError(None, f"cannot reach the service at {self._url}: {_cause(error)}") from None
        except UnicodeEncodeError:
            raise UserError("a name, a note or a key holds a character that cannot be sent; use UTF-8") from None


def _cause(failure: BaseException) -> str:
    if isinstance(failure, httpx.TimeoutException):
        return "it did not answer in time"
    if isinstance(failure, httpx.RemoteProtocolError):
        return "it hung up, or something else listens there"
    if str(failure) == "All connection attempts failed":
        return "nothing answers there; is `tracer serve` running?"
    return str(failure) or "the connection was lost"


def _refusal(reply: httpx.Response) -> ApiError:
    status, place = reply.status_code, reply.url.netloc.decode()
    if status == 401:
        return ApiError(status, f"the service at {place} does not accept this API token")
    with suppress(ValueError, KeyError, TypeError):
        # If the detail is only the standard phrase, such as "Not Found", the request matched none of our routes.
        if (detail := str(reply.json()["detail"])) != reply.reason_phrase:
            return ApiError(status, detail)
    if status >= 500:
        return ApiError(
            status, f"the service at {place}, or a proxy in front of it, has failed ({status}); see its log"
        )
    return ApiError(
        status, f"{place} does not know this request ({status}); check the address, and the service's version"
    )
