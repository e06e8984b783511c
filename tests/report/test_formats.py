import csv
import gc
import json
from dataclasses import replace

import numpy as np
import pytest

from neurofri_hw import Result, to_arrays
from neurofri_hw.core.results import ResultBlock
from neurofri_hw.report.formats import FORMATS, rows_of

HOSTILE = Result(0, 0.0, 0.1, "gap", '=cmd|"x",\x1b[2J\nmore', [], [], [], [], 0, None, False)
MISSING = Result(1, 0.1, 0.1, "ok", "", [0.01], [1e-6], [[1.5], [None]], [[0.1], [None]], 9, 0.1, False)


def test_writing_a_block_leaves_no_garbage_to_hold_up_a_live_run():
    block = ResultBlock(MISSING, {"window": np.arange(3), "delays_s": np.full((3, 1), 0.01)})
    assert json.loads(FORMATS["jsonl"].lines_of_block(block).splitlines()[2]) == MISSING.as_dict() | {"window": 2}
    gc.collect()
    FORMATS["jsonl"].lines_of_block(block)
    assert not gc.collect(0)


def test_text_from_a_file_stays_text():
    (row,) = csv.reader(FORMATS["csv"].lines(HOSTILE).splitlines())
    assert row[4].startswith("'=cmd") and len(row) == FORMATS["csv"].header.count(",") + 1
    assert "\x1b" not in FORMATS["table"].lines(HOSTILE)


def test_a_signal_without_amplitudes():
    assert json.loads(FORMATS["jsonl"].lines(MISSING))["amplitudes"] == [[1.5], [None]]
    cells = FORMATS["csv"].lines(MISSING).splitlines()[1].split(",")
    assert [cell and float(cell) for cell in cells[-14:]] == [1, 0, 0.01, 1e-6, "", "", 1e-6, *[""] * 7]


@pytest.mark.parametrize("reason", ["", 'a null, "quoted": ],['])
def test_every_field_is_written_as_the_standard_library_would(reason):
    fields = {"region": [1, 2, 3, 4], "match": [0.9], "unexplained_s": [[0.1, 0.2], [0.3, 0.4]], "reason": reason}
    result = replace(MISSING, **fields, bits="01?", first_bit_s=1 / 3, bit_s=2.5e-5, data=[65, None], partial=True)
    line = FORMATS["jsonl"].lines(result)
    assert json.loads(line) == result.as_dict() and line.startswith('{"window": ')
    for row, cells in zip(rows_of(result), csv.reader(FORMATS["csv"].lines(result).splitlines()), strict=True):
        words = ["true" if value is True else "" if value is None else value for value in row]
        assert [type(word)(cell) for word, cell in zip(words, cells, strict=True)] == words
    assert FORMATS["table"].lines(MISSING).split()[-6:] == ["1.50", "+-", "0.10", "signal", "1:", "-"]


def test_a_table_fits_a_terminal():
    many = replace(MISSING, window=10**7, amplitudes=[[-1.23456e-9]] * 99, amplitude_std=[[1e-19]] * 99)
    long = replace(HOSTILE, status="ill_conditioned", reason="word " * 60, partial=True, region=[1, 2, 3, 4])
    text = FORMATS["table"].header + FORMATS["table"].lines(many) + FORMATS["table"].lines(long)
    assert max(map(len, text.splitlines())) <= 80 and "95 more signals" in text and text.count("word") == 60


def test_a_match_and_what_is_unexplained_are_in_every_format():
    pulse = replace(MISSING, match=[0.93], unexplained_s=[[0.02, 0.03], [0.05, 0.075]])
    rows = csv.DictReader((FORMATS["csv"].header + FORMATS["csv"].lines(pulse)).splitlines())
    assert [(row["match"], row["unexplained_s"]) for row in rows] == [("0.93", "0.02 0.03; 0.05 0.075")] * 2
    assert " 93%" in FORMATS["table"].lines(pulse) and "20 to 30, 50 to 75 ms" in FORMATS["table"].lines(pulse)
    arrays = to_arrays([pulse, HOSTILE])
    assert arrays["match"][0].tolist() == [0.93] and arrays["unexplained_s"][0].tolist() == pulse.unexplained_s
