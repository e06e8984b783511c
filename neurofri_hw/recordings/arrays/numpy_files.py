"""NumPy's .npy and .npz. The arrays stay on disk, and nothing is ever unpickled.

Ref: the documentation of `numpy.lib.format`.
"""

import io
import shutil
import tempfile
import zipfile
from math import prod
from typing import IO, Any

import numpy as np

from neurofri_hw.recordings.arrays.array_file import ArrayFile
from neurofri_hw.recordings.file_source import ABSURD, is_absurd

MOST_MEMBERS, LONGEST_HEADER = 256, 1 << 16
PICKLED = "it holds Python objects, which are never unpickled; save the events as a plain or a structured array"


class Stored:
    """An array that is mapped only while a part of it is copied, so that what was read does not stay in memory."""

    def __init__(self, file: IO[bytes], offset: int, dtype: np.dtype, shape: tuple[int, ...], fortran: bool) -> None:
        self._file, self._offset, self._fortran, self.dtype, self.shape = file, offset, fortran, dtype, shape

    def __getitem__(self, which: Any) -> np.ndarray:
        if not prod(self.shape):
            return np.empty(self.shape, self.dtype)[which]
        whole = np.memmap(self._file, self.dtype, "r", self._offset, (prod(self.shape),))
        return np.array(whole.reshape(self.shape, order="F" if self._fortran else "C")[which])


class Npy(ArrayFile):
    form = "NumPy"
    marks_over_range = False

    def _arrays(self) -> dict[str, Any]:
        array = self._stored(self.file, self.length)
        if array.dtype.hasobject:
            raise self.error(PICKLED)
        return {"events": array}

    def _stored(self, file: IO[bytes], end: int) -> Stored:
        """The array that starts here."""
        start, head = file.tell(), io.BytesIO(file.read(LONGEST_HEADER))
        first_version = np.lib.format.read_magic(head) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
        (shape, fortran, dtype), there = read(head), end - start - head.tell()
        declared = prod(shape) * dtype.itemsize
        if declared > there and not dtype.hasobject:
            if fortran or is_absurd(declared, there) or there * shape[0] < declared or shape[0] < max(shape):
                raise self.error(
                    f"it declares {declared} bytes of data but holds {there}, so it is damaged; copy it again"
                )
            self.warn("the file is cut short; what came before that was read")
            shape = (there * shape[0] // declared, *shape[1:])
        elif declared < there and not dtype.hasobject:
            self.warn("bytes after the array that the header declares were left out", there - declared)
        return Stored(file, end - there, dtype, shape, fortran)


class Npz(Npy):
    def _arrays(self) -> dict[str, Any]:
        archive, arrays = zipfile.ZipFile(self.file), {}
        for member in archive.infolist()[:MOST_MEMBERS]:
            archive.open(member).close()  # it compares the two copies of the name, so a damaged one hides no column
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")][:MOST_MEMBERS]
        if not members:
            raise self.error("this is a zip archive with no NumPy arrays; unpack it first")
        if is_absurd(sum(member.file_size for member in members), self.length):
            raise self.error(ABSURD)
        unpacked = self.resources.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        for member in members:
            start = unpacked.seek(0, 2)
            with archive.open(member) as packed:
                shutil.copyfileobj(packed, unpacked)
            end = unpacked.tell()
            unpacked.seek(start)
            arrays[member.filename.removesuffix(".npy")] = self._stored(unpacked, end)
        if all(array.dtype.hasobject for array in arrays.values()):
            raise self.error(PICKLED)
        return {name: array for name, array in arrays.items() if not array.dtype.hasobject}
