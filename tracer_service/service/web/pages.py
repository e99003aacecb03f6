"""The templates of the documents that leave the service: the report and the takedown notice."""

from datetime import UTC, datetime
from pathlib import Path

import jinja2

from tracer_service.service.store.event import seconds_of


def _duration(seconds: float) -> str:
    minutes, rest = divmod(max(round(seconds), 0), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours} h {minutes} min" if hours else f"{minutes} min {rest} s" if minutes else f"{rest} s"


def _moment(when: float | str) -> str:
    seconds = seconds_of(when) if isinstance(when, str) else when
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%d %H:%M:%S")


PAGES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
    autoescape=jinja2.select_autoescape(),
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    enable_async=True,
)
PAGES.filters |= {"duration": _duration, "moment": _moment, "count": "{:,}".format}
