"""The one exception and the one warning that terasolve raises on purpose."""

import warnings
from pathlib import Path
from sys import _getframe


class TerasolveError(Exception):
    """Something the user can mend. The message names the cause and the mend."""


class TerasolveWarning(UserWarning):
    """A result that was produced but is doubtful."""


def warn(message: str) -> None:
    """Issue a `TerasolveWarning` that points at the caller's line, not at ours."""
    package = str(Path(__file__).parent)
    level, frame = 1, _getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, TerasolveWarning, stacklevel=level)
