"""When a request to remote storage is made again, and for how long."""

import logging
import random
import time
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import TypeVar

from terasolve.errors import TerasolveError

Result = TypeVar("Result")

_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 5.0
#: Once storage has been given up on, tidying up after the failure waits this share as long.
_AFTER_GIVING_UP = 0.1
#: By name, since no back end's library has to be installed.
_CUT_SHORT = {
    "ClientPayloadError",
    "IncompleteRead",
    "IncompleteReadError",
    "ResponseStreamingError",
}
_UNANSWERED = {
    "ClientConnectionError",
    "ConnectionError",
    "FlexibleChecksumError",
    "HTTPClientError",
    "HttpProcessingError",
    "ResponseParserError",
    "TimeoutError",
}
_UNTRUSTED = {"SSLCertVerificationError", "ClientConnectorCertificateError"}
#: S3's codes with a status under 500 that blame the way there, not the request.
_PASSING_CODES = {
    "BadDigest",
    "IncompleteBody",
    "NoSuchUpload",
    "OperationAborted",
    "RequestTimeout",
    "SlowDown",
    "XAmzContentSHA256Mismatch",
}
_given_up: set[Hashable] = set()


@dataclass(frozen=True)
class Patience:
    """In seconds: how long a failing request is repeated, and how long silence may last."""

    retry_for: float
    timeout: float

    @classmethod
    def configured(cls) -> "Patience":
        return cls(_seconds("retry-for", "60s"), _seconds("timeout", "15s"))


def _seconds(name: str, default: str) -> float:
    import dask.config
    from dask.utils import parse_timedelta

    given = dask.config.get(key := f"terasolve.storage.{name}", default)
    try:
        seconds = float(parse_timedelta(given))
    except (ValueError, KeyError, TypeError, IndexError, AttributeError):
        seconds = -1
    if not (seconds > 0 or (seconds == 0 and name == "retry-for")):
        raise TerasolveError(f"Dask's setting {key} is a time such as {default!r}, not {given!r}.")
    return seconds


def retried(
    request: Callable[[], Result],
    seconds: float,
    storage: Hashable,
    worth_it: Callable[[BaseException], bool],
) -> Result:
    """The request's result, if it comes within so long of its first failure.

    The limit is a time and not a count, so that retries further down cannot multiply it.
    """
    deadline, longest = None, _FIRST_PAUSE
    while True:
        try:
            result = request()
        except Exception as error:
            if not worth_it(error):
                raise
            if deadline is None:
                share = _AFTER_GIVING_UP if storage in _given_up else 1
                deadline = time.monotonic() + seconds * share
            if (left := deadline - time.monotonic()) <= 0:
                _given_up.add(storage)
                raise
            logging.getLogger("terasolve").debug("Trying again after %s", type(error).__name__)
        else:
            _given_up.discard(storage)
            return result
        # At random, so that workers that were refused together do not come back together.
        time.sleep(min(left, longest * random.SystemRandom().uniform(0.5, 1)))
        longest = min(2 * longest, _LONGEST_PAUSE)


def is_passing(error: BaseException) -> bool:
    """Whether the same request may well succeed later."""
    # First, since aiohttp gives a status of 400 to an answer that it cannot parse.
    if (kinds := _kinds(error)) & (_CUT_SHORT | _UNANSWERED):
        return not kinds & _UNTRUSTED
    status = status_of(error) or 0
    busy = status in (408, 429) or (status >= 500 and status != 501)
    return busy or code_of(error) in _PASSING_CODES


def is_cut_short(error: BaseException) -> bool:
    """Whether an answer began, and broke off."""
    return bool(_kinds(error) & _CUT_SHORT)


def status_of(error: BaseException) -> int | None:
    """The HTTP status of a refusal, as botocore, aiohttp or gcsfs gives it."""
    for cause in _causes(error):
        response = getattr(cause, "response", None)
        about = response.get("ResponseMetadata", {}) if isinstance(response, dict) else {}
        status = about.get("HTTPStatusCode") or getattr(cause, "status", None)
        status = status or getattr(cause, "code", None)
        if isinstance(status, int) and status >= 300:
            return status
    return None


def code_of(error: BaseException) -> str | None:
    """S3's name for a refusal."""
    responses = (getattr(cause, "response", None) for cause in _causes(error))
    return next((r.get("Error", {}).get("Code") for r in responses if isinstance(r, dict)), None)


def _kinds(error: BaseException) -> set[str]:
    return {kind.__name__ for cause in _causes(error) for kind in type(cause).__mro__}


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    """fsspec reports a web server's every failure as a missing file, with the truth as cause."""
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__
