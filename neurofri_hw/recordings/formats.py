"""The table of file formats, told by their content. A new one is a module and a row here."""

import logging
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from neurofri_hw.core.errors import RecordingError
from neurofri_hw.recordings.file_source import FileSource, ReadOptions, open_file
from neurofri_hw.recordings.text.table import looks_like_text

HEAD_BYTES = 1 << 19
_log = logging.getLogger(__name__)


class Format(NamedTuple):
    recognises: Callable[[bytes], bool]  # from a file's first bytes
    reader: str = ""  # "module:Class" of a FileSource; imported on use
    refusal: str = ""  # for a format that is known but not read


def _starts(*magics: bytes) -> Callable[[bytes], bool]:
    return lambda head: head.startswith(magics)


def _foreign(what: str, *magics: bytes) -> Format:
    return Format(
        _starts(*magics), refusal=f"this is {what}; unpack it, or convert it to AEDAT or a text list of events"
    )


FORMATS = (  # the first that recognises a file takes it
    Format(lambda head: not head, refusal="the file is empty; record or copy it again"),
    _foreign("an HDF5 file", b"\x89HDF"),
    _foreign("a ROS bag", b"#ROSBAG"),
    _foreign("a NumPy array", b"\x93NUMPY"),
    _foreign("a zip archive", b"PK\x03\x04"),
    _foreign("a gzip archive", b"\x1f\x8b\x08"),
    _foreign("a MATLAB file", b"MATLAB"),
    _foreign("a Git LFS pointer, not the recording itself", b"version https://git-lfs"),
    Format(_starts(b"#!AER-DAT1", b"#!AER-DAT2"), "aedat.version2:Aedat2"),
    Format(_starts(b"#!AER-DAT3"), "aedat.version3:Aedat3"),
    Format(_starts(b"#!AER-DAT4"), "aedat.version4:Aedat4"),
    Format(_starts(b"#!AER-DAT"), refusal="the AEDAT version is not one of 1, 2, 3.1 and 4; check the first line"),
    Format(looks_like_text, "text.reader:TextEvents"),
    Format(_starts(b"% "), "prophesee:Prophesee"),
    Format(lambda head: True, "aedat.version2:Aedat2"),  # its header is optional, and the reader checks the times
)


def open_recording(path: Path, options: ReadOptions | None = None) -> FileSource:
    with open_file(path) as file:
        head = file.read(HEAD_BYTES)
    found = next(one for one in FORMATS if one.recognises(head))
    if found.refusal:
        raise RecordingError(f"{path}: {found.refusal}")
    module, _, name = found.reader.partition(":")
    source: FileSource = getattr(import_module(f"neurofri_hw.recordings.{module}"), name)(
        path, options or ReadOptions()
    )
    _log.info("opened %s: %s, %dx%d", path, source.info.format, source.info.width, source.info.height)
    return source
