"""Structured logs: one JSON object a line, on standard error."""

import logging
import sys

import structlog


def configure(level: str) -> None:
    shared: list[structlog.typing.Processor] = [
        structlog.stdlib.add_log_level,
        structlog.processors.TimeStamper("iso", key="time"),
        # Use plain tracebacks. Tracebacks that show local variables would put secret keys in the log.
        structlog.processors.format_exc_info,
    ]
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(
        structlog.stdlib.ProcessorFormatter(
            foreign_pre_chain=shared,
            processors=[
                structlog.stdlib.ProcessorFormatter.remove_processors_meta,
                _name_fields,
                structlog.processors.JSONRenderer(),
            ],
        )
    )
    # Libraries stay at warning: httpx would log a webhook's whole address.
    logging.basicConfig(handlers=[handler], level=max(logging.WARNING, _number(level)), force=True)
    logging.getLogger("tracer_service").setLevel(_number(level))
    structlog.configure(
        [*shared, structlog.stdlib.ProcessorFormatter.wrap_for_formatter],
        logger_factory=structlog.stdlib.LoggerFactory(),
    )


def _number(level: str) -> int:
    return logging.getLevelNamesMapping()[level.upper()]


def _name_fields(logger: object, method: str, fields: structlog.typing.EventDict) -> structlog.typing.EventDict:
    """Rename structlog's "event" field to "message", because in this project "event" means a broadcast."""
    message, broadcast = fields.pop("event"), fields.pop("event_name", None)
    return {"message": message, **({"event": broadcast} if broadcast else {}), **fields}
