"""MATLAB's files up to version 7, which can only be read whole. Version 7.3 is HDF5.

This is the "Level 5" format, and the tests check it against SciPy's writer. SciPy's reader is not used, since it trusts
the sizes that a file declares.
"""

import struct
import zlib
from collections.abc import Iterator
from math import prod
from typing import Any

import numpy as np

from neurofri_hw.recordings.arrays.array_file import ArrayFile
from neurofri_hw.recordings.file_source import ABSURD, is_absurd

HEADER_BYTES, TAG_BYTES, MOST_BYTES, DEEPEST = 128, 8, 2 << 30, 6
MATRIX, COMPRESSED = 14, 15  # types of element
NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
STRUCT, FIRST_NUMERIC, LAST_NUMERIC = 2, 6, 15  # classes of matrix


class Matlab(ArrayFile):
    form = "MATLAB"

    def _arrays(self) -> dict[str, Any]:
        if self.length > MOST_BYTES:
            raise self.error("it is too large to read whole; save it with -v7.3")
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
