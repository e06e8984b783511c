"""Files of events, a module per format. The format is told from the content."""

from pathlib import Path

from neurofri_hw.core.errors import RecordingError
from neurofri_hw.recordings.file_source import FileSource, ReadOptions, open_file

_FOREIGN = {
    b"\x89HDF": "an HDF5 file",
    b"#ROSBAG": "a ROS bag",
    b"\x93NUMPY": "a NumPy array",
    b"PK\x03\x04": "a zip archive",
    b"\x1f\x8b\x08": "a gzip archive",
    b"MATLAB": "a MATLAB file",
    b"version https://git-lfs": "a Git LFS pointer, not the recording itself",
}


def open_recording(path: Path, options: ReadOptions | None = None) -> FileSource:
    from neurofri_hw.recordings import prophesee
    from neurofri_hw.recordings.aedat import version2 as aedat2
    from neurofri_hw.recordings.aedat import version3 as aedat3
    from neurofri_hw.recordings.aedat import version4 as aedat4
    from neurofri_hw.recordings.text import reader as text
    from neurofri_hw.recordings.text.table import looks_like_text

    options = options or ReadOptions()
    with open_file(path) as file:
        head = file.read(1 << 19)
    if not head:
        raise RecordingError(f"{path}: the file is empty; record or copy it again")
    for magic, what in _FOREIGN.items():
        if head.startswith(magic):
            raise RecordingError(f"{path}: this is {what}; unpack it, or convert it to AEDAT or a text list of events")
    reader: type[FileSource] = aedat2.Aedat2
    if head.startswith(b"#!AER-DAT"):
        readers = {b"1": reader, b"2": reader, b"3": aedat3.Aedat3, b"4": aedat4.Aedat4}
        if head[9:10] not in readers:
            raise RecordingError(f"{path}: the AEDAT version is not one of 1, 2, 3.1 and 4; check the first line")
        reader = readers[head[9:10]]
    elif looks_like_text(head):
        reader = text.TextEvents
    elif head.startswith(b"% "):
        reader = prophesee.Prophesee
    return reader(path, options)
