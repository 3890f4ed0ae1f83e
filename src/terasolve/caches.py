"""Where compiled loops and fonts are kept if the installation and the home folder are read-only."""

import os
import stat
import tempfile
from pathlib import Path


def writable(folder: str | Path) -> bool:
    """Whether files can be made in a folder, which is created if need be."""
    # With no home folder, "~" stays as it is, and would be made in the working folder.
    if not os.path.isabs(folder):
        return False
    try:
        os.makedirs(folder, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def private_cache(name: str) -> str | None:
    """A lasting folder under the temporary one, if nobody else can have put files in it.

    What a cache holds is run as code, and the folder's name is easy to guess.
    """
    if os.name != "posix":
        return None
    user = os.geteuid()
    try:
        shared = Path(tempfile.gettempdir())
        folder = shared / f"terasolve-{user}"
        around = shared.stat()
        # Without the sticky bit, whoever can write there can swap the folder after the check.
        sticky = around.st_mode & stat.S_ISVTX
        if around.st_uid not in (0, user) or (around.st_mode & 0o022 and not sticky):
            return None
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
    except OSError:
        return None
    private = stat.S_ISDIR(found.st_mode) and found.st_uid == user and not found.st_mode & 0o077
    return str(folder / name) if private and writable(folder / name) else None
