import numpy as np
import pytest

from tests.draws import emulator_trial, rig_for
from tests.streams import decoded, read

NONE = {"type": "none", "harmonics": None}
STEPS = {"model": "spline", "degree": 0, "count": 4}
RAMPS = {"model": "spline", "degree": 1, "count": 3}
PULSES = {"model": "pulse", "count": 3, "pulse": {"shape": "gaussian", "width": "3 ms"}}


@pytest.mark.parametrize("sensor", ["ideal", "board", "dvs"])
@pytest.mark.parametrize("signal", [STEPS, PULSES, RAMPS], ids=str)
@pytest.mark.slow
def test_every_model_on_every_sensor(sensor, signal):
    # A ramp must be steep enough to hold three events, so those are not drawn at random.
    stimulus = {"delays": [0.01, 0.035, 0.06], "amplitudes": [3, -1, -2]} if signal is RAMPS else {"spacing": "15 ms"}
    swing = {"ideal": 30, "board": 800, "dvs": 3}[sensor]
    tally = emulator_trial(rig_for(sensor, signal=signal, kernel=NONE, stimulus=stimulus | {"swing": swing}), 6)
    assert tally.ok_share >= 0.8 and not tally.wild and tally.median_worst < 3e-3


@pytest.mark.parametrize("changes", [{"period": "83 ms"}, {"count": 6}], ids=str)
def test_steps_with_a_wrong_period_or_count_are_refused(changes):
    tally = emulator_trial(rig_for("dvs", signal=STEPS, kernel=NONE, stimulus=changes), 8, windows=4)
    assert len(tally.refusals) == tally.windows > 0


@pytest.mark.parametrize("sensor", ["ideal", "board", "dvs"])
def test_each_edge_of_a_signal_that_never_repeats_is_reported_once(sensor):
    """Some of the edges lie on the windows' borders, or just beside them."""
    edges = [0.0537, 0.06, 0.07999, 0.09, 0.10001, 0.1199, 0.13, 0.1402, 0.171, 0.18]
    rig = rig_for(
        sensor,
        signal=STEPS | {"count": "auto", "repeats": False, "period": "20 ms"},
        kernel=NONE,
        window={"start": 0.04},
        stimulus={"delays": edges, "amplitudes": [9, -9] * 5, "interval": "200 ms"},
    )
    events, info, _ = read("emu:", rig, duration=0.2)
    results = decoded([events], rig, info)
    assert all(result.ok for result in results)
    found = np.array([result.start_s + delay for result in results for delay in result.delays_s])
    assert len(found) == len(edges) and np.ptp(found - edges) < 1.5e-4
    assert np.sign([a for result in results for a in result.amplitudes[0]]).tolist() == [1, -1] * 5


def test_a_window_that_the_board_did_not_watch_is_not_called_empty():
    signal = STEPS | {"count": "auto", "repeats": False, "period": "20 ms"}
    rig = rig_for("board", signal=signal, kernel=NONE, window={"start": 0})
    events, info, _ = read("emu:", rig, duration=0.1)
    assert decoded([events], rig, info)[0].status == "gap"
