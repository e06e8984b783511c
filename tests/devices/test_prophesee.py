"""The real package's classes and serialiser, around a camera that plays the emulator's events.

Its libusb is linked in, so no stand-in can go under it.
"""

from types import SimpleNamespace

import neuromorphic_drivers as nd
import numpy as np
import pytest

from neurofri_hw import DeviceError
from neurofri_hw.acquire.hardware import open_device
from neurofri_hw.core.events import join
from tests.draws import rig_for
from tests.streams import decoded, read

EVENT = [("t", "u8"), ("x", "u2"), ("y", "u2"), ("on", "?")]
TRIGGER = [("t", "u8"), ("id", "u1"), ("rising", "?")]


class Camera:
    def __init__(self, lost):
        events = read("emu:", rig_for("dvs"), duration=0.6)[0]
        self.events, self.lost = np.array(list(zip(events.t, events.x, events.y, events.on)), EVENT), lost

    def properties(self):
        return nd.prophesee_evk4.Properties()

    def close(self):
        pass

    def __iter__(self):
        yield None, None
        for step in range(60):
            fields = dict.fromkeys(nd.Evt3Packet.__annotations__)
            fields["polarity_events"] = self.events[self.events["t"] // 10_000 == step]
            fields["trigger_events"] = np.array([(step * 10_000, 0, step % 2)], TRIGGER)
            fields["polarity_events_overflow_indices"] = np.array([0]) if step - 1 == self.lost else None
            if step != self.lost:
                yield None, SimpleNamespace(**fields)
        raise RuntimeError("No such device")


@pytest.fixture
def plugged(monkeypatch):
    def plug(*names, lost=None, error=None, uri="prophesee:", **camera):
        listed = [nd.ListedDevice(name, next(iter(nd.Connection)), "", f"S{n}", error) for n, name in enumerate(names)]
        monkeypatch.setattr(nd, "list_devices", lambda: listed)
        monkeypatch.setattr(nd.device.Device, "__new__", lambda *given: (asked.extend(given), Camera(lost))[1])
        return open_device(uri, rig_for("dvs", camera=camera), None)

    asked = plug.asked = []
    return plug


def drained(source):
    batches = []
    with pytest.raises(DeviceError, match="unplugged"):
        batches.extend(source)
    return batches


def test_biases_triggers_and_windows(plugged):
    source = plugged(nd.Name.PROPHESEE_EVK4, biases={"on": -20, "high_pass": 5}, trigger="falling")
    wanted = nd.prophesee_evk4.Configuration(biases=nd.prophesee_evk4.Biases(diff_on=-20, hpf=5))
    assert wanted.serialize() in plugged.asked and source.info.settings["bias_diff_on"] == -20
    batches = drained(source)
    assert join(batches).triggers[:3] == (0, 20_000, 40_000)
    assert [result.status for result in decoded(batches, rig_for("dvs"), source.info)][1:5] == ["ok"] * 4


def test_an_overflow_is_a_gap(plugged):
    source = plugged(nd.Name.PROPHESEE_EVK3_HD, lost=25)
    statuses = [result.status for result in decoded(drained(source), rig_for("dvs"), source.info)]
    assert statuses[2] == "gap" and statuses[4] == "ok" and "overflowed" in source.warnings[0]


@pytest.mark.parametrize(
    ("names", "options", "words"),
    [
        ([nd.Name.INIVATION_DAVIS346], {}, "no Prophesee camera"),
        ([nd.Name.PROPHESEE_EVK4] * 2, {}, "several cameras.*S0, S1"),
        ([nd.Name.PROPHESEE_EVK4], {"uri": "prophesee:X"}, "serial number X"),
        ([nd.Name.PROPHESEE_EVK4], {"error": "Access denied"}, "Access denied"),
        ([nd.Name.PROPHESEE_EVK4], {"biases": {"on": [1, 2]}}, "one number"),
        ([nd.Name.PROPHESEE_EVK3_HD], {"biases": {"on": 300}}, "one number"),
        ([nd.Name.PROPHESEE_EVK3_HD], {"trigger": "rising"}, "camera.trigger"),
    ],
)
def test_refusals(plugged, names, options, words):
    with pytest.raises(DeviceError, match=words):
        plugged(*names, **options)
