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
from neurofri_hw.recordings.text.notation import FEWEST_PROOFS, GROUPED, NUMBER, Notation

MAX_LINE = 1 << 16
CHUNK_CHARACTERS = 1 << 21
SAMPLE_LINES = 2000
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
DOUBTFUL_MARK = "numbers such as 1,234 or 1.234 were read as fractions; if that is a thousands separator, remove it"
_BLANK = " \t,;|\x1a\ufeff"
# Micro is the only prefix outside ASCII, so it is what another encoding has garbled in a unit such as (?s).
_GARBLED_MICRO = re.compile(r"(?<=[(\[])[?\x80-\uffff]{1,3}(?=[sS](ec)?[)\]])")
_SPACE_BEFORE_A_UNIT = re.compile(r"(?<![)\]\s]) +(?=[(\[])")  # after a name, but not after another unit
_WITH_A_DECIMAL_COMMA = re.compile(r"\s*[-+]?\d+,\d+(e[-+]?\d+)?\s*", re.IGNORECASE)
_MISSING = ("", "nan")
_SETTING = re.compile(r"[a-z][a-z1 ()\[\]/_.=:]{3,}|dt|fs|sr|t0")  # its name, once cleaned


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
    name = name.replace("µ", "u").replace("μ", "u")
    name = _GARBLED_MICRO.sub("u", name)
    name = re.sub(r"(?<![a-zA-Z])([mun])S(?=(ec)?\b)", r"\1s", name)  # mS is not two words
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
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
        self.notation, shape, first = _commonest_shape(head)
        self.width = shape[1]
        sound = [line for line in head[first:] if _shape(_cells(line, self.notation)) == shape]
        self.sample = [_trimmed(_cells(line, self.notation)) for line in sound]
        padded = Counter(len(_cells(line, self.notation)) for line in sound)
        self._padded_width = max(padded, key=padded.__getitem__, default=0)  # with the empty cells at a row's end
        self._skipped = self._first_row(head, first)
        self.preamble = [line for line in head[: self._skipped] if line.strip(_BLANK)]
        self.numeric = self._numeric_columns(head[self._skipped :])
        if self.sample:
            self.notation = self.notation.with_thousands(self._bodies())

    def _numeric_columns(self, lines: list[str]) -> list[int]:
        """Those that most rows fill, and their neighbours that some do. Settings beside the rows stand apart."""
        if not self.sample:
            return []
        columns = _numeric(self.sample[0])
        others = set(range(columns[0], self._padded_width)) - set(columns)
        rows = [_cells(line, self.notation) for line in lines] if others else []
        for place in sorted(others):
            cells = {row[place] for row in rows if place < len(row)}
            if place - 1 in columns and _numeric(list(cells)) and len(cells) - len(_numeric(list(cells))) <= 1:
                columns.append(place)
        return sorted(columns)

    def _first_row(self, lines: list[str], first: int) -> int:
        """Rows above the first of the commonest shape must not pass for a preamble."""
        sure, padded = first, 0
        for place in reversed(range(first) if self.sample else ()):
            if not self._lines(lines[place]):
                continue
            cells = _cells(lines[place], self.notation)
            wanted = [cells[column] for column in _numeric(self.sample[0]) if column < len(cells)]
            fits = len(cells) == self._padded_width or len(_trimmed(cells)) == self.width
            numbers = _numeric(wanted) if fits else []
            whole = len(numbers) == len(_numeric(self.sample[0]))
            if whole or (place == sure - 1 and self._is_spoilt_row(lines[: place + 1])):
                sure = place
            elif 0 in numbers and all(n in numbers or cell in _MISSING for n, cell in enumerate(wanted)):
                # One short line may be a padded title, such as the sensor's size.
                padded += 1
                sure = place if padded > 1 or "nan" in wanted else sure
            else:
                break
        return sure

    def _is_spoilt_row(self, lines: list[str]) -> bool:
        """Whether the last of these lines is data with one bad cell, which must not pass for a title."""
        *above, fields = (_trimmed(_cells(line, self.notation)) for line in lines[-2:])
        good, numbers = len(_numeric(fields)), len(_numeric(self.sample[0]))
        cut_short = len(fields) == self.width - 1 and lines[-1].rstrip().endswith(self.notation.delimiter or " ")
        # Signals may be named by numbers, as in time,1,2.
        names = re.search("time" if any(above) else "[a-z]{4}", "".join(fields))
        setting = len(fields) == 2 and _SETTING.fullmatch(fields[0])
        return (len(fields) == self.width or cut_short) and good == numbers - 1 > 0 and not names and not setting

    def headers(self, width: int | None = None) -> Iterator[list[str]]:
        """The lines above the data that could name its columns, or so many columns, nearest first."""
        width = width or self.width
        for line in reversed(self.preamble[-20:]):
            text = line.lstrip("#%/ \ufeff").replace('"', "")
            text = _SPACE_BEFORE_A_UNIT.sub("", text).rpartition(": ")[2]
            for delimiter in (self.notation.delimiter, ",", ";", "\t", None):
                names = _trimmed([name.strip() for name in text.split(delimiter)])
                if len(names) == width or (not width and len(names) > 1):
                    yield names
                    break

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

    def _bodies(self) -> Iterator[str]:
        for index, text in enumerate(self._texts()):
            yield text if index else self._below_preamble(text)

    def _below_preamble(self, text: str) -> str:
        return "".join(text.split("\n", self._skipped)[self._skipped :])

    def _lines(self, text: str) -> list[str]:
        return [line for line in self.notation.cleaned(text).split("\n") if line.strip(_BLANK)]

    def rows(self, columns: list[int]) -> Iterator[Rows]:
        """Those whose cells in these columns are finite numbers."""
        for index, text in enumerate(self._texts()):
            comments = re.findall(r"^# *(.*)", text, re.MULTILINE) if "#" in text else []
            lines, values = self._parsed(self._lines(text if index else self._below_preamble(text)), columns)
            sound = np.isfinite(values).all(axis=1)
            bad = np.flatnonzero(~sound)
            if len(bad):
                lines, values = [line for line, keep in zip(lines, sound) if keep], values[sound]
            unreadable = (bad - np.arange(len(bad))).tolist()
            yield Rows(values, lines, unreadable, comments, not text.endswith("\n") and len(lines) not in unreadable)

    def numbers(self, columns: list[int]) -> Iterator[tuple[list[str], np.ndarray]]:
        """Every row, as cleaned text and as numbers. A cell that is no number is NaN."""
        for text in self._bodies():
            yield self._parsed(self._lines(text), columns)

    def load(self, lines: list[str], columns: list[int], dtype: type | str) -> np.ndarray:
        delimiter = self.notation.delimiter
        with warnings.catch_warnings(action="ignore"):  # of an empty list
            values = np.loadtxt(lines, dtype, delimiter=delimiter, usecols=columns, comments=None, ndmin=2)
        return values.reshape(-1, len(columns))

    def _parsed(self, lines: list[str], columns: list[int]) -> tuple[list[str], np.ndarray]:
        delimiter = self.notation.delimiter
        try:
            values = self.load(lines, columns, float)
        except ValueError:
            repeated = set(self._lines("\n".join(self.preamble)))
            lines = [line for line in lines if line not in repeated]
            rows = (line.split(delimiter) for line in lines)
            cells = (row[column] if column < len(row) else "" for row in rows for column in columns)
            values = np.array([float(cell) if NUMBER.fullmatch(cell) else np.nan for cell in cells])
            values = values.reshape(-1, len(columns))
        widths = np.array([line.count(delimiter) + 1 if delimiter else len(line.split()) for line in lines])
        for row in np.flatnonzero(widths > self._padded_width) if self.sample else ():
            if self._ran_together(_trimmed([cell.strip() for cell in lines[row].split(delimiter)])):
                values[row] = np.nan
        return lines, values

    def _ran_together(self, cells: list[str]) -> bool:
        """Whether the numbers of another row follow. A note after a row is harmless."""
        if len(cells) <= self._padded_width:
            return False
        if self.numeric == list(range(self.width)):
            return bool(NUMBER.fullmatch(cells[self.width]))
        return len(cells) >= 2 * self.width - 1 and len(_numeric(cells)) > len(self.numeric)


def _possible_delimiters(lines: list[str]) -> list[str | None]:
    """A space or a comma is inside the numbers if splitting there leaves pieces that nobody writes, as -0 or 007."""
    rows = [line for line in lines if re.match(r"\s*[-+]?\d", line)]
    delimiters: list[str | None] = [";", "\t", "|", None, ","]
    pairs = [row for row in rows if _WITH_A_DECIMAL_COMMA.fullmatch(row)]
    if 2 * len(pairs) > len(rows) and sum(bool(re.match(r"\s*(-0,|0,0)\d", row)) for row in pairs) >= FEWEST_PROOFS:
        delimiters.remove(",")
    cells = [cell for row in rows if "\t" in row for cell in _cells(row, Notation("\t")) if " " in cell]
    grouped = [cell for cell in cells if GROUPED.fullmatch(cell)]
    if 2 * len(grouped) > len(cells) and sum(" 0" in cell for cell in grouped) >= FEWEST_PROOFS:
        delimiters.remove(None)
    return delimiters


def _commonest_shape(lines: list[str]) -> tuple[Notation, tuple[int, int], int]:
    """The notation that makes most lines alike, their shape, and the first of them."""
    choices = []
    for delimiter in _possible_delimiters(lines):
        notation = Notation(delimiter)
        shapes = [_shape(_split(line, delimiter)) for line in notation.cleaned("\n".join(lines)).split("\n")]
        tally = Counter(shape for shape in shapes if shape[0])
        (numbers, fields), rows = max(tally.items(), key=lambda item: item[::-1], default=((0, 0), 0))
        # A comma is the last choice: beside another delimiter it is a decimal mark.
        merit = rows * (2 if fields > 1 else 1), numbers / max(fields, 1), delimiter != ",", numbers
        choices.append((merit, (notation, (numbers, fields), shapes.index((numbers, fields)) if rows else len(lines))))
    return max(choices, key=lambda choice: choice[0])[1]


def _shape(cells: list[str]) -> tuple[int, int]:
    """How many numbers and how many fields a line holds; zeros if it is not mostly numbers."""
    numbers = len(_numeric(cells))
    words = sum(cell not in _MISSING and not cell.startswith("0x") for cell in cells) - numbers
    return (numbers, len(_trimmed(cells))) if numbers > words else (0, 0)


def _cells(line: str, notation: Notation) -> list[str]:
    return _split(notation.cleaned(line), notation.delimiter)


def _split(line: str, delimiter: str | None) -> list[str]:
    return [cell.strip() for cell in line.split(delimiter)]


def _trimmed(cells: list[str]) -> list[str]:
    """Without the empty cells that pad a line."""
    return cells[: max((place + 1 for place, cell in enumerate(cells) if cell), default=0)]


def _numeric(cells: list[str]) -> list[int]:
    return [place for place, cell in enumerate(cells) if NUMBER.fullmatch(cell) or GROUPED.fullmatch(cell)]


def _zeros_as_one(text: str) -> str:
    return re.sub("\0+", "\0", text) if "\0" in text else text


def _too_long(text: str) -> bool:
    return max(map(len, text.split("\n"))) > MAX_LINE
