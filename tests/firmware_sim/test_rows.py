"""The camera's row arbiter."""

import numpy as np

from firmware_sim.rows import RowArbiter


def served(arbiter, events, end):
    t, x, y = np.array(events, np.int64).reshape(-1, 3).T
    read = arbiter.read((t, x.astype(np.int16), y.astype(np.int16), np.ones(len(t), bool)), end)
    return list(zip(*(column.tolist() for column in read[:3])))


def test_rows_take_turns_and_a_row_shares_its_stamp():
    events = [(10, 0, 2), (10, 1, 2), (10, 0, 1), (11, 3, 1), (12, 0, 3), (90, 2, 2)]
    wanted = [(10, 0, 1), (15, 0, 2), (15, 1, 2), (20, 0, 3), (25, 3, 1), (90, 2, 2)]
    assert served(RowArbiter(5, (4, 4)), events, 100) == wanted


def test_what_waits_comes_in_the_next_step_and_a_waiting_pixel_fires_no_more():
    arbiter = RowArbiter(10, (4, 4))
    assert served(arbiter, [(95, 0, 1), (96, 0, 2), (98, 0, 2)], 100) == [(95, 0, 1)]
    assert served(arbiter, [], 200) == [(105, 0, 2)]
