"""The conditions of a real room, as changes to the emulated camera's rig."""

from tests.draws import emulator_trial, rig_for

SPOT = {"room": 0.3, "spot": 4}
ROOMS = {
    "Dark room": {},
    "Steady room light": {"emulator": {"room": 1}, "stimulus": {"swing": 3}},
    "A spot in room light": {"emulator": SPOT, "stimulus": {"swing": 3}},
    "The same, driven linearly": {"emulator": SPOT, "sensor": {"light": "linear"}},
    "Flicker at 100 Hz": {"emulator": {"room": 0.5, "flicker": 0.3}, "stimulus": {"swing": 3}},
    "Flicker at 120 Hz, and a spot": {"emulator": SPOT | {"flicker": 0.3, "mains": 60}, "stimulus": {"swing": 3}},
    "A dim scene": {"emulator": {"lag": "0.7 ms"}},
    "Frames of 0.5 ms": {"emulator": {"frame": "0.5 ms"}},
    "A busy bus": {"emulator": {"bus_rate": 80_000}},
    "A clock 0.2 % off": {"emulator": {"drift": 0.002}},
}


def rig_in(name, **more):
    sections = {key: ROOMS[name].get(key, {}) | more.get(key, {}) for key in ROOMS[name] | more}
    return rig_for("dvs", expect={"latency": "3 ms"}, **sections)


def trial(name, draws, windows=4, **more):
    """A linear lamp's contrast in room light says nothing of its own depth, so there one gain is forgiven."""
    rig = rig_in(name, **more)
    return emulator_trial(rig, draws, windows, any_gain=rig.sensor.light == "linear")
