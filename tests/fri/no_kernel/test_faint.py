import numpy as np

from tests.draws import rig_for
from tests.rotors import INFO
from tests.scanning.test_rates import scattered
from tests.streams import NONE, STEPS, decoded


def test_a_light_whose_period_is_found_but_whose_edges_are_not_is_never_called_absent():
    random = np.random.default_rng(0)
    times = np.sort(random.uniform(0, 1.2, 240))
    events = scattered(times, 2 * random.random(len(times)) < 1 + np.sin(2 * np.pi * 120 * times))
    signal = STEPS | {"count": "auto", "period": "auto"}
    rig = rig_for("dvs", signal=signal, kernel=NONE, channels={"regions": [[0, 0, 64, 64]]}, emulator={"size": None})
    results = decoded([events], rig, INFO)
    assert sum(abs(result.period_s * 120 - 1) < 0.02 for result in results) > 10
    assert not any(result.ok for result in results)
