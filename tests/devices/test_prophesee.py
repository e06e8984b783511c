"""The real package's classes and serialiser, around a camera that plays the emulator's events.

Its libusb is linked in, so no stand-in can go under it.
"""

from dataclasses import fields
from types import SimpleNamespace

import neuromorphic_drivers as nd
import numpy as np
import pytest

from neurofri_hw import DeviceError
from neurofri_hw.acquire.hardware import open_device
from neurofri_hw.core.events import join
from neurofri_hw.devices.prophesee import Overflows
from tests.draws import rig_for
from tests.streams import decoded, read

EVENT = [("t", "u8"), ("x", "u2"), ("y", "u2"), ("on", "?")]
TRIGGER = [("t", "u8"), ("id", "u1"), ("rising", "?")]
EVK4, EVK3 = "prophesee_evk4", "prophesee_evk3_hd"


def packet(**given):
    return SimpleNamespace(**dict.fromkeys(nd.Evt3Packet.__annotations__) | given)


class Camera:
    """The flag of an overflow rises well before its place is read, and a packet with no events has no mark."""

    def __init__(self, model, serial, lost, quiet):
        self.model, self.number, self.lost, self.quiet = model, serial, lost, quiet
        self.is_open = self.flag = False

    def properties(self):
        return getattr(nd, self.model).Properties()

    def serial(self):
        return self.number

    def biases_bounds(self):
        own = getattr(nd, self.model)
        bounds = own.Bounds(-102, 153) if self.model == EVK4 else own.Bounds(0, 255)
        return own.BiasesBounds(*[bounds] * len(fields(own.BiasesBounds)))

    def overflow(self):
        flag, self.flag = self.flag, False
        return flag

    def close(self):
        self.is_open = False

    def __iter__(self):
        played = read("emu:", rig_for("dvs"), duration=0.6)[0]
        events = np.array(list(zip(played.t, played.x, played.y, played.on)), EVENT)
        status = nd.status.Status(0.0, nd.status.RingStatus(0.0, 0, 1, False, 0, 0))
        yield nd.status.Status(0.0, None), packet()
        for step in range(60):
            self.flag = step + 20 == self.lost
            if step == self.lost:
                yield from [(status, packet())] if self.quiet else []
                continue
            sent = packet(
                polarity_events=events[events["t"] // 10_000 == step],
                trigger_events=np.array([(step * 10_000, 0, step % 2)], TRIGGER),
                polarity_events_overflow_indices=np.array([0]) if step - 1 == self.lost and not self.quiet else None,
            )
            if len(sent.polarity_events) or self.lost is None or step - 1 == self.lost:
                yield status, sent
        raise RuntimeError("No such device")


@pytest.fixture
def plugged(monkeypatch):
    """Fails the test at either call that would search the network."""

    def plug(*models, lost=None, quiet=False, error=None, uri="prophesee:", **camera):
        plug.cameras = [Camera(model, f"S{n}", lost, quiet) for n, model in enumerate(models)]

        def opened(_class, _raw, _most, model, configuration, serial, address, *_rest):
            assert model in (EVK4, EVK3) and address is None
            plug.asked.append(configuration)
            if error:
                raise RuntimeError(error)
            for one in plug.cameras:
                if one.model == model and serial in (None, one.number) and not one.is_open:
                    one.is_open = True
                    return one
            raise RuntimeError(f'{model} with serial "{serial}" not found' if serial else f"no {model} found")

        monkeypatch.setattr(nd.device.Device, "__new__", opened)
        return uri and open_device(uri, rig_for("dvs", camera=camera), None)

    plug.asked = []
    monkeypatch.setattr(nd, "extension_list_devices", lambda: pytest.fail("list_devices searches the network"))
    return plug


def drained(source):
    batches = []
    with pytest.raises(DeviceError, match="unplugged"):
        batches.extend(source)
    return batches


def test_biases_triggers_and_windows(plugged):
    source = plugged(EVK4, biases={"on": -20, "high_pass": 5}, trigger="falling")
    wanted = nd.prophesee_evk4.Configuration(biases=nd.prophesee_evk4.Biases(diff_on=-20, hpf=5))
    assert wanted.serialize() in plugged.asked and source.info.settings["bias_diff_on"] == -20
    batches = drained(source)
    assert join(batches).triggers[:3] == (0, 20_000, 40_000)
    assert [result.status for result in decoded(batches, rig_for("dvs"), source.info)][1:5] == ["ok"] * 4


@pytest.mark.parametrize("quiet", [False, True])
def test_an_overflow_is_a_gap(plugged, quiet):
    source = plugged(EVK3, lost=25, quiet=quiet)
    statuses = [result.status for result in decoded(drained(source), rig_for("dvs"), source.info)]
    assert statuses[1:3] == ["ok", "gap"] and statuses[4] == "ok" and "overflowed" in source.warnings[0]


def test_a_flag_is_followed_for_one_queue():
    full, empty = packet(polarity_events=np.zeros(1, EVENT)), packet()
    overflows = Overflows(SimpleNamespace(ring_length=3, parallel_submissions=1))
    assert not overflows.precede(empty, 1, False)
    assert [overflows.precede(full, 1, n == 0) for n in range(6)] == [False] * 4 + [True, False]
    assert [overflows.precede(empty, 1, n == 0) for n in range(6)] == [True] * 5 + [False]


def test_cameras_are_listed_and_chosen_without_a_search_of_the_network(plugged, cli):
    plugged(EVK4, EVK3, EVK4, uri=None)
    listing = cli("devices").out
    assert all(f"prophesee:{row}" in listing for row in ("S0  Prophesee EVK4", "S1  Prophesee EVK3 HD", "S2"))
    assert not any(camera.is_open for camera in plugged.cameras)
    assert plugged(EVK4, EVK3, EVK4, uri="prophesee:S1").info.sensor == "Prophesee EVK3 HD"
    assert [camera.is_open for camera in plugged.cameras] == [False, True, False]


def test_an_absurd_bias_never_reaches_the_camera(plugged):
    with pytest.raises(DeviceError, match="from -102 to 153, and not 154"):
        plugged(EVK4, biases={"on": 154})
    assert set(plugged.asked) == {getattr(nd, model).Configuration().serialize() for model in (EVK4, EVK3)}
    assert plugged(EVK4, biases={"on": 153, "off": -102}).info.settings["bias_diff_off"] == -102


@pytest.mark.parametrize(
    ("models", "options", "words"),
    [
        (["inivation_davis346"], {}, "no Prophesee camera"),
        ([EVK4] * 2, {}, "several cameras.*S0, S1"),
        ([EVK4], {"uri": "prophesee:X"}, "serial number X.*S0"),
        ([EVK4], {"error": "Access denied"}, "Access denied.* run `neuromorphic-drivers-install-udev-rules`"),
        ([], {"error": "Other error"}, "check that USB is reachable"),
        ([EVK4], {"biases": {"on": [1, 2]}}, "one number"),
        ([EVK4], {"biases": {"off": -103}}, "one number"),
        ([EVK3], {"biases": {"on": 300}}, "one number"),
        ([EVK3], {"trigger": "rising"}, "camera.trigger"),
    ],
)
def test_refusals(plugged, models, options, words):
    with pytest.raises(DeviceError, match=words):
        plugged(*models, **options)
