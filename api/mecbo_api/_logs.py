"""Logs as one JSON object a line, on standard error."""

import json
import logging
from contextvars import ContextVar

from mecbo_api import _metrics
from mecbo_api._json import timestamp

request_id: ContextVar[str | None] = ContextVar("request_id", default=None)

_FIELDS = ("method", "path", "status", "duration_ms", "deployment", "key_id")


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": timestamp(record.created),
            "level": record.levelname.lower(),
            "logger": record.name,
            "pid": record.process,
            "message": record.getMessage(),
            "request_id": request_id.get(),
            **{name: record.__dict__.get(name) for name in _FIELDS},
            "exception": self.formatException(record.exc_info) if record.exc_info else None,
        }
        return json.dumps({name: value for name, value in line.items() if value is not None})


class _CountWarnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _metrics.CONTROLLER_WARNINGS.inc()


def configure(level: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonFormatter())
    handler.setLevel(level.upper())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.captureWarnings(True)
    logging.raiseExceptions = False  # a full disk must not make each line a traceback
    logging.getLogger("mecbo_api").setLevel(level.upper())
    logging.getLogger("uvicorn").setLevel(logging.INFO)
    logging.getLogger("mecbo").handlers = [_CountWarnings(logging.WARNING)]
