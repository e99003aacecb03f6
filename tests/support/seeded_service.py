"""The `tracer` command with event keys that follow from event names, so that a test has the same code in every run."""

import hashlib
from collections import Counter
from contextvars import ContextVar

from tracer_service.cli.main import main
from tracer_service.service.store import catalogue

creating, drawn, create = ContextVar("creating"), Counter(), catalogue.Catalogue.create


async def create_by_name(self, name, *arguments):
    creating.set(name)
    return await create(self, name, *arguments)


def new_key():
    drawn[name := creating.get()] += 1
    return hashlib.sha256(f"{name} {drawn[name]}".encode()).digest()


catalogue.Catalogue.create, catalogue.new_key = create_by_name, new_key
main()
