"""Finding what blinks: periods cell by cell, the pixels that follow each, and the lights that follow none."""

from typing import NamedTuple

import numpy as np

from neurofri_hw.core.events import EventBatch, SourceInfo
from neurofri_hw.core.results import PeriodicSource
from neurofri_hw.scanning.keyed import keyed_light
from neurofri_hw.scanning.scene import Scene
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
BINS_PER_PERIOD = 12
FOLLOWED = 0.25  # of a keyed light's edges turn its pixels; a busy read-out makes bursts that turn none
SIDEBAND = 0.05  # motion puts lines this near to a flicker's
READ_OUT_S = 2e-3  # a faster rhythm that ON and OFF events share is the read-out's
LASTING = 5.0  # times what chance gives, the power of a line in each half of the sample
AGREEING = 20  # periods, in effect
MOST_EDGES = 32  # in a period; more are a message that happens to repeat


class Found(NamedTuple):
    source: PeriodicSource
    harmonics: np.ndarray  # the power at each
    likeness: float = 0.0  # of one period to the next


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
    cells = [cell for mine in scene.cells() for cell in find_periods(scene.times[mine], scene.signs[mine], scene.span)]
    periods: list[float] = []
    found: list[Found] = []
    for cell in sorted(cells, key=lambda cell: (STEADY * cell.period > scene.span, -cell.strength)):
        resolution = max(SAME_RATE, cell.period / scene.span)
        if len(periods) >= MOST_PERIODS or any(abs(cell.period / period - 1) < resolution for period in periods):
            continue
        periods.append(cell.period)
        for region in scene.following(cell):
            if (one := _confirmed(scene, region, cell)) and not any(_same_light(scene, one, other) for other in found):
                found.append(one)
    # The scene's own light is listed only if it is not the glow of a lamp in view.
    lamps = [one for one in found if one.source.region != scene.whole or not scene.camera]
    return lamps + [
        one for one in found if one.source.region == scene.whole and scene.camera and not _is_glow(one, lamps)
    ]


def _harmonic(first: float, second: float) -> bool:
    ratio = max(first / second, second / first)
    return abs(ratio / round(ratio) - 1) < SAME_RATE and ratio < 0.25 / SAME_RATE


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


def _confirmed(scene: Scene, region: Region, cell: Periodicity) -> Found | None:
    """The region's own period, if it is this one or a harmonic relation of it."""
    mine = scene.inside(region)
    times, signs = scene.times[mine], scene.signs[mine]
    del mine  # it is as large as they are
    own = min(
        find_periods(times, signs, scene.span), key=lambda one: abs(np.log(one.period / cell.period)), default=None
    )
    if own is None or own.strength < SURE or own.period * FASTEST < 1:
        return None
    ratio = max(own.period / cell.period, cell.period / own.period)
    if abs(ratio / round(ratio) - 1) > max(SAME_RATE, own.period / scene.span / 2):
        return None
    if scene.turns_in(region) < scene.span / own.period and not _is_faint_light(times, signs, own, scene.span):
        return None
    likeness = _likeness(times, signs, own.period)
    if scene.span < MANY_PERIODS * own.period and likeness < ALIKE:
        return None
    # Where the region cannot tell its rate from that of a stronger one, the stronger knows it better.
    alike = (
        own.strength < cell.strength and abs(own.period / cell.period - 1) < 3 * own.period / scene.span / own.strength
    )
    strength = own.strength * min(1.0, PATCH / (region[2] * region[3])) ** 0.5
    return Found(PeriodicSource(region, cell.period if alike else own.period, strength), own.harmonics, likeness)


def _is_faint_light(times: np.ndarray, signs: np.ndarray, own: Periodicity, span: float) -> bool:
    """A line that no pixel follows by itself has to last, and must not be the rhythm of a busy read-out."""
    angles = (2 * np.pi * (times * (np.argmax(own.harmonics) / own.period) % 1)).astype(np.float32)
    turns = np.cos(angles) + 1j * np.sin(angles)  # single precision is ample, and several times as fast
    on, off = turns[signs > 0].sum(), turns[signs < 0].sum()
    if own.period < READ_OUT_S and (on * off.conjugate()).real >= 0:  # ON and OFF events crowd together
        return False
    # Something that passes a few times puts all of its line into a few of the periods.
    cycle = (times / own.period).astype(int)
    each = np.bincount(cycle, signs * turns.real) + 1j * np.bincount(cycle, signs * turns.imag)
    if abs(each.sum()) ** 2 < min(AGREEING, 0.6 * len(each)) * (np.abs(each) ** 2).sum():
        return False
    halves = (times < span / 2, times >= span / 2)
    return all(abs(turns[half] @ signs[half]) ** 2 > LASTING * max(half.sum(), 1) for half in halves)


def _likeness(times: np.ndarray, signs: np.ndarray, period: float) -> float:
    """The correlation of ON less OFF with itself a period later, without what chance adds to its power."""
    place = (times * (BINS_PER_PERIOD / period)).astype(int)
    net = np.bincount(place, signs)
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
    if any(turns * period <= MOST_EDGES for period in periods):
        return found
    keyed = keyed_light(events, info, region)
    if (
        keyed is None
        or turns < FOLLOWED * keyed.edge_rate
        or any(keyed.edge_rate * period <= MOST_EDGES for period in periods)
    ):
        return found
    strength = (len(scene.inside(region)) * min(1.0, PATCH / (region[2] * region[3]))) ** 0.5
    source = PeriodicSource(region, keyed.bit, strength, keyed=True)
    lines = [
        one.source for one in found if one.source.region == scene.whole and _harmonic(one.source.period_s, keyed.bit)
    ]
    lines += [one.source for one in here]
    return [*(one for one in found if one.source not in lines), Found(source, np.empty(0))]
