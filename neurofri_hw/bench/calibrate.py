"""Measuring a camera against a stimulus that is known: each increment shows a threshold, and all of them together the
latency and the dead time."""

from typing import Any

import numpy as np
from scipy.optimize import least_squares

from neurofri_hw.core.errors import RigError
from neurofri_hw.core.events import EventBatch, SourceInfo
from neurofri_hw.fri.series.camera.model import MAINS_HZ
from neurofri_hw.rig.calibration import CALIBRATION_VERSION
from neurofri_hw.rig.schema import Rig
from neurofri_hw.rig.to_plan import plan_of
from neurofri_hw.stimulus.signal import Stimulus
from neurofri_hw.stream.channels import Channels

FEWEST_INCREMENTS = 8  # of each polarity, for a pixel to be measured
FIT_PIXELS, FIT_INCREMENTS = 64, 30_000
MOST_MISFIT = 0.2  # of a threshold
ROOMS = np.append(0, np.geomspace(0.01, 20, 60))  # the room light over the lamp, as tried for each pixel
ROOM_ROUNDS = 4
ROOM_SHOWS = 0.8  # it is taken into account if that leaves no more than this share of the misfit
HOT_RATE = 5.0  # events a second that nothing explains


def _mains_waves(times: np.ndarray) -> np.ndarray:
    """A cosine and a sine for each rate of the mains, with a row for each time."""
    return np.exp(2j * np.pi * np.outer(times, MAINS_HZ)).view(float)


class _Increments:
    """Pairs of consecutive events of the rig's pixels, with the light that each pixel saw."""

    def __init__(self, rig: Rig, stimulus: Stimulus, events: EventBatch, info: SourceInfo) -> None:
        channels = Channels(plan_of(rig, info), info)
        channel = channels.table[events.y, events.x]
        order = np.flatnonzero(channel >= 0)[np.argsort(channel[channel >= 0], kind="stable")]
        earlier, later = order[:-1][np.diff(channel[order]) == 0], order[1:][np.diff(channel[order]) == 0]
        self.signals = channels.signal_bounds.searchsorted(channel[later], "right") - 1
        self.pixels, self.on = events.y[later].astype(int) * info.width + events.x[later], events.on[later]
        cycles = _in_cycles(events, info, stimulus.cycle)
        self.ends, self.cycle = np.stack((cycles[earlier], cycles[later])), stimulus.cycle
        self.room, self.flicker = np.zeros(len(later)), np.zeros(2 * len(MAINS_HZ))  # over the lamp, for each increment
        self._mains = np.stack([_mains_waves(events.t[side] / info.ticks_per_second) for side in (earlier, later)])
        light = np.fft.rfft(np.log(stimulus.intensity(stimulus.samples, rig.sensor.light)))
        light /= 1 + 1j * np.arange(light.shape[1]) / (stimulus.cycle * (rig.sensor.cutoff or np.inf))
        self.light = np.fft.irfft(light, stimulus.samples.shape[1])

    def sizes(self, latency: float, dead_time: float, which: np.ndarray | slice) -> np.ndarray:
        """How far the light moved in each increment, in the direction of its event."""
        count = self.light.shape[1]
        place = (self.ends[:, which] + np.array([[dead_time - latency], [-latency]]) / self.cycle) * count
        whole, rows = np.floor(place).astype(int), self.signals[which]
        before, after = self.light[rows, whole % count], self.light[rows, (whole + 1) % count]
        values = before + (place - whole) * (after - before)
        if self.room.any():
            room = self.room[which] * (1 + self._mains[:, which] @ self.flicker)
            values = np.log(np.maximum(np.exp(values) + room, 1e-3))
        return np.asarray((values[1] - values[0]) * (2.0 * self.on[which] - 1))


def _in_cycles(events: EventBatch, info: SourceInfo, cycle: float) -> np.ndarray:
    """Each event's time in cycles of the stimulus. Triggers take out the drift between the two clocks."""
    origin = events.triggers[0] if events.triggers else int(events.t[0])
    nominal = (events.t - origin) / info.ticks_per_second / cycle
    marks = (np.array(events.triggers or (origin,)) - origin) / info.ticks_per_second / cycle
    return np.asarray(nominal - np.interp(nominal, marks, marks - np.append(0, np.cumsum(np.rint(np.diff(marks))))))


def _medians(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    counts = np.bincount(groups)
    return np.asarray(
        values[np.lexsort((values, groups))][np.minimum(np.cumsum(counts) - (counts + 1) // 2, len(values) - 1)]
    )


def calibrate(rig: Rig, stimulus: Stimulus, events: EventBatch, info: SourceInfo) -> dict[str, Any]:
    """The content of a calibration file."""
    too_few = RigError(
        f"{rig.origin.name}: too few events to calibrate; check the light and channels.regions, or run longer"
    )
    if len(events) < 100:
        raise too_few
    data = _Increments(rig, stimulus, events, info)
    pixels, place = np.unique(data.pixels, return_inverse=True)
    groups = 2 * place + data.on
    measured = (
        np.bincount(groups, minlength=2 * len(pixels)).reshape(-1, 2).min(axis=1, initial=1 << 30) >= FEWEST_INCREMENTS
    )
    if not measured.any():
        raise too_few
    some = np.flatnonzero(measured)[:: 1 + int(measured.sum()) // FIT_PIXELS]
    latency, dead_time = _timing(rig, data, np.flatnonzero(np.isin(place, some))[:FIT_INCREMENTS], groups)

    sizes = data.sizes(latency, dead_time, slice(None))
    thresholds = np.resize(_medians(sizes, groups), 2 * len(pixels))
    strange = np.abs(sizes - thresholds[groups]) > 0.4 * np.abs(thresholds[groups])
    seconds = max(int(events.t[-1] - events.t[0]), 1) / info.ticks_per_second
    unexplained = np.bincount(events.y.astype(int) * info.width + events.x, minlength=info.width * info.height)
    balance = np.bincount(events.y.astype(int) * info.width + events.x, 2.0 * events.on - 1, len(unexplained))
    unexplained[np.abs(balance) < 0.6 * unexplained] = 0  # outside the regions, a pixel that fires both ways may be lit
    unexplained[pixels[measured]] = np.bincount(place, strange)[measured]
    usual = float(np.median(unexplained[pixels[measured]]))
    hot = unexplained > max(HOT_RATE * seconds, 10, 3 * usual + 5 * np.sqrt(usual))
    thresholds = thresholds.reshape(-1, 2)
    good = measured & ~hot[pixels] & (thresholds > 0).all(axis=1)
    y, x = np.divmod(pixels[good], info.width)
    return {
        "version": CALIBRATION_VERSION,
        "sensor": info.sensor or "unknown",
        "size": [info.width, info.height],
        "refractory_s": round(dead_time, 9),
        **({"latency_s": round(latency, 9)} if events.triggers else {}),
        "hot_pixels": [[int(pixel % info.width), int(pixel // info.width)] for pixel in np.flatnonzero(hot)],
        "pixels": [list(row) for row in zip(x.tolist(), y.tolist(), *np.round(thresholds[good], 5).T.tolist())],
    }


def _timing(rig: Rig, data: _Increments, which: np.ndarray, groups: np.ndarray) -> tuple[float, float]:
    mine, rooms = np.unique(groups[which], return_inverse=True)[1], data.room

    def scatter(times_us: np.ndarray) -> np.ndarray:
        """The latency and the dead time may be followed, in per cent, by a change of all room light and its flicker."""
        if len(times_us) > 2:
            data.room, data.flicker = rooms * np.exp(times_us[2] / 100), times_us[3:] / 100
        sizes = data.sizes(times_us[0] * 1e-6, times_us[1] * 1e-6, which)
        return np.asarray((sizes - (np.bincount(mine, sizes) / np.bincount(mine))[mine]) / max(sizes.mean(), 1e-9))

    # The right latency is the one at which the light moves the way that the events say.
    grid = (np.arange(1024) / 1024 - 0.5) * data.cycle
    sparse = which[:: 1 + len(which) // 2000]
    agreement = [(sizes := data.sizes(latency, 0.0, sparse)).mean() / (sizes.std() + 1e-12) for latency in grid]
    start = 1e6 * np.array([grid[np.argmax(agreement)], (rig.sensor.refractory or 0) + 1e-5])
    fit = least_squares(scatter, start, loss="cauchy", f_scale=0.1, bounds=([-np.inf, 0], np.inf), x_scale=10)
    lit = np.append(fit.x, np.zeros(1 + len(data.flicker)))
    for _ in range(ROOM_ROUNDS):
        _find_the_room(data, lit[0] * 1e-6, lit[1] * 1e-6, groups)
        rooms, lit[2] = data.room.copy(), 0.0
        in_the_room = least_squares(scatter, lit, loss="cauchy", f_scale=0.1, x_scale=10)
        lit = in_the_room.x
    if np.median(np.abs(in_the_room.fun)) < ROOM_SHOWS * np.median(np.abs(fit.fun)):
        fit = in_the_room
    else:
        data.room[:] = 0
    if 1.48 * np.median(np.abs(scatter(fit.x))) > MOST_MISFIT:
        raise RigError(
            f"{rig.origin.name}: the events do not follow the stimulus; check the light, [stimulus] and sensor.light"
        )
    return float(fit.x[0]) * 1e-6, max(float(fit.x[1]), 0.0) * 1e-6


def _find_the_room(data: _Increments, latency: float, dead_time: float, groups: np.ndarray) -> None:
    """For each pixel, the room light under which its increments are most alike."""
    misfits, counts = [], np.maximum(np.bincount(groups), 1)
    for room in ROOMS:
        data.room[:] = room
        sizes = data.sizes(latency, dead_time, slice(None))
        off = sizes / np.maximum(np.bincount(groups, sizes) / counts, 1e-9)[groups] - 1
        misfits.append(np.bincount(groups // 2, np.log1p((off / MOST_MISFIT) ** 2)))
    data.room[:] = ROOMS[np.argmin(misfits, axis=0)][groups // 2]
