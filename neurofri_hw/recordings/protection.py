"""Telling a file that cannot be made again from an earlier result, by its content."""

import re
from pathlib import Path

from neurofri_hw.core.errors import RecordingError
from neurofri_hw.recordings.ros.layout import is_metadata
from neurofri_hw.recordings.text.table import Table, encoding_of, looks_like_text

_OURS = re.compile(rb'\s*(\{"window"|window[, ]|<\?xml|<svg|<testsuite|\x89PNG|%PDF)')
_SETTINGS = re.compile(r'(?m)^\s*(\[signal\]|signal\s*[=.])|"hot_pixels"')  # a rig, or a calibration
KEPT_SUFFIXES = (".aedat4", ".aedat", ".dat", ".raw", ".toml")


def is_precious(path: Path) -> bool:
    """A recording, a trace, a rig or a calibration; or anything else that is not text."""
    if not path.is_file():
        return False
    try:
        with path.open("rb") as file:
            head = file.read(1 << 16)
        if path.suffix.lower() in KEPT_SUFFIXES or not head or _OURS.match(head):
            return path.suffix.lower() in KEPT_SUFFIXES
        if (
            is_metadata(head)
            or not looks_like_text(head)
            or _SETTINGS.search(head.decode(encoding_of(head), "replace"))
        ):
            return True
        return bool(Table(path).sample)
    except (OSError, RecordingError):
        return True
