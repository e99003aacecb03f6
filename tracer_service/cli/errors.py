"""Running the command, so that an error that the user can fix prints one line. A bug prints its traceback."""

import atexit
import gc
import io
import sys

import typer

from tracer_service.cli import help_pages, numbers
from tracer_service.errors import UserError
from tracer_service.service.web.wording import plainly
from tracer_service.system.log import Log, print_messages
from tracer_service.system.processes import heartbeat

log = Log(__name__)


def new_app(description: str) -> typer.Typer:
    # Typer's own tracebacks show local variables, which would include keys.
    return typer.Typer(help=description, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def run(app: typer.Typer) -> None:
    # Escape characters that the terminal's encoding lacks, instead of failing on an id that contains one.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # Imports create many objects but no garbage. Scanning them, then and at exit, took a quarter of a short command.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    print_messages(as_json=heartbeat.is_supervised())
    numbers.accept_everywhere(app)
    help_pages.use_everywhere(app)
    try:
        app()
    except Exception as error:
        from tracer_service.protocol.bus.connection import BrokerUnavailable
        from tracer_service.protocol.client.api import ApiError

        # `tracer serve` logs JSON, but the error that ends it is a line of text, as for every command.
        print_messages(as_json=heartbeat.is_supervised())
        if isinstance(error, OSError) and error.strerror:
            log.error(f"{error.filename}: {error.strerror}" if error.filename else error.strerror)
        elif isinstance(error, UserError | OSError | ApiError | BrokerUnavailable):
            log.error(plainly(str(error)))
        else:
            raise
        sys.exit(1)
