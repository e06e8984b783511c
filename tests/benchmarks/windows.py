"""Many windows a second, many innovations in a window, and runs that are ten times as long."""

import tracemalloc
from dataclasses import replace

import numpy as np

from neurofri_hw import decode, fri, load_rig, open_source
from neurofri_hw.recordings.recorder import Recorder
from neurofri_hw.rig.load import amended, rig_text
from tests import echoes
from tests.benchmarks.common import NEUROFRI, Row, best, seconds
from tests.draws import rig_for
from tests.needs import CASES, ROOT


class Replay:
    def __init__(self, source, rig=None, **options):
        with open_source(source, rig, **options) as opened:
            self.batches, self.info, self.rig = list(opened), replace(opened.info, rig_text=None), rig
        self.length = (
            self.batches[-1].reached - next(b.t[0] for b in self.batches if len(b))
        ) / self.info.ticks_per_second

    def __iter__(self):
        return iter(self.batches)

    def statuses(self, **options):
        statuses = [result.ok for result in decode(self, self.rig, **options)]
        return f"{sum(statuses)} of {len(statuses)} ok"

    def by_the_command(self, folder):
        """The whole process: it starts, reads a recording, and writes JSON lines and the summary."""
        recorder = Recorder(folder / "events.aedat4", replace(self.info, rig_text=rig_text(self.rig)), force=True)
        for batch in self.batches:
            recorder.write(batch)
        recorder.close()
        return best([*NEUROFRI, "decode", folder / "events.aedat4", "-o", folder / "results.jsonl"]).seconds

    def row(self, work, folder=None):
        statuses, events = self.statuses(), sum(map(len, self.batches))
        beside = f"{seconds(self.statuses) / self.length:.2f} x real time"
        if folder:
            beside += f", and {self.by_the_command(folder) / self.length:.2f} x by the command"
        return Row(work, f"{statuses}; {events / self.length / 1e6:.2g} M events/s", beside)


def lamp_rig(hertz):
    """The usual pixel's jitter of 10 us would leave a lamp of 20 kHz no edges, so that one has faster pixels."""
    period, is_fastest = 1 / hertz, hertz > 10_000
    return rig_for(
        "dvs",
        signal={"model": "spline", "degree": 0, "count": 2, "period": "auto"},
        kernel={"type": "none", "harmonics": None},
        sensor={"refractory": "20 us", "cutoff": "50 kHz" if is_fastest else "10 kHz"},
        channels={"regions": [[4, 4, 4, 4]]},
        stimulus={"period": period, "delays": [0.2 * period, 0.7 * period], "amplitudes": [1, -1], "swing": 1.0},
        emulator={"jitter": "2 us"} if is_fastest else {},
    )


def fan(duration=10.0):
    rig = amended(load_rig(ROOT / "rigs" / "fan.toml"), channels={"regions": [[120, 80, 100, 100]]})
    return Replay("emu:", amended(rig, stimulus={"period": "5 ms", "swing": 1.15}), duration=duration)


def serial_line(length):
    rig = amended(load_rig(ROOT / "rigs" / "serial-beacon.toml"), stimulus={"bit_rate": 3000, "interval": 0.24})
    return Replay("emu:", amended(rig, emulator={"lit": [[165, 118, 16, 24]]}), duration=length)


def fast_lights(folder):
    for hertz, duration in ((2000, 60.0), (20_000, 20.0)):
        work = f'{duration:g} s of a lamp of {hertz} Hz on 16 pixels, two edges a period, `period = "auto"`'
        yield Replay("emu:", lamp_rig(hertz), duration=duration).row(work, folder)
    yield fan().row("10 s of a fan of 200 Hz on 10,000 pixels", folder)


def keyed_lights(folder):
    if CASES.is_dir():
        beacon = Replay(CASES / "light" / "beacon-fast.csv", load_rig(CASES / "light" / "keyed.toml"))
        yield beacon.row("A simulated beacon at 3,000 bit/s")
    yield serial_line(60).row("A minute of a serial line at 3,000 bit/s, with its rate to be found and its bytes read")


def _pulse_train(length):
    times = np.arange(0, length, 2e-3)
    values = echoes.bump(times % 0.8 - 0.4, 0.01) + 0.003 * np.random.default_rng(0).normal(size=len(times))
    events = fri.encode_samples(times, values, 0.05)
    signal = {
        "model": "pulse",
        "pulse": {"shape": "gaussian", "width": 0.01},
        "count": "auto",
        "period": 2,
        "repeats": False,
    }
    rig = rig_for("ideal", signal=signal, kernel={"type": "none", "harmonics": None}, sensor={"threshold": 0.05})
    return Replay((events.times, events.polarities), rig, time_unit="s")


def _markers(length):
    replay = Replay("emu:", load_rig(ROOT / "rigs" / "three-markers.toml"), duration=length)
    replay.rig = None
    return replay


def ecg(folder):
    replay = Replay(CASES / "pulses" / "ecg-events.csv", load_rig(CASES / "pulses" / "ecg.toml"))
    yield Row("A minute of ECG", replay.statuses(), f"{seconds(replay.statuses):.2f} s")


def growth(folder):
    keyed = amended(load_rig(ROOT / "rigs" / "keyed-beacon.toml"))
    for name, make, length, options in (
        ("A keyed light", lambda length: Replay("emu:", keyed, duration=length), 2, {}),
        ("A serial line", serial_line, 4, {}),
        ("Pulses", _pulse_train, 60, {}),
        ("`--all` on three markers", _markers, 2, {"every_light": True}),
    ):
        costs = []
        for replay in (make(length), make(10 * length)):
            run = lambda replay=replay, options=options: sum(1 for _ in decode(replay, replay.rig, **options))  # noqa: E731
            taken = seconds(run)
            tracemalloc.start()
            run()
            costs.append((taken, tracemalloc.get_traced_memory()[1]))
            tracemalloc.stop()
        time, memory = np.divide(*costs[::-1])
        yield Row(f"{name}, ten times as long", f"{time:.1f} x the time, {memory:.1f} x the memory")
