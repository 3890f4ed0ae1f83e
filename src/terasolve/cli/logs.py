"""How the command speaks and how it ends: plain or JSON lines on standard error, and exit codes."""

import json
import logging
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any

from terasolve.errors import InfrastructureError, TerasolveError, TerasolveWarning
from terasolve.store.secrets import scrubbed

UNEXPECTED, BAD_INPUT, NOT_CONVERGED, INFRASTRUCTURE = 1, 2, 3, 4
logger = logging.getLogger("terasolve")


class _Plain(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        if record.levelno >= logging.WARNING:
            return f"{record.levelname.capitalize()}: {scrubbed(record.getMessage())}"
        return f"{self.formatTime(record, '%Y-%m-%d %H:%M:%S')} {scrubbed(record.getMessage())}"


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "message": scrubbed(record.getMessage()),
        }
        extras = ("stage", "seconds", "folder", "exit_code")
        return json.dumps(
            line | {name: getattr(record, name) for name in extras if hasattr(record, name)}
        )


def use_json_lines() -> None:
    """For our own log and for Dask's."""
    import distributed  # noqa: F401  Importing it makes its handler.

    for handler in [*logger.handlers, *logging.getLogger("distributed").handlers]:
        handler.setFormatter(_JsonLines())


@contextmanager
def reporting() -> Iterator[None]:
    """Log what happens inside, and turn its failures into exit codes."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Plain())
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    # Ending by an exception lets a run give up its claim and stop its cluster.
    main = threading.current_thread() is threading.main_thread()
    before = signal.signal(signal.SIGTERM, _terminate) if main else None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", TerasolveWarning)
            warnings.showwarning = lambda message, *_, **__: logger.warning("%s", message)
            yield
    except Exception as error:
        known = isinstance(error, TerasolveError)
        code = (
            INFRASTRUCTURE
            if isinstance(error, InfrastructureError | MemoryError)
            else BAD_INPUT
            if known
            else UNEXPECTED
        )
        logger.error("%s", error if known else traceback.format_exc(), extra={"exit_code": code})
        sys.exit(code)
    finally:
        logger.removeHandler(handler)
        if before is not None:
            signal.signal(signal.SIGTERM, before)


def _terminate(number: int, _: Any) -> None:
    sys.exit(128 + number)
