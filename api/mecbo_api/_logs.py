"""Logs as one JSON object a line, on standard error."""

import json
import logging
import os
import time
from contextlib import suppress
from contextvars import ContextVar

from mecbo.typing import Json
from mecbo_api import _metrics
from mecbo_api._json import timestamp

request_id: ContextVar[str | None] = ContextVar("request_id", default=None)

_calls = logging.getLogger("mecbo_api.http")


def log_call(level: int, fields: Json) -> None:
    """Written directly: through `logging`, this line would take a tenth of a call's time."""
    if _calls.isEnabledFor(level):
        with suppress(OSError):
            os.write(2, f"{_line(level, _calls.name, 'Answered.', fields)}\n".encode())


def _line(level: int, logger: str, message: str, fields: Json) -> str:
    line = {"time": timestamp(time.time()), "level": logging.getLevelName(level).lower(), "logger": logger}
    more = {"pid": os.getpid(), "message": message, "request_id": request_id.get(), **fields}
    return json.dumps(line | {name: value for name, value in more.items() if value is not None})


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        exception = self.formatException(record.exc_info) if record.exc_info else None
        fields = {"deployment": getattr(record, "deployment", None), "exception": exception}
        return _line(record.levelno, record.name, record.getMessage(), fields)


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
