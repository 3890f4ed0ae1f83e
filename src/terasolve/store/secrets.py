"""Keeping credentials out of everything that is shown or stored."""

import os
import re
from collections.abc import Iterator, Mapping
from typing import Any

_HIDDEN = "***"
_SECRET_NAME = re.compile(
    r"secret|token|passw|credential|auth|key|signature|headers|connection_string", re.I
)
_USER_IN_URL = re.compile(r"(?<=://)[^/\s]+@")
_QUERY_IN_URL = re.compile(r"(https?://[^\s?'\"]+)\?[^\s'\"]+")
_ENVIRONMENT = (
    "AWS_ACCESS_KEY_ID",
    "AWS_SECRET_ACCESS_KEY",
    "AWS_SESSION_TOKEN",
    "JUPYTERHUB_API_TOKEN",
)
#: Anything shorter is no credential, and hiding it would garble ordinary words.
_SHORTEST = 6


def scrubbed(text: str, options: Mapping[str, Any] | None = None) -> str:
    """The text without the secrets among these options or in the environment, or in URLs."""
    for secret in [
        *_secrets(options or {}, False),
        *(os.environ.get(name, "") for name in _ENVIRONMENT),
    ]:
        if len(secret) >= _SHORTEST:
            text = text.replace(secret, _HIDDEN)
    return _QUERY_IN_URL.sub(rf"\1?{_HIDDEN}", _USER_IN_URL.sub(f"{_HIDDEN}@", text))


def _secrets(value: Any, secret: bool) -> Iterator[str]:
    if isinstance(value, Mapping):
        for name, inner in value.items():
            yield from _secrets(inner, secret or bool(_SECRET_NAME.search(str(name))))
    elif isinstance(value, list | tuple):
        for inner in value:
            yield from _secrets(inner, secret)
    elif secret and isinstance(value, str):
        yield value
