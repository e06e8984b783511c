"""MATLAB's files up to version 7, which can only be read whole. Version 7.3 is HDF5.

Versions 5 to 7 share the "Level 5" format. Version 4, which PicoScope writes, has its own. The tests check both against
SciPy's writer. SciPy's reader is not used, since it trusts the sizes that a file declares.
"""

import re
import struct
import zlib
from collections.abc import Iterator
from math import prod
from typing import Any, NamedTuple

import numpy as np

from neurofri_hw.recordings.arrays.array_file import ArrayFile
from neurofri_hw.recordings.file_source import ABSURD, is_absurd

HEADER_BYTES, TAG_BYTES, MOST_BYTES, DEEPEST = 128, 8, 2 << 30, 6
MATRIX, COMPRESSED = 14, 15  # types of element
NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
STRUCT, FIRST_NUMERIC, LAST_NUMERIC = 2, 6, 15  # classes of matrix
LEVEL_4_NUMBERS = ("f8", "f4", "i4", "i2", "u2", "u1")
LEVEL_4_HEADER_BYTES, LONGEST_NAME = 20, 64


class _Level4(NamedTuple):
    """The header of one of version 4's matrices."""

    name: str
    dtype: np.dtype
    shape: tuple[int, int]
    real: bool  # and neither text nor sparse
    start: int  # of the numbers
    end: int


def _level_4(data: bytes, place: int) -> _Level4 | None:
    """Five int32 and a name. The first one's decimal digits give the byte order, the type of number and the class."""
    for machine, order in enumerate("<>") if place + LEVEL_4_HEADER_BYTES < len(data) else ():
        kind, rows, columns, imaginary, letters = struct.unpack_from(f"{order}5I", data, place)
        precision, form = divmod(kind - 1000 * machine, 10)
        if not (0 <= precision < len(LEVEL_4_NUMBERS) and form <= 2 and imaginary <= 1 and letters <= LONGEST_NAME):
            continue
        start, dtype = place + LEVEL_4_HEADER_BYTES + letters, np.dtype(order + LEVEL_4_NUMBERS[precision])
        if name := re.fullmatch(rb"([ -~]+)\0+", data[start - letters : start]):
            end = start + rows * columns * dtype.itemsize * (1 + imaginary)
            return _Level4(name[1].decode(), dtype, (rows, columns), not form and not imaginary, start, end)
    return None


def is_matlab(head: bytes) -> bool:
    return head.startswith(b"MATLAB") or _level_4(head, 0) is not None


def _level_4_arrays(data: bytes) -> Iterator[tuple[str, np.ndarray]]:
    place = 0
    while place < len(data):
        if (matrix := _level_4(data, place)) is None or matrix.end > len(data):
            raise ValueError(f"there is no whole variable at byte {place}")
        if matrix.real:
            numbers = np.frombuffer(data, matrix.dtype, prod(matrix.shape), matrix.start)
            yield matrix.name, numbers.reshape(matrix.shape, order="F")
        place = matrix.end


class Matlab(ArrayFile):
    form = "MATLAB"

    def _arrays(self) -> dict[str, Any]:
        if self.length > MOST_BYTES:
            raise self.error("it is too large to read whole; save it with -v7.3")
        if self.read_at(0, 6) != b"MATLAB":
            return dict(_level_4_arrays(self.read_at(0, self.length)))
        self._order, self._unpacked = ">" if self.read_at(HEADER_BYTES - 2, 2) == b"MI" else "<", 0
        arrays: dict[str, Any] = {}
        for kind, body in self._elements(memoryview(self.read_at(HEADER_BYTES, self.length))):
            kind, body = next(self._elements(self._unpack(body))) if kind == COMPRESSED else (kind, body)
            arrays.update(self._matrix(body, "") if kind == MATRIX else ())
        return arrays

    def _unpack(self, body: memoryview) -> memoryview:
        size = TAG_BYTES + struct.unpack(f"{self._order}II", zlib.decompressobj().decompress(body[:4096], TAG_BYTES))[1]
        self._unpacked += size
        if is_absurd(self._unpacked, self.length) or self._unpacked > MOST_BYTES:
            raise self.error(ABSURD)
        unpacker = zlib.decompressobj()
        data = unpacker.decompress(body, size + 1)
        if not unpacker.eof:
            raise ValueError("a variable does not end where it says")
        return memoryview(data)

    def _elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        place = 0
        while place < len(data):
            kind, size = struct.unpack_from(f"{self._order}II", data, place)
            if kind >> 16:  # up to four bytes fit in the tag itself
                yield kind & 0xFFFF, data[place + 4 : place + 4 + min(kind >> 16, 4)]
                size = 0
            elif place + TAG_BYTES + size > len(data):
                raise ValueError(f"an element declares {size} bytes that are not there")
            else:
                yield kind, data[place + TAG_BYTES : place + TAG_BYTES + size]
            place += TAG_BYTES + size + (-size % 8 if kind != COMPRESSED else 0)

    def _numbers(self, element: tuple[int, memoryview]) -> np.ndarray:
        return np.frombuffer(element[1], self._order + NUMBERS[element[0]])

    def _matrix(self, body: memoryview, path: str) -> Iterator[tuple[str, np.ndarray]]:
        """The arrays of numbers in it, by their paths."""
        parts = self._elements(body)
        kind = self._numbers(next(parts))[0] & 0xFF if len(body) and path.count("/") < DEEPEST else 0
        if kind != STRUCT and not FIRST_NUMERIC <= kind <= LAST_NUMERIC:
            return
        shape, path = self._numbers(next(parts)).tolist(), path + bytes(next(parts)[1]).decode("latin-1")
        if kind != STRUCT:
            yield path, self._numbers(next(parts)).reshape(shape, order="F")
        elif prod(shape) == 1:
            width = int(self._numbers(next(parts))[0])
            for name, (_, field) in zip(np.frombuffer(next(parts)[1], f"S{width}"), parts):
                yield from self._matrix(field, f"{path}/{name.decode('latin-1')}")
