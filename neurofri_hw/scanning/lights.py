"""Finding what blinks: periods cell by cell, the pixels that follow each, and the lights that follow none."""

from typing import NamedTuple

import numpy as np

from neurofri_hw.core.events import EventBatch, SourceInfo
from neurofri_hw.core.results import PeriodicSource
from neurofri_hw.fri.keyed.serial import Frame
from neurofri_hw.scanning.scene import Scene, Signed, add_lines
from neurofri_hw.stream.plan import Region
from neurofri_hw.stream.spectrum import STEADY, Periodicity, find_periods

MOST_SOURCES = 16
MOST_PERIODS = 24
SAME_RATE = 0.004
FASTEST = 50e3  # hertz; a faster period is the clock's or the read-out's
PATCH = 256  # pixels; strength counts no more of them, so that a lamp outranks the wall that it lights
SURE = 7.0  # standard deviations
MANY_PERIODS = 32  # motion does not keep a rate for so long; with fewer, each period has to look like the next
ALIKE = 0.5  # their correlation
SAME = 0.9  # and that of periods which leave no room for a message
BINS_PER_PERIOD = 12
SIDEBAND = 0.05  # motion puts lines this near to a flicker's
READ_OUT_S = 2e-3  # a faster rhythm that ON and OFF events share is the read-out's
LASTING = 5.0  # times what chance gives, the power of a line in each half of the sample
AGREEING = 20  # periods, in effect
LONGEST_RUN = 16  # bits from one edge to the next, on average over a message and its pauses
LAMP_EDGES = 3  # in a period; a byte of text has four to six
MOST_EDGES = 32  # in a period; more are a message that happens to repeat


class Found(NamedTuple):
    source: PeriodicSource
    harmonics: np.ndarray  # the power at each
    likeness: float = 0.0  # of one period to the next
    clocked: bool = False  # a keyed light's edges lie on a bit clock
    frame: Frame | None = None


def scan(events: EventBatch, info: SourceInfo) -> list[Found]:
    """Strongest first, but after all others those that were seen for so few periods that they may be passing."""
    if len(events) < 2 or events.t[0] == events.t[-1]:
        return []
    scene = Scene(events, info)
    found = _repeating(scene)
    for region in scene.blinking():
        found = _with_keyed(found, region, scene, events, info)
    found.sort(key=lambda one: (STEADY * one.source.period_s > scene.span, -one.source.strength))
    return found[:MOST_SOURCES]


def _repeating(scene: Scene) -> list[Found]:
    cells = [(place, cell) for place, events in scene.cells() for cell in find_periods(*events, scene.span)]
    periods: list[float] = []
    found: list[Found] = []
    looks: dict[Region, _Look] = {}
    for place, cell in sorted(cells, key=lambda pair: (STEADY * pair[1].period > scene.span, -pair[1].strength)):
        resolution = max(SAME_RATE, cell.period / scene.span)
        if len(periods) >= MOST_PERIODS or any(abs(cell.period / period - 1) < resolution for period in periods):
            continue
        known = (one.source for one in found if one.source.region != scene.whole)
        if any(_overlap(place, lamp.region) and _is_overtone(cell.period, lamp.period_s) for lamp in known):
            continue
        periods.append(cell.period)
        for region in scene.following(cell):
            look = looks[region] = looks.get(region) or _Look(scene, region)
            if (one := look.confirmed(cell)) and not any(_same_light(scene, one, other) for other in found):
                found.append(one)
    # The scene's own light is listed only if it is not the glow of a lamp in view.
    lamps = [one for one in found if one.source.region != scene.whole or not scene.camera]
    return lamps + [
        one for one in found if one.source.region == scene.whole and scene.camera and not _is_glow(one, lamps)
    ]


def _harmonic(first: float, second: float) -> bool:
    ratio = max(first / second, second / first)
    return abs(ratio / round(ratio) - 1) < SAME_RATE and ratio < 0.25 / SAME_RATE


def _is_overtone(period: float, fundamental: float) -> bool:
    return period < fundamental and _harmonic(period, fundamental)


def _is_glow(one: Found, lamps: list[Found]) -> bool:
    return any(_harmonic(one.source.period_s, lamp.source.period_s) for lamp in lamps)


def _overlap(a: Region, b: Region) -> bool:
    return all(a[n] < b[n] + b[n + 2] and b[n] < a[n] + a[n + 2] for n in (0, 1))


def _same_light(scene: Scene, one: Found, other: Found) -> bool:
    regions = one.source.region, other.source.region
    apart = abs(one.source.period_s / other.source.period_s - 1)
    if apart < SIDEBAND and one.likeness < ALIKE and one.source.region != scene.whole:
        return True
    if regions.count(scene.whole) == 1:
        return False
    related = _harmonic(one.source.period_s, other.source.period_s)
    return _overlap(*regions) and (related or scene.whole not in regions or not scene.camera)


class _Look:
    """At one region by itself. Many cells' periods lead to the same region, so what it shows is kept."""

    def __init__(self, scene: Scene, region: Region) -> None:
        self._scene, self._region = scene, region
        self._periods = find_periods(*scene.inside(region), scene.span)
        self._likenesses: dict[float, float | None] = {}

    def confirmed(self, cell: Periodicity) -> Found | None:
        """The region's own period, if it is this one or a harmonic relation of it."""
        span, region = self._scene.span, self._region
        own = min(self._periods, key=lambda one: abs(np.log(one.period / cell.period)), default=None)
        if own is None or own.strength < SURE or own.period * FASTEST < 1:
            return None
        ratio = max(own.period / cell.period, cell.period / own.period)
        if abs(ratio / round(ratio) - 1) > max(SAME_RATE, own.period / span / 2):
            return None
        if own.period not in self._likenesses:
            self._likenesses[own.period] = self._likeness_of_a_light(own)
        if (likeness := self._likenesses[own.period]) is None:
            return None
        # Where the region cannot tell its rate from that of a stronger one, the stronger knows it better.
        alike = (
            own.strength < cell.strength and abs(own.period / cell.period - 1) < 3 * own.period / span / own.strength
        )
        strength = own.strength * min(1.0, PATCH / (region[2] * region[3])) ** 0.5
        return Found(PeriodicSource(region, cell.period if alike else own.period, strength), own.harmonics, likeness)

    def _likeness_of_a_light(self, own: Periodicity) -> float | None:
        """None if what has this period is no light."""
        span, events = self._scene.span, self._scene.inside(self._region)
        if self._scene.turns_in(self._region) < span / own.period and not _is_faint_light(events, own, span):
            return None
        likeness = _likeness(events, own.period)
        return None if span < MANY_PERIODS * own.period and likeness < ALIKE else likeness


def _is_faint_light(events: Signed, own: Periodicity, span: float) -> bool:
    """A line that no pixel follows by itself has to last, and must not be the rhythm of a busy read-out."""

    def lines(owners: np.ndarray, count: int) -> np.ndarray:
        sums = np.zeros(count, complex)
        add_lines(events, owners.astype(np.int32), float(np.argmax(own.harmonics) / own.period), sums)
        return sums

    off, on = lines(events.signs > 0, 2)
    if own.period < READ_OUT_S and (on * off.conjugate()).real <= 0:  # ON and OFF events crowd together
        return False
    # Something that passes a few times puts all of its line into a few of the periods.
    each = lines(events.times / own.period, int(events.times[-1] / own.period) + 1)
    if abs(each.sum()) ** 2 < min(AGREEING, 0.6 * len(each)) * (np.abs(each) ** 2).sum():
        return False
    later = events.times >= span / 2
    counts = len(later) - np.count_nonzero(later), np.count_nonzero(later)
    return bool((np.abs(lines(later, 2)) ** 2 > LASTING * np.maximum(counts, 1)).all())


def _likeness(events: Signed, period: float) -> float:
    """The correlation of ON less OFF with itself a period later, without what chance adds to its power."""
    times, width = events.times, period / BINS_PER_PERIOD
    borders = times.searchsorted(width * np.arange(int(times[-1] / width) + 2))
    running = np.zeros(len(times) + 1, np.int32)
    np.cumsum(events.signs, out=running[1:])
    net = np.diff(running[borders]).astype(float)
    net -= net.mean()
    now, later = net[:-BINS_PER_PERIOD], net[BINS_PER_PERIOD:]
    power = float(now @ now + later @ later) / 2
    return float(now @ later) / max(power - len(times) * len(now) / len(net), power / 10, 1e-300)


def _with_keyed(found: list[Found], region: Region, scene: Scene, events: EventBatch, info: SourceInfo) -> list[Found]:
    """A message has lines too, at its bit rate and wherever it repeats. They give way to the keyed light."""
    lamps = [one for one in found if one.source.region != scene.whole or not scene.camera]
    here = [one for one in lamps if _overlap(one.source.region, region)]
    if any(one.source.keyed for one in here):
        return found
    turns = scene.turns_in(region) / scene.span
    periods = [one.source.period_s for one in here if one.likeness >= ALIKE]
    if any(one.likeness > SAME and turns * one.source.period_s <= MOST_EDGES for one in here):
        return found
    if any(turns * period < LAMP_EDGES for period in periods):
        return found
    from neurofri_hw.fri.keyed.acquisition import FOLLOWED
    from neurofri_hw.scanning.keyed import clocked_light, unclocked_light  # the whole decoder is slow to import

    # Bytes that follow each other without a pause look alike from frame to frame, so only their bits can tell.
    keyed = clocked_light(scene.inside(region), LONGEST_RUN * turns)
    if keyed is None and not any(turns * period <= MOST_EDGES for period in periods):
        keyed = unclocked_light(events, info, region)
    most_edges = LAMP_EDGES if keyed and keyed.clocked else MOST_EDGES
    if keyed and any(keyed.edge_rate * period <= most_edges for period in periods):
        return found
    if keyed is None or turns < FOLLOWED * keyed.edge_rate:
        return found
    strength = (scene.count_in(region) * min(1.0, PATCH / (region[2] * region[3]))) ** 0.5
    source = PeriodicSource(region, keyed.bit, strength, keyed=True)
    lines = [
        one.source for one in found if one.source.region == scene.whole and _harmonic(one.source.period_s, keyed.bit)
    ]
    lines += [one.source for one in here]
    return [
        *(one for one in found if one.source not in lines),
        Found(source, np.empty(0), clocked=keyed.clocked, frame=keyed.frame),
    ]
