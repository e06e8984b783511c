"""Tables of numbers as people save them: any common encoding, delimiter and decimal mark, with titles and comments."""

import codecs
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from neurofri_hw.core.errors import RecordingError
from neurofri_hw.recordings.file_source import open_file
from neurofri_hw.recordings.text.gzipped import GZIP, Unpacking

MAX_LINE = 1 << 16
CHUNK_CHARACTERS = 1 << 21
SAMPLE_LINES = 2000
COMMENTS = ("#", "%", "//")
UNITS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}  # how many make a second
_UNIT_WORDS = {
    **{unit: unit for unit in UNITS},
    **{prefix + word: unit for prefix, unit in (("", "s"), ("m", "ms"), ("u", "us"), ("n", "ns")) for word in ("sec",)},
    **{
        prefix + word: unit
        for prefix, unit in (("", "s"), ("milli", "ms"), ("micro", "us"), ("nano", "ns"))
        for word in ("second", "seconds")
    },
}
_MARKS = [(codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16")]
_MARKS += [(codecs.BOM_UTF16_BE, "utf-16"), (codecs.BOM_UTF8, "utf-8-sig")]
_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?\s*", re.ASCII)
_WORDS = {"true": "1", "false": "0", "off": "0", "on": "1", "\u2212": "-", "\xa0": " ", '"': "", "\ufeff": ""}


def encoding_of(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[:4096:2], head[1:4096:2]
    if odd and odd.count(0) > 0.9 * len(odd) and not even.count(0):
        return "utf-16-le"
    if odd and even.count(0) > 0.9 * len(even) and not odd.count(0):
        return "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def looks_like_text(head: bytes) -> bool:
    """A stray control character or a tail of zeros is damage to a text file, not another format."""
    text = head.decode(encoding_of(head), errors="replace").rstrip("\0")
    body = re.sub(r"\A([#%][^\n\0]*\n)+", "", text)[:8192]
    return bool(text) and len(re.findall(r"[\x00-\x08\x0e-\x19\x1b-\x1f]", body)) <= 0.02 * len(body)


def name_words(name: str) -> list[str]:
    """`Time [µs]` and `timeUs` both give time, us."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower().replace("µ", "u").replace("μ", "u")
    return re.findall(r"[a-z]+", spaced)


def unit_in(name: str) -> str | None:
    return next((_UNIT_WORDS[word] for word in reversed(name_words(name)) if word in _UNIT_WORDS), None)


@dataclass(frozen=True, eq=False)
class Rows:
    """One chunk of a table."""

    values: np.ndarray  # float64, a column for each that was asked for
    lines: list[str]  # the cleaned text, a line for each row
    unreadable: list[int]  # for each line that was left out, the row that follows it
    comments: list[str]
    last: bool  # the file ends in the last row, with no line end


class Table:
    def __init__(self, path: Path) -> None:
        self.path, self.position = path, 0
        self.damage = ""
        with open_file(path) as file:
            self.packed = file.read(len(GZIP)) == GZIP
            file.seek(0)
            self._encoding = encoding_of(self._unpacked(file).read(1 << 16))
        head = next(self._texts(), "").split("\n")[: SAMPLE_LINES + 1]
        self._delimiter: str | None = None
        # A comma is tried last: beside another delimiter it is a decimal mark.
        shapes = {delimiter: self._shapes(head, delimiter) for delimiter in (";", "\t", "|", None, ",")}
        tallies = {delimiter: Counter(shape for shape in found if shape[0]) for delimiter, found in shapes.items()}

        def merit(delimiter: str | None) -> tuple[int, float, bool, int]:
            (numbers, fields), rows = max(tallies[delimiter].items(), key=lambda item: item[::-1], default=((0, 0), 0))
            return rows * (2 if fields > 1 else 1), numbers / max(fields, 1), delimiter != ",", numbers

        self._delimiter = max(shapes, key=merit)
        commonest = max(tallies[self._delimiter].items(), key=lambda item: item[::-1], default=None)
        found = shapes[self._delimiter]
        self._skipped = found.index(commonest[0]) if commonest else len(head)
        numbers, self.width = commonest[0] if commonest else (0, 0)
        while self._skipped and self._is_spoilt_row(head[: self._skipped], numbers):
            self._skipped -= 1
        self.sample = [
            self._fields(line, self._delimiter) for line, s in zip(head, found) if commonest and s == commonest[0]
        ]
        self.preamble = [line for line in head[: self._skipped] if line.strip(" \t,;|\ufeff")]

    @property
    def numeric(self) -> list[int]:
        """The columns that hold numbers."""
        return _numeric(self.sample[0]) if self.sample else []

    def _is_spoilt_row(self, lines: list[str], numbers: int) -> bool:
        """Whether the last of these lines is data with one bad cell, which must not pass for a title."""
        *above, fields = (self._fields(line, self._delimiter) for line in lines[-2:])
        good = len(_numeric(fields))
        cut_short = len(fields) == self.width - 1 and lines[-1].rstrip().endswith(self._delimiter or " ")
        names = not any(map(any, above)) and re.search("[a-z]{4}", "".join(fields))  # such as time,1,2
        return (len(fields) == self.width or cut_short) and good == numbers - 1 > 0 and not names

    def headers(self, width: int | None = None) -> Iterator[list[str]]:
        """The lines above the data that could name its columns, or so many columns, nearest first."""
        width = width or self.width
        for line in reversed(self.preamble[-20:]):
            text = re.sub(r"\s+(?=[(\[])", "", line.lstrip("#%/ \ufeff").replace('"', "")).rpartition(": ")[2]
            for delimiter in (self._delimiter, ",", ";", "\t", None):
                names = [name.strip() for name in text.strip().rstrip(delimiter).split(delimiter)]
                if len(names) == width or (not width and len(names) > 1):
                    yield names
                    break

    def _shapes(self, lines: list[str], delimiter: str | None) -> list[tuple[int, int]]:
        """How many numbers and how many fields each line holds; zeros if it is not mostly numbers."""
        shapes = []
        for line in lines:
            fields = self._fields(line, delimiter)
            numbers = len(_numeric(fields))
            shapes.append((numbers, len(fields)) if 2 * numbers > len(fields) else (0, 0))
        return shapes

    def _fields(self, line: str, delimiter: str | None) -> list[str]:
        text = re.split("#|%|//", _cleaned(line, delimiter), maxsplit=1)[0].strip().rstrip(delimiter)
        return [field.strip() for field in text.split(delimiter)]

    def _unpacked(self, file: BinaryIO) -> BinaryIO:
        return io.BufferedReader(Unpacking(file, self.path, partial(setattr, self, "damage"))) if self.packed else file

    def _texts(self) -> Iterator[str]:
        """Whole lines; only the last text may lack a line end."""
        with open_file(self.path) as file:
            reader, rest = io.TextIOWrapper(self._unpacked(file), self._encoding, errors="replace"), ""
            while text := reader.read(CHUNK_CHARACTERS):
                self.position = file.tell()
                whole, end, rest = _zeros_as_one(rest + text).rpartition("\n")
                if len(rest) > MAX_LINE or (self.position <= 2 * CHUNK_CHARACTERS and _too_long(whole)):
                    raise RecordingError(
                        f"{self.path}: a line is over the limit of {MAX_LINE} characters; put one row on each line"
                    )
                if len(text) < CHUNK_CHARACTERS:
                    whole, end, rest = whole + end + rest, "", ""
                yield self._without_zeros(whole + end)
            if rest:
                yield self._without_zeros(rest)

    def _without_zeros(self, text: str) -> str:
        """Zeros stand where a crash or a bad copy lost some text, so the rows that they touch are made unreadable."""
        if text.endswith("\0"):
            self.damage = "the file ends in zeros, so it may be cut short; what came before them was read"
        return text.removesuffix("\0").replace("\0", "?\n?")

    def rows(self, columns: list[int]) -> Iterator[Rows]:
        for index, text in enumerate(self._texts()):
            comments = re.findall(r"^# *(.*)", text, re.MULTILINE) if "#" in text else []
            if not index:
                text = "".join(text.split("\n", self._skipped)[self._skipped :])
            text = _cleaned(text, self._delimiter)
            if any(mark in text for mark in COMMENTS):
                text = re.sub("(#|%|//).*", "", text)
            lines = [line for line in text.split("\n") if line.strip(" \t,;|\x1a")]
            unreadable: list[int] = []
            try:
                values = self.load(lines, columns, float)
                if not np.isfinite(values).all():
                    raise ValueError
            except ValueError:
                lines, unreadable = self._sound(lines, columns)
                values = self.load(lines, columns, float)
            yield Rows(values, lines, unreadable, comments, not text.endswith("\n") and len(lines) not in unreadable)

    def load(self, lines: list[str], columns: list[int], dtype: type | str) -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):  # of an empty list
            values = np.loadtxt(lines, dtype, delimiter=self._delimiter, usecols=columns, comments=None, ndmin=2)
        return values.reshape(-1, len(columns))

    def _sound(self, lines: list[str], columns: list[int]) -> tuple[list[str], list[int]]:
        sound: list[str] = []
        unreadable, repeated = [], {_cleaned(line, self._delimiter) for line in self.preamble}
        for line in lines:
            fields = line.split(self._delimiter)
            numbers = max(columns) < len(fields) and all(_NUMBER.fullmatch(fields[column]) for column in columns)
            if numbers and all(abs(float(fields[column])) < np.inf for column in columns):
                sound.append(line)
            elif line not in repeated:
                unreadable.append(len(sound))
        return sound, unreadable


def _zeros_as_one(text: str) -> str:
    return re.sub("\0+", "\0", text) if "\0" in text else text


def _numeric(fields: list[str]) -> list[int]:
    return [place for place, field in enumerate(fields) if _NUMBER.fullmatch(field)]


def _too_long(text: str) -> bool:
    return max(map(len, text.split("\n"))) > MAX_LINE


def _cleaned(text: str, delimiter: str | None) -> str:
    text = text.lower()
    if "#" in text:  # a spreadsheet's error is a bad cell, not a comment
        text = re.sub(r"#(n/a\b|div/0!|[a-z]+[!?](?=[,;\t]|$))", "nan", text, flags=re.MULTILINE)
    if delimiter != ",":
        text = text.replace(",", ".")
    elif '"' in text:
        text = re.sub(r'"([-+]?\d+),(\d+(?:e[-+]?\d+)?)"', r"\1.\2", text)
    for word, plain in _WORDS.items():
        text = text.replace(word, plain)
    return text
