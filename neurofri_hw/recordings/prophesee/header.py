"""The header of RAW and DAT files: lines that start with %.

Ref: OpenEB 3.0 and 5.1, psee_raw_file_header.cpp and device_system_id.h, for what an old header leaves unsaid.
"""

import re
from typing import NamedTuple

Size = tuple[int, int]
VGA, HD = (640, 480), (1280, 720)


class System(NamedTuple):
    encoding: str  # where the header names none
    size: Size


# Prophesee's cameras, by their system_ID.
SYSTEMS = {
    **dict.fromkeys((21, 23, 25, 28, 29, 33, 34, 35, 41, 151, 153, 161, 162), System("evt2", VGA)),
    **dict.fromkeys((26, 31, 39), System("evt2", HD)),
    40: System("evt3", VGA),
    **dict.fromkeys((30, 46, 48, 49, 50), System("evt3", HD)),
}
ENCODINGS = {"2": "evt2", "20": "evt2", "21": "evt2.1", "3": "evt3", "30": "evt3"}
# A time word, which is all that a quiet camera sends, has a byte over 127 in every four. A table of numbers has few.
MOST_BINARY_IN_TEXT, SAMPLE_BYTES = 1 / 8, 8192
_LINES = re.compile(rb"(?:% (?!end\r?\n)[^\x00-\x08\n\x0e-\x1f]*\n)*(?:% end\r?\n)?")
_OWN_KEYS = {"evt", "format", "system_id", "geometry", "plugin_name", "serial_number"}


class Header:
    def __init__(self, head: bytes) -> None:
        lines = _LINES.match(head)
        assert lines is not None
        self.length, self._text = lines.end(), lines[0].decode("latin-1").lower()
        self.fields: dict[str, str] = dict(re.findall(r"^% +(\S+)[ \t]*([^\n]*?)[ \t\r]*$", self._text, re.M))

    @property
    def declares_dat(self) -> bool:
        return "% data file containing" in self._text or self.fields.get("version") in ("1", "2")

    @property
    def names_an_encoding(self) -> bool:
        return "format" in self.fields or "evt" in self.fields

    @property
    def encoding(self) -> str | None:
        """Of the words, if it is one that is read."""
        if not self.names_an_encoding:
            return self._system.encoding if self._system else None
        named = re.match(r"evt([\d.]+)", self.fields.get("format", "evt" + self.fields.get("evt", "")))
        return ENCODINGS.get(named[1].replace(".", "")) if named else None

    @property
    def size(self) -> Size | None:
        width, height = (re.search(rf"\b{side}[= ](\d{{1,9}})", self._text) for side in ("width", "height"))
        if width and height:
            return int(width[1]), int(height[1])
        if geometry := re.match(r"(\d{1,9})x(\d{1,9})", self.fields.get("geometry", "")):
            return int(geometry[1]), int(geometry[2])
        return self._system.size if self._system else None

    @property
    def _system(self) -> System | None:
        """Another maker of cameras may give the numbers other meanings."""
        makers = {value for key, value in self.fields.items() if key.endswith("integrator_name") and value}
        number = re.fullmatch(r"(0x[\da-f]{1,8})|\d{1,9}", self.fields.get("system_id", ""))
        if not number or makers - {"prophesee"}:
            return None
        return SYSTEMS.get(int(number[0], 16 if number[1] else 10))


def is_prophesee(head: bytes) -> bool:
    """Whether Prophesee's header is followed by words, and not by a table of text that was exported with it."""
    header = Header(head)
    if not (header.declares_dat or header.fields.keys() & _OWN_KEYS):
        return False
    body = head[header.length :].rstrip(b"\0")[:SAMPLE_BYTES]
    return len(re.findall(rb"[^\t\n\r -~]", body)) > MOST_BINARY_IN_TEXT * len(body)
