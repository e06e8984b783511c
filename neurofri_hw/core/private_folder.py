"""A folder among the temporary ones that no other user can write to, move or replace.

Numba's cache is made of pickles and machine code, so whoever can write there can run code as the user.
"""

import os
import stat
from contextlib import suppress
from functools import cache
from pathlib import Path

TEMPORARY_FOLDERS = "/var/tmp", "/tmp"  # after TMPDIR. The first outlasts a restart
OWNER_ONLY = 0o700
ROOT = 0


@cache
def private_folder() -> Path | None:
    """It is made if need be. None if there is no such place, as on a system without POSIX owners."""
    if os.name != "posix":
        return None
    for place in filter(os.path.isabs, (os.environ.get("TMPDIR", ""), *TEMPORARY_FOLDERS)):
        with suppress(OSError):
            folder = Path(os.path.realpath(place)) / f"neurofri-hw-{os.geteuid()}"
            if all(map(_guards_its_entries, folder.parents)):
                with suppress(FileExistsError):
                    folder.mkdir(OWNER_ONLY)
                if _is_private(folder) and os.access(folder, os.W_OK):
                    return folder
    return None


def _guards_its_entries(folder: Path) -> bool:
    """Whoever may write to a folder may rename what is in it, unless it has the sticky bit."""
    status = folder.lstat()
    is_open = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH) and not status.st_mode & stat.S_ISVTX
    return status.st_uid in (ROOT, os.geteuid()) and not is_open


def _is_private(folder: Path) -> bool:
    status = folder.lstat()  # of a symbolic link itself, which is then no folder
    return stat.S_ISDIR(status.st_mode) and status.st_uid == os.geteuid() and status.st_mode & 0o777 == OWNER_ONLY
