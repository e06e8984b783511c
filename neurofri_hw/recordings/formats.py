"""The table of file formats, told by their content. A new one is a module and a row here."""

import logging
import os
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import NamedTuple, cast

from neurofri_hw.core.errors import NotEvents, RecordingError
from neurofri_hw.recordings.arrays.matlab import is_matlab
from neurofri_hw.recordings.file_source import FileSource, ReadOptions, open_file
from neurofri_hw.recordings.prophesee.header import is_prophesee
from neurofri_hw.recordings.ros.layout import is_bag
from neurofri_hw.recordings.text.gzipped import GZIP, unpacked_head
from neurofri_hw.recordings.text.table import looks_like_text

HEAD_BYTES = 1 << 19
_log = logging.getLogger(__name__)


class Format(NamedTuple):
    recognises: Callable[[bytes], bool]  # from a file's first bytes
    reader: str = ""  # "module:Class" of a FileSource; imported on use
    refusal: str = ""  # for a format that is known but not read

    @property
    def source(self) -> type[FileSource]:
        module, _, name = self.reader.partition(":")
        return cast(type[FileSource], getattr(import_module(f"neurofri_hw.recordings.{module}"), name))


def _starts(*magics: bytes) -> Callable[[bytes], bool]:
    return lambda head: head.startswith(magics)


def _foreign(what: str, *magics: bytes, remedy: str = "convert it to a format that is, such as .npy or text") -> Format:
    return Format(_starts(*magics), refusal=f"this is {what}, which is not read; {remedy}")


def _is_hdf5(head: bytes) -> bool:
    """The signature may follow a block of the user's, as in MATLAB's version 7.3."""
    return any(head.startswith(b"\x89HDF", place) for place in (0, 512, 1024, 2048, 4096))


UNPACK = "unpack it first"
WAV = Format(lambda head: head.startswith(b"WAVE", 8), refusal="this is a sampled trace, not a list of events")
BAG = Format(is_bag, "ros.bags:Bag")
FORMATS = (  # the first that recognises a file takes it
    Format(lambda head: not head, refusal="the file is empty; record or copy it again"),
    Format(_starts(b"#!AER-DAT1", b"#!AER-DAT2"), "aedat.version2:Aedat2"),
    Format(_starts(b"#!AER-DAT3"), "aedat.version3:Aedat3"),
    Format(_starts(b"#!AER-DAT4"), "aedat.version4:Aedat4"),
    Format(_starts(b"#!AER-DAT"), refusal="the AEDAT version is not one of 1, 2, 3.1 and 4; check the first line"),
    Format(_is_hdf5, "arrays.hdf5:Hdf5"),
    Format(_starts(b"\x93NUMPY"), "arrays.numpy_files:Npy"),
    Format(_starts(b"PK\x03\x04"), "arrays.numpy_files:Npz"),
    Format(is_matlab, "arrays.matlab:Matlab"),
    BAG,
    Format(_starts(b"7\x7f\x06\x82", b"7\x7f\x06\x83"), refusal="this is a database's log; name the .db3 beside it"),
    Format(is_prophesee, "prophesee.files:Prophesee"),  # before text, since a quiet camera's words can pass for that
    Format(lambda head: looks_like_text(unpacked_head(head)), "text.reader:TextEvents"),
    _foreign("a gzip archive that is damaged or holds no text", GZIP, remedy=UNPACK),
    _foreign(
        "a compressed archive",
        b"BZh9",
        b"\xfd7zXZ",
        b"7z\xbc\xaf",
        b"Rar!",
        b"(\xb5/\xfd",
        b'\x04"M\x18',
        remedy=UNPACK,
    ),
    Format(lambda head: head.startswith(b"ustar", 257), refusal=f"this is a tar archive, which is not read; {UNPACK}"),
    _foreign("a Git LFS pointer, not the recording itself", b"version https://git-lfs", remedy="run `git lfs pull`"),
    _foreign("an Axon Binary File", b"ABF ", b"ABF2", remedy="export the sweep as text or NumPy, with pyABF for one"),
    _foreign("an Event Stream file", b"Event Stream"),
    _foreign("a Parquet or Arrow table", b"PAR1", b"ARROW1"),
    _foreign(
        "a Python pickle", b"\x80\x04\x95", b"\x80\x05\x95", b"\x80\x02}", b"\x80\x02c", b"\x80\x03}", b"\x80\x03c"
    ),
    _foreign("a picture or a document", b"\x89PNG", b"\xff\xd8\xff", b"GIF8", b"%PDF", remedy="name a file of events"),
    WAV,
    Format(
        lambda head: head.startswith((b"ftyp", b"moov"), 4) or head.startswith((b"RIFF", b"\x1aE\xdf\xa3")),
        refusal="this is a video, which holds no events; name a file of events",
    ),
    Format(looks_like_text, "text.reader:TextEvents"),
    Format(_starts(b"% "), "prophesee.files:Prophesee"),
    Format(lambda head: True, "aedat.version2:Aedat2"),  # its header is optional, and the reader checks the times
)


def format_of(head: bytes) -> Format:
    return next(one for one in FORMATS if one.recognises(head))


def open_recording(path: Path, options: ReadOptions | None = None) -> FileSource:
    if os.path.isdir(path):
        found = BAG
    else:
        with open_file(path) as file:
            found = format_of(file.read(HEAD_BYTES))
    if found.refusal:
        raise (NotEvents if found is WAV else RecordingError)(f"{path}: {found.refusal}")
    source = found.source(path, options or ReadOptions())
    _log.info("opened %s: %s, %dx%d", path, source.info.format, source.info.width, source.info.height)
    return source
