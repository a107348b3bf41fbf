"""Structured logs: an event's name and its fields, one JSON object a line."""

import json
import logging
import sys
from datetime import UTC, datetime

from berthsight.numerics.progress import show_compiling

_log = logging.getLogger("berthsight.service")


def log(event: str, level: int = logging.INFO, *, traceback: bool = False, **fields: object) -> None:
    details = "".join(f" {name}={value}" for name, value in fields.items())
    _log.log(level, "%s%s", event, details, extra={"event": event, "fields": fields}, exc_info=traceback)


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "event": getattr(record, "event", "message"),
            **getattr(record, "fields", {"message": record.getMessage()}),
        }
        if record.exc_info:
            line["traceback"] = self.formatException(record.exc_info)
        return json.dumps(line, default=str)


def log_as_json() -> None:
    """Make everything that this process logs a JSON line on standard error, but for a terminal's progress bar."""
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonFormatter())
    logging.basicConfig(handlers=[handler], force=True)
    logging.captureWarnings(True)
    ours = logging.getLogger("berthsight")
    ours.handlers.clear()
    ours.setLevel(logging.INFO)
    if sys.stderr.isatty():
        show_compiling()
