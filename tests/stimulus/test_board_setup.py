import pytest

from neurofri_hw import RigError
from neurofri_hw.devices.board.driver import UNO
from neurofri_hw.stimulus.board_setup import board_settings
from neurofri_hw.stimulus.signal import stimulus_of
from tests.draws import rig_for

RIG = rig_for("board")


def test_the_table_fits_what_the_board_announces():
    small = board_settings(RIG, stimulus_of(RIG), UNO._replace(table_bytes=200))
    assert small.steps <= 200 < board_settings(RIG, stimulus_of(RIG), UNO).steps


def test_a_board_with_too_few_inputs_is_refused():
    with pytest.raises(RigError, match="1 to 1 whole"):
        board_settings(rig_for("board", sensor={"threshold": [16, 12]}), None, UNO._replace(inputs=1))
