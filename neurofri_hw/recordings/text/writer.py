"""Events as our own CSV form. Triggers and gaps go into comments, so that other programs pass over them."""

import json

import numpy as np

from neurofri_hw.core.events import MICROSECONDS, EventBatch, SourceInfo
from neurofri_hw.recordings.text.reader import MARK


class CsvEncoder:
    def __init__(self, info: SourceInfo) -> None:
        self._rate, self._plain = info.ticks_per_second, info.height == 1

    def header(self, finished: bool = False) -> bytes:
        if self._plain:
            return b"t_s,channel,polarity\n"
        return b"t_us,x,y,polarity\n"

    def encode(self, batch: EventBatch) -> bytes:
        per_unit = self._rate if self._plain else self._rate // MICROSECONDS
        whole, part = np.divmod(np.abs(batch.t), per_unit)
        columns = [np.where(batch.t < 0, "-", ""), whole, *([part] if per_unit > 1 else []), batch.x]
        columns += [*([] if self._plain else [batch.y]), np.where(batch.on, 1, -1)]
        time = f"%s%d.%0{len(str(per_unit)) - 1}d" if per_unit > 1 else "%s%d"
        row = time + (",%d,%d\n" if self._plain else ",%d,%d,%d\n")
        text = "".join(map(row.__mod__, zip(*(column.tolist() for column in columns))))
        for start in range(0, max(len(batch.triggers), len(batch.gaps)), 100):
            marks = {"triggers": batch.triggers[start : start + 100], "gaps": batch.gaps[start : start + 100]}
            text = f"# {MARK}{json.dumps({'ticks_per_second': self._rate, **marks})}\n{text}"
        return text.encode()

    def footer(self) -> bytes:
        return b""
