import pytest

from neurofri_hw.recordings.summary import summarise
from tests.draws import rig_for
from tests.streams import read


def timing(period="100 ms", **emulator):
    events, info, _ = read("emu:", rig_for("dvs", signal={"period": period}, emulator=emulator), duration=1.5)
    return summarise([events.select(slice(0, 999)), events.select(slice(999, None))], info)["timing"]


def test_a_clean_recording_has_no_faults():
    found = timing()
    assert (found["grain_us"], found["saturated_s"], found["hot_pixels"], found["mains_hz"]) == (1, 0, [], None)


def test_frames_set_the_grain():
    assert timing(frame="200 us")["grain_us"] == 200


def test_a_busy_bus_is_saturated():
    found = timing(bus_rate=40_000)
    busy_s = len(read("emu:", rig_for("dvs", emulator={"bus_rate": 40_000}), duration=1.5)[0]) / 40_000
    assert 0.75 * busy_s < found["saturated_s"] < 1.05 * busy_s
    assert found["saturated_spans_s"][0][0] < 0.1


def test_hot_pixels_are_listed():
    assert 2 <= timing(hot_share=0.01)["hot_pixel_count"] <= 12


@pytest.mark.parametrize("mains", [50, 60])
def test_the_mains_is_found(mains):
    assert timing("370 ms", room=2, flicker=0.5, mains=mains)["mains_hz"] == 2 * mains
