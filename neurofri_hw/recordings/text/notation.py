"""How a table writes its numbers: decimal marks, thousands separators, and words that stand for numbers."""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

NUMBER = re.compile(r"\s*[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf)\s*", re.ASCII)
# Before the thousands separator is known, cleaning turns a comma into a point and leaves the others.
# In India, the groups before the last have two digits.
GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(\.\d\d)*([.' ]\d{3})+(\.\d+)?", re.ASCII)
FEWEST_PROOFS = 3  # cells that can only have thousands separators. Fewer may be damaged
LINES_AROUND = 1000  # the first separator, in which the order of a column is looked at
_COMMA = "\x01"  # stands for a comma inside a cell
_WORDS = {"true": "1", "false": "0", "off": "0", "on": "1", "\u2212": "-", '"': "", "\ufeff": "", _COMMA: "."}
# The infinity sign in other encodings, as it looks once the file has been taken for Windows-1252.
_GARBLED_INFINITIES = [
    "\u221e".encode(encoding).decode("cp1252", "replace").lower()
    for encoding in ("utf-8", "gbk", "big5", "cp932", "cp949")
]
_INFINITY = re.compile(r"\u221e|1[.\x01]#inf\d*|\b(infini(ty|to)?|unendlich)\b")
_QUOTED_COMMAS = re.compile(r'(?<![^,\n]) ?"[^"\n]*,[^"\n]*"(?![^,\n])')
_FIXED_SPACE = re.compile(r"(?<=\d)[\xa0\u202f\u2009\u2019](?=\d{3}(?!\d))")
_SPREADSHEET_ERROR = re.compile(r"#(n/a\b|div/0!|[a-z]+[!?](?=[,;\t\x01]|$))", re.MULTILINE)


class Notation(NamedTuple):
    delimiter: str | None  # None for white space
    thousands: str = ""
    doubtful: bool = False  # the decimal mark could as well be a thousands separator

    def cleaned(self, text: str) -> str:
        """With no comments, and with numbers as NumPy reads them."""
        text = self._marked(text)
        if self.thousands:
            text = _grouped(self.thousands).sub(lambda number: number[0].replace(self.thousands, ""), text)
            # What is left of a damaged number must not pass for a fraction.
            text = text.replace(self.thousands, "?") if self.thousands != " " else text
        for word, plain in _WORDS.items():
            text = text.replace(word, plain)
        return text

    def _marked(self, text: str) -> str:
        text = text.lower()
        if self.delimiter != ",":
            text = text.replace(",", _COMMA)
        elif '"' in text:
            text = _QUOTED_COMMAS.sub(_inside_quotes, text)
        if not text.isascii():
            text = _FIXED_SPACE.sub("'", text) if self.delimiter or " " in text or "\t" in text else text
            text = text.replace("\xa0", " ")
            for garbled in _GARBLED_INFINITIES:
                text = text.replace(garbled, "inf")
        if "\u221e" in text or "inf" in text or "unendlich" in text:
            text = _INFINITY.sub("inf", text)
        if "#" in text:  # a spreadsheet's error is a bad cell, not a comment
            text = _SPREADSHEET_ERROR.sub("nan", text)
        return re.sub("(#|%|//).*", "", text) if "#" in text or "%" in text or "//" in text else text

    def with_thousands(self, texts: Iterable[str]) -> "Notation":
        """Reads on until the rows show whether 1,234 has a fraction."""
        unproven = ""
        for text in map(self._marked, texts):
            marks = [mark for mark in (_COMMA, ".", "'", " ")[: 4 if self.delimiter else 3] if mark in text]
            uses = {mark: found for mark in marks if (found := _uses(mark, text))}
            for mark, found in uses.items():
                if found["decimal"] > found["thousands"]:
                    continue
                beside_points = mark == _COMMA and uses.get(".", Counter())["decimal"] >= FEWEST_PROOFS
                proven = found["thousands"] >= min(FEWEST_PROOFS, found.total() / 2)
                if proven or beside_points or mark in "' " or self._restores_order(mark, text):
                    return self._replace(thousands=mark)
                unproven = mark
            # Where commas or spaces split the cells, a point is the decimal mark unless it is proven not to be.
            plain_points = "." in uses and self.delimiter in (",", None)
            if plain_points or any(found["decimal"] for found in uses.values()):
                return self
            if not uses and re.search(r"\d{4}", text):
                return self
        return self._replace(doubtful=unproven == _COMMA or (unproven == "." and self.delimiter == ";"))

    def _restores_order(self, mark: str, text: str) -> bool:
        """Whether a column, such as one that goes from 998 to 1,002, rises only if this is a thousands separator."""
        lines, first = text.replace('"', "").split("\n"), text.count("\n", 0, text.index(mark))
        rows = [line.split(self.delimiter) for line in lines[max(0, first - LINES_AROUND) : first + LINES_AROUND]]
        for column in zip_longest(*rows, fillvalue=""):
            cells = [cell for cell in column if re.fullmatch(rf" *-?\d{{1,3}}([{mark}]\d{{3}})? *", cell, re.ASCII)]
            grouped, decimal = (np.diff([float(cell.replace(mark, new)) for cell in cells]) < 0 for new in ("", "."))
            if grouped.sum() < decimal.sum() and grouped.mean() <= 0.1:
                return True
        return False


def _inside_quotes(cell: re.Match[str]) -> str:
    """A whole row in quotes is no cell."""
    before, after = cell.string[cell.start() - 1 : cell.start()], cell.string[cell.end() : cell.end() + 1]
    return cell[0].replace(",", _COMMA) if "," in (before, after) or cell[0].count(",") == 1 else cell[0]


def _grouped(mark: str) -> re.Pattern[str]:
    lakhs = rf"(?:{_COMMA}\d\d)*" if mark == _COMMA else ""
    return re.compile(rf"(?<![\d.\x01])[1-9]\d{{0,2}}{lakhs}(?:[{mark}]\d{{3}})+(?![\de])", re.ASCII)


def _uses(mark: str, text: str) -> Counter[str]:
    """How many numbers use this mark as a decimal mark, as a thousands separator, or as either."""
    uses, grouped = Counter[str](), _grouped(mark)
    for number in re.finditer(rf"(?<![\d.\x01])\d+[{mark}]\d[\d.\x01e{mark}]*", text, re.ASCII):
        if not (groups := grouped.match(number[0])):
            uses["decimal"] += 1
        else:
            several = groups[0].count(mark) > 1 or number[0][groups.end() :].strip(mark)
            uses["thousands" if several else "either"] += 1
        if uses["decimal"] > uses["thousands"] + LINES_AROUND:
            break
    return uses
