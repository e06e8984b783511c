import sys

import dv_processing as dv
import pytest

from neurofri_hw import DeviceError
from neurofri_hw.acquire.hardware import open_device
from neurofri_hw.core.events import EventBatch, join
from neurofri_hw.devices.dv import driver
from neurofri_hw.devices.dv.settings import READOUTS
from neurofri_hw.devices.heartbeat import Heartbeat
from tests.devices.fake_camera import MODELS, FakeCamera, plug_in
from tests.draws import rig_for
from tests.streams import rows


def opened(uri="dv:", **camera):
    return open_device(uri, rig_for("dvs", camera=camera), None)


def test_a_davis_is_set_up_and_read_back(monkeypatch):
    camera = plug_in(monkeypatch, FakeCamera("DAVIS"))
    info = opened(biases={"on": [5, 200]}, crop=[4, 4, 8, 8], refractory_filter="500 us", trigger="falling").info
    wanted = {
        "Davis346BiasCoarseFine On": (5, 200),
        "CropArea": (4, 4, 8, 8),
        "FramesRunning": False,
        "ImuRunningGyroscope": False,
        "BackgroundActivityFilter": 0,
        "RefractoryPeriodFilter": 2,
        "SkipFilter": 0,
        "DetectorRisingEdges": False,
        "DetectorFallingEdges": True,
        "DetectorRunning": True,
    }
    assert camera.settings.items() >= wanted.items()
    assert (info.settings["bias_on"], info.settings["bias_off"], info.has_triggers) == ((5, 200), (4, 39), True)


@pytest.mark.parametrize(
    ("model", "camera", "setting"),
    [
        ("DAVIS_GEN2", {"biases": {"off": [4, 0]}}, ("Davis346BiasCoarseFine Off", (4, 0))),
        ("DVS128", {"biases": {"on": 5000}, "trigger": "rising"}, ("Bias DIFF_ON", 5000)),
        ("DVXPLORER", {"contrast": [3, 5], "trigger": "rising"}, ("ContrastThresholdOff", 5)),
        ("DVXPLORER_M", {"contrast": [3, 5]}, ("ContrastThresholdOn", 3)),
    ],
)
def test_other_models(monkeypatch, model, camera, setting):
    fake = plug_in(monkeypatch, FakeCamera(model))
    assert opened(**camera).info.width == MODELS[model][1][0] and setting in fake.settings.items()


@pytest.mark.parametrize(
    ("model", "camera", "words"),
    [
        ("DAVIS", {"contrast": [3, 3]}, "no setting like camera.contrast"),
        ("DAVIS", {"biases": {"on": 7}}, "takes a pair"),
        ("DVS128", {"background_filter": "2 ms"}, "no setting like camera.background_filter"),
        ("DVXPLORER", {"biases": {"on": 7}}, "use camera.contrast"),
        ("DVXPLORER_M", {"trigger": "rising"}, "no setting like camera.trigger"),
    ],
)
def test_a_setting_that_the_model_lacks(monkeypatch, model, camera, words):
    plug_in(monkeypatch, FakeCamera(model))
    with pytest.raises(DeviceError, match=words):
        opened(**camera)


@pytest.mark.parametrize("model", ["DVXPLORER", "DVXPLORER_M"])
def test_the_read_out_rate_is_set_and_recorded(monkeypatch, model):
    camera, modes = plug_in(monkeypatch, FakeCamera(model)), dv.io.camera.DVXplorer.ReadoutFPS
    assert opened().info.settings["readout"] == "variable-5000"
    assert camera.settings["ReadoutFPS"] == modes.VARIABLE_5000
    for name, mode in zip(READOUTS, modes.__members__.values(), strict=True):
        assert opened(readout=name).info.settings["readout"] == name
        assert camera.settings["ReadoutFPS"] == mode


def test_only_a_dvxplorer_has_a_read_out_rate(monkeypatch):
    plug_in(monkeypatch, FakeCamera("DAVIS"))
    assert "readout" not in opened().info.settings
    with pytest.raises(DeviceError, match=r"no setting like camera\.readout"):
        opened(readout="constant-1000")


def test_a_setting_that_does_not_take(monkeypatch):
    plug_in(monkeypatch, FakeCamera("DAVIS")).stuck.add("BackgroundActivityFilter")
    with pytest.raises(DeviceError, match="reads back background_filter as 8, not 0"):
        opened()


def test_events_triggers_a_reset_and_unplugging(monkeypatch):
    camera, batches = plug_in(monkeypatch, FakeCamera("DAVIS")), []
    source, kinds = opened(trigger="rising"), dv.TriggerType
    camera.packets = [[(1, 1, 1, 1)], [(5000, 1, 2, 1), (5010, 3, 4, 0)], [(6000, 5, 6, 1)], [(7, 7, 7, 0)]]
    camera.triggers = [
        (5005, kinds.EXTERNAL_SIGNAL_RISING_EDGE),
        (5006, kinds.APS_FRAME_START),
        (0, kinds.TIMESTAMP_RESET),
    ]
    with pytest.raises(DeviceError, match="unplugged"):
        batches.extend(source)
    assert rows(join(batches))[-4:] == [(5000, 1, 2, 1), (5010, 3, 4, 0), (6000, 5, 6, 1), (7, 7, 7, 0)]
    assert join(batches).triggers == (5005,) and join(batches).gaps and any(batch.restart for batch in batches)


def test_choosing_among_cameras(monkeypatch, cli):
    plug_in(monkeypatch, FakeCamera("DAVIS", "A1"), FakeCamera("DVS128", "B2"))
    assert opened("dv:B2").info.width == 128 and "dv:B2  DVS128" in cli("devices").out
    for uri, words in (("dv:", "several cameras"), ("dv:C3", "no camera has the serial number C3")):
        with pytest.raises(DeviceError, match=f"{words}.*A1, B2"):
            opened(uri)


def test_no_camera(cli):
    if driver.discover():
        pytest.skip("a camera is plugged in")
    cli("info", "dv:").refused("no camera was found")
    assert "no camera was found" in cli("devices").out


@pytest.mark.parametrize(("platform", "words"), [("linux", "udev"), ("win32", "WinUSB"), ("darwin", "accessory")])
def test_the_advice_fits_the_operating_system(platform, words):
    said = driver.why_it_does_not_open("failed to open USB device", platform)
    assert words in said and "no known cause" in said and ("udev" in said) == (platform == "linux")


def test_without_the_library(monkeypatch):
    monkeypatch.setitem(sys.modules, "dv_processing", None)
    with pytest.raises(DeviceError, match=r"not installed.*dv\+tcp"):
        opened()


def test_a_camera_hidden_by_permissions_is_noticed(tmp_path, monkeypatch):
    (device := tmp_path / "1-2").mkdir()
    for name, value in (("idVendor", "152a"), ("busnum", "1"), ("devnum", "7")):
        (device / name).write_text(value + "\n")
    monkeypatch.setattr(driver, "USB_NODES", tmp_path)
    assert driver.forbidden_camera(tmp_path)
    (tmp_path / "001").mkdir()
    (tmp_path / "001" / "007").touch()
    assert not driver.forbidden_camera(tmp_path)


def test_time_goes_on_in_silence_and_late_events_are_a_gap():
    now, warnings = [0.0], []
    heartbeat = Heartbeat(lambda: now[0], lambda *warning: warnings.append(warning))
    heartbeat.mark(EventBatch.of([1000]))
    assert heartbeat.mark(EventBatch.of()).until is None
    now[0] = 2.5
    assert heartbeat.mark(EventBatch.of()).until == pytest.approx(2_000_000, rel=0.002)
    assert heartbeat.mark(EventBatch.of([5000])).gaps[0].start == 5000 and warnings
