"""The exceptions and the warning that terasolve raises on purpose."""

import contextvars
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from sys import _getframe


class TerasolveError(Exception):
    """Something the user can mend. The message names the cause and the mend."""


class InfrastructureError(TerasolveError):
    """The input may be right, but storage or the cluster failed. Running again may succeed."""


class StorageError(InfrastructureError):
    """Storage did not answer as it should, so nothing is known of what it holds."""


class DamagedStoreError(InfrastructureError):
    """A chunk of one of our stores is missing or is not what was written."""


class TerasolveWarning(UserWarning):
    """A result that was produced but is doubtful."""


@contextmanager
def if_usable() -> Iterator[None]:
    """Pass over what turns out to be absent, foreign or damaged, but not a failure of storage."""
    try:
        yield
    except StorageError:
        raise
    except TerasolveError:
        pass


_listeners: list[list[str]] = []
_held: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("held", default=None)


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Put our warnings in a list in place of issuing them, for work that may be done again."""
    token = _held.set(messages := list[str]())
    try:
        yield messages
    finally:
        _held.reset(token)


def muted_warnings() -> AbstractContextManager[object]:
    """Drop our warnings, for trials whose results nobody sees."""
    return held_warnings()


@contextmanager
def collected_warnings(messages: list[str]) -> Iterator[None]:
    """Also append our warnings to a list, whatever the warning filters do with them."""
    _listeners.append(messages)
    try:
        yield
    finally:
        _listeners[:] = [other for other in _listeners if other is not messages]


def warn(message: str) -> None:
    """Issue a `TerasolveWarning` that points at the caller's line, not at ours."""
    if (held := _held.get()) is not None:
        held.append(message)
        return
    for messages in _listeners:
        if message not in messages:
            messages.append(message)
    package = str(Path(__file__).parent)
    level, frame = 1, _getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, TerasolveWarning, stacklevel=level)
