"""What timing a camera's recording can support: its clock's grain, saturation, hot pixels and mains flicker."""

from collections import Counter
from typing import Any

import numpy as np

from neurofri_hw.core.events import MICROSECONDS, EventBatch, SourceInfo

BIN_S = 1e-3
GRAIN_EVENTS, FEWEST_STEPS = 2_000_000, 20
CROWD = 3  # events that share a stamp
SHORT_STEPS = 0.2  # this quantile of the steps between crowds is one frame
# A saturated read-out holds the rate at a ceiling, far more evenly than events that come by chance.
CEILING, CEILING_SIGMAS, FEWEST_AT_THE_CEILING, LEAST_RUN = 0.97, 0.4, 20, 3
HOT_RATE, HOT_RATIO, HOT_EVENTS = 20.0, 20.0, 30  # events a second, and over its neighbours' mean
MAINS_HZ, MAINS_TOLERANCE, MAINS_CONTRAST = (100, 120), 0.01, 30.0
STRETCH_BINS, FEWEST_BINS, MOST_STRETCHES = 2000, 100, 600
LISTED = 20


class Timing:
    """Takes batches, in bounded memory. Times are from the first event."""

    def __init__(self, info: SourceInfo) -> None:
        self._rate, self._bin = info.ticks_per_second, max(1, round(BIN_S * info.ticks_per_second))
        self._counts = np.zeros((0, 0), np.int64)
        self._stamps: list[np.ndarray] = []
        self._stretches: dict[int, np.ndarray] = {}  # for each bin, its OFF and its ON events
        self._origin: int | None = None
        self._latest = self._held = 0

    def see(self, batch: EventBatch) -> None:
        if not len(batch):
            return
        if self._origin is None or batch.restart:
            self._origin = int(batch.t[0]) - self._latest
        times = batch.t - self._origin
        self._latest = int(times[-1])
        if self._held < GRAIN_EVENTS:
            self._stamps.append(times[:GRAIN_EVENTS])
            self._held += len(times)
        self._count_pixels(batch)
        length, first = STRETCH_BINS * self._bin, 0
        while first < len(times) and len(self._stretches) <= MOST_STRETCHES:
            number = int(times[first]) // length
            last = int(times.searchsorted((number + 1) * length))
            places = (times[first:last] - number * length) // self._bin * 2 + batch.on[first:last]
            counts = np.bincount(places, minlength=2 * STRETCH_BINS).reshape(-1, 2)
            self._stretches[number], first = self._stretches.get(number, 0) + counts, last

    def _count_pixels(self, batch: EventBatch) -> None:
        shape = np.maximum(self._counts.shape, (int(batch.y.max()) + 1, int(batch.x.max()) + 1))
        if tuple(shape) != self._counts.shape:
            self._counts = np.pad(self._counts, [(0, more) for more in shape - self._counts.shape])
        np.add.at(self._counts.reshape(-1), batch.y.astype(np.int64) * shape[1] + batch.x, 1)

    def facts(self) -> dict[str, Any]:
        hot, saturated = self._hot_pixels(), self._saturated()
        return {
            "grain_us": self._grain(),
            "saturated_s": round(sum(end - begin for begin, end in saturated), 6),
            "saturated_spans_s": saturated[:LISTED],
            "hot_pixel_count": len(hot),
            "hot_pixels": hot[:LISTED],
            "mains_hz": self._mains(),
        }

    def _grain(self) -> float | None:
        """A grid shows in the common divisor of the times, and frames in crowded stamps with nothing between."""
        stamps, counts = np.unique(np.concatenate([np.empty(0, np.int64), *self._stamps]), return_counts=True)
        steps = np.diff(stamps)
        if len(steps) < FEWEST_STEPS:
            return None
        grain = float(np.gcd.reduce(steps))
        if 2 * counts[counts >= CROWD].sum() > counts.sum():
            grain = max(grain, float(np.quantile(steps, SHORT_STEPS, method="lower")))
        return grain * MICROSECONDS / self._rate

    def _saturated(self) -> list[list[float]]:
        totals = {number: counts.sum(axis=1) for number, counts in self._stretches.items()}
        most = max((int(total.max()) for total in totals.values()), default=0)
        least = most - min((1 - CEILING) * most, CEILING_SIGMAS * np.sqrt(most)) - 1
        spans, busy = [], sum(int((total > most / 2).sum()) for total in totals.values())
        for number, total in totals.items() if most >= FEWEST_AT_THE_CEILING else ():
            edges = np.flatnonzero(np.diff(total >= least, prepend=False, append=False)).reshape(-1, 2)
            spans += [run + number * STRETCH_BINS for run in edges if run[1] - run[0] >= LEAST_RUN]
        # Any peak is flat at its very top. A ceiling takes up much of the time in which the rate is high.
        if 3 * sum(end - begin for begin, end in spans) < busy:
            return []
        return [[round(float(edge) * self._bin / self._rate, 6) for edge in span] for span in spans]

    def _hot_pixels(self) -> list[list[int]]:
        """x, y and events a second, of those that fire far more than the pixels around them."""
        counts, seconds = self._counts, max(self._latest, 1) / self._rate
        y, x = np.nonzero(counts >= max(HOT_EVENTS, HOT_RATE * seconds))
        padded = np.pad(counts, 1)
        around = sum(padded[y + down, x + across] for down in range(3) for across in range(3)) - counts[y, x]
        hot = np.flatnonzero(counts[y, x] > HOT_RATIO * (around / 8 + 1))
        hot = hot[np.argsort(-counts[y, x][hot], kind="stable")]
        return [[int(x[n]), int(y[n]), round(counts[y[n], x[n]] / seconds)] for n in hot]

    def _mains(self) -> int | None:
        """A line at twice the mains that stands alone, as a harmonic of a slower light does not."""
        votes = Counter[int]()
        for number, counts in self._stretches.items():
            signed = (counts[:, 1] - counts[:, 0])[: self._latest // self._bin - number * STRETCH_BINS]
            if len(signed) < FEWEST_BINS:
                continue
            power = np.abs(np.fft.rfft((signed - signed.mean()) * np.hanning(len(signed)), 4 * STRETCH_BINS)) ** 2
            hertz = np.fft.rfftfreq(4 * STRETCH_BINS, self._bin / self._rate)
            width = 3 * self._rate / self._bin / len(signed)  # of the window's main lobe
            for mains in MAINS_HZ:
                apart = np.abs(hertz - mains)
                line, beside = power[apart < MAINS_TOLERANCE * mains].max(), (apart > width + 1) & (apart < width + 11)
                alone = line > MAINS_CONTRAST * np.median(power[beside]) and line > 4 * power[beside].max()
                # A screen's or a beacon's harmonic has its fundamental below it.
                alone &= all(power[np.abs(hertz - mains / n) < width].max() < line for n in (3, 4, 5))
                votes[mains] += len(signed) * bool(alone)
        watched = min(self._latest // self._bin, STRETCH_BINS * len(self._stretches))
        return next((mains for mains, bins in votes.most_common(1) if 3 * bins > watched), None)


def timing_in_words(facts: dict[str, Any] | None) -> dict[str, str]:
    if not facts:
        return {}
    grain, spans, hot, mains = (facts[key] for key in ("grain_us", "saturated_spans_s", "hot_pixels", "mains_hz"))
    when = ", ".join(f"{begin:g} to {end:g} s" for begin, end in spans[:2])
    return {
        "clock grain": "too few events to tell" if grain is None else f"{grain:g} us",
        "saturated": f"for {facts['saturated_s']:g} s, first from {when}" if spans else "never",
        "hot pixels": "{}; the hottest is ({}, {}), at {} events/s".format(facts["hot_pixel_count"], *hot[0])
        if hot
        else "none",
        "mains flicker": f"{mains} Hz" if mains else "none",
    }
