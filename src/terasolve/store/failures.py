"""Whose fault a failure of storage is, and what to do about it."""

import errno
import re
from collections.abc import Mapping
from typing import Any

from terasolve.errors import InfrastructureError, StorageError, TerasolveError
from terasolve.store.retries import is_passing, status_of
from terasolve.store.s3 import NoListingError
from terasolve.store.secrets import scrubbed

NO_LISTING = (
    "The credentials do not allow listing (s3:ListBucket), without which a file that is missing "
    "cannot be told from one that is forbidden"
)
_USERS_FAULTS = (
    PermissionError,
    FileNotFoundError,
    FileExistsError,
    NotADirectoryError,
    IsADirectoryError,
    ValueError,
    TypeError,
    ImportError,
)
#: botocore's.
_USERS_FAULTS_BY_NAME = re.compile("Credentials|ParamValidation|ProfileNotFound")


def explained(
    error: Exception, heading: str, options: Mapping[str, Any], *, local: bool
) -> TerasolveError:
    what = str(error).rstrip(".") or type(error).__name__
    cause = scrubbed(f"{heading}: {what}.", options)
    if isinstance(error, NoListingError):
        return TerasolveError(
            f"{cause} {NO_LISTING}. Check the path and the credentials. In place of a glob "
            "or a folder, give a list of the files."
        )
    if not local and is_passing(error):
        return StorageError(
            f"{cause} The storage kept failing, or cannot be reached. Run again later: "
            "finished work is kept."
        )
    if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return InfrastructureError(
            f"{cause} The disk is full. Free some space and run again: finished work is kept."
        )
    mend = (
        "the path and its permissions" if local else "the URL, the credentials and storage_options"
    )
    named = _USERS_FAULTS_BY_NAME.search(type(error).__name__)
    users = isinstance(error, _USERS_FAULTS) or named or status_of(error)
    return (TerasolveError if users else StorageError)(f"{cause} Check {mend}.")
