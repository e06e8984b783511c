import struct
import sys

import pytest

from neurofri_hw import RecordingError
from tests.streams import read, rows

EVENTS = [(64 + n, 3 * n, 2 * n, n % 2) for n in range(50)]
EVT2 = b"% evt 2.0\n% geometry 640x480\n% end\n" + struct.pack("<I", 8 << 28 | 1)
EVT2 += b"".join(struct.pack("<I", on << 28 | t - 64 << 22 | x << 11 | y) for t, x, y, on in EVENTS)
DAT = b"% Version 2\n% Width 640\n% Height 480\n\x0c\x08"
DAT += b"".join(struct.pack("<II", t, on << 28 | y << 14 | x) for t, x, y, on in EVENTS)


@pytest.mark.parametrize("data", [EVT2, DAT], ids=["raw", "dat"])
@pytest.mark.parametrize("cut", [0, 1])
def test_events(tmp_path, data, cut):
    (tmp_path / "events").write_bytes(data[: len(data) - cut])
    events, info, warnings = read(tmp_path / "events")
    assert (rows(events), info.width, "cut short" in warnings) == (EVENTS[: 50 - cut], 640, cut)


def test_the_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "faery.extension", None)
    (tmp_path / "a.raw").write_bytes(EVT2)
    with pytest.raises(RecordingError, match=r"neurofri-hw\[prophesee\]"):
        read(tmp_path / "a.raw")
