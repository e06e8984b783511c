"""Finding what repeats in a sample: the strongest rate, the pixels that carry it, and then the same in the rest."""

from collections.abc import Iterator
from itertools import islice
from math import hypot
from typing import Literal, NamedTuple

import numpy as np

from neurofri_hw.core.compiling import compiled
from neurofri_hw.core.events import EventBatch, SourceInfo
from neurofri_hw.core.results import PeriodicSource
from neurofri_hw.fri.inference.tests import RISKS
from neurofri_hw.fri.keyed.serial import Frame
from neurofri_hw.fri.periodic.search import (
    APART,
    FASTEST,
    RATE_Z,
    SAME_PERIOD,
    Periodicities,
    Periodicity,
    further_rates,
    in_the_counts,
    periodicities,
    sharing_pixels,
)
from neurofri_hw.fri.periodic.spectrum import FEWEST_PERIODS, SURE_PERIODS, Signed
from neurofri_hw.scanning.scene import GLOW, MOST_EDGES, Place, Scene
from neurofri_hw.stream.plan import Region

MOST_SOURCES = 16
TRIED_RATES = 6  # in the pixels that are left, before they are given up
SLOW_TO_SEARCH, NEGLIGIBLE = 1_000_000, 0.01  # events; and a share of them that changes no line
DIFFUSE = ("glow", "camera")
READ_OUT_S = 2e-3  # a camera's frames, bus and supplies have faster rhythms than this
LAMP_EDGES = 3  # in a period; a byte of text has four to six
# These are empirical.
PATCH = 256  # pixels; strength counts no more of them, so that a lamp outranks the wall that it lights
HALO = 2  # pixels around a source, which go with it
ALIKE, SAME = 0.5, 0.9  # correlations of one period with the next: of a lamp, and one that leaves no room for a message
BINS_PER_PERIOD = 12  # in which that is measured
LONGEST_RUN = 16  # bits from one edge to the next, on average over a message and its pauses
LONG_MESSAGE = 100  # edges. Fewer may fall near some clock by chance, if the looks are many


Keying = Literal["any", "clocked", "none"]  # which keyed lights are sought


class Found(NamedTuple):
    source: PeriodicSource
    seen: Periodicity | None  # None for a keyed light
    kind: str = "lamp"  # as its `Place` has it
    likeness: float = 0.0  # of one period to the next
    clocked: bool = False  # a keyed light's edges lie on a bit clock
    frame: Frame | None = None

    @property
    def is_the_cameras(self) -> bool:
        """A fast rhythm that no pixel follows only times events that had other causes."""
        return self.kind == "camera"

    def periods_in(self, seconds: float) -> float:
        return seconds / self.source.period_s


def scan(events: EventBatch, info: SourceInfo, skipping: tuple[Region, ...] = (), keyed: Keying = "any") -> list[Found]:
    """Strongest first, but after all others those that were seen for so few periods that they may be passing."""
    if len(events) < 2 or events.t[0] == events.t[-1]:
        return []
    scene = Scene(events, info)
    left = np.ones(scene.shape, bool)
    for region in skipping:
        left &= ~scene.mask(region, HALO)
    found = _repeating(scene, left)
    found = [one for one in found if one.kind != "motion" or one.periods_in(scene.span) >= FEWEST_PERIODS]
    if scene.camera and all(one.kind in DIFFUSE for one in found):
        found += _passing(scene, left)
    for region in scene.blinking() if keyed != "none" else ():
        if not any(overlap(region, skipped) for skipped in skipping):
            found = _with_keyed(found, region, scene, events, info, keyed)
    listed: list[Found] = []
    for one in sorted(found, key=lambda one: (one.kind in DIFFUSE, -(one.seen.strength if one.seen else np.inf))):
        if _is_new(one, listed):
            listed.append(one)
    listed.sort(key=lambda one: (one.is_the_cameras, one.periods_in(scene.span) < SURE_PERIODS, -one.source.strength))
    return listed[:MOST_SOURCES]


def sources_among(found: list[Found]) -> list[Found]:
    return [one for one in found if not one.is_the_cameras]


def _search(scene: Scene, mask: np.ndarray) -> tuple[Signed, Periodicities]:
    events = scene.inside(mask)
    return events, periodicities(events, scene.span, scene.cellings(mask), RISKS.source, FASTEST)


def _repeating(scene: Scene, left: np.ndarray) -> list[Found]:
    found: list[Found] = []
    for _ in range(MOST_SOURCES):
        described, placed = _strongest(scene, left)
        found += described
        if not placed:
            break
        for place, rate in placed:
            found += _in(scene, place, rate) if rate else ()
            left = left & ~scene.mask(place.region, HALO if scene.camera else 0)
    return found


def _strongest(scene: Scene, left: np.ndarray) -> tuple[list[Found], list[tuple[Place, Periodicity | None]]]:
    """What needs no search of its own, such as a glow; and the places of the strongest rate that has any.

    Each place comes with that rate, unless it is among the first already.
    """
    events, rates = _search(scene, left)
    glows: list[Found] = []
    for tried, rate in enumerate(islice(rates, TRIED_RATES)):
        places = scene.places(events, rate)
        if not places or places[0].kind == "glow":
            glows += [_described(place, rate, events) for place in places]
            continue
        is_searched = not tried and len(places) == 1 and _is_all(scene, places[0], left)
        if is_searched and not further_rates(rate, rates, TRIED_RATES - 1):
            return [_described(places[0], rate, events)], [(places[0], None)]
        return glows, [(place, rate) for place in places]
    return glows, []


def _is_all(scene: Scene, place: Place, left: np.ndarray) -> bool:
    """Whether a search of its own would be slow, and of much the same events as that of all that is left."""
    differing, searched = (int(scene.counts[mask].sum()) for mask in (scene.mask(place.region) != left, left))
    return searched >= SLOW_TO_SEARCH and differing < NEGLIGIBLE * searched


def _passing(scene: Scene, left: np.ndarray) -> list[Found]:
    events = scene.inside(left)
    rate = in_the_counts(events, scene.span, scene.coarse_cells(), RISKS.source) if len(events.times) else None
    return [_described(place, rate, events) for place in scene.places(events, rate)] if rate else []


def _in(scene: Scene, place: Place, known: Periodicity) -> Iterator[Found]:
    """What a region shows by itself. A second rate in it is a light that falls on what moves there, or the reverse."""
    events, rates = _search(scene, scene.mask(place.region))
    for rate in sharing_pixels(rates, TRIED_RATES):
        is_known = max(rate.period / known.period, known.period / rate.period) < APART
        for own in [place] if is_known else scene.places(events, rate)[:1]:
            yield _described(own, rate, events)


def _described(place: Place, rate: Periodicity, events: Signed) -> Found:
    region, period = place.region, rate.period
    strength = rate.strength * min(1.0, PATCH / (region[2] * region[3])) ** 0.5
    source = PeriodicSource(region, period, strength, period_std_s=rate.rate.std * period**2)
    harmonic = np.sqrt(np.average(np.arange(len(rate.harmonics)) ** 2, weights=rate.harmonics))
    if place.kind == "glow":
        return Found(source, rate, "camera" if period / harmonic < READ_OUT_S else "glow")
    return Found(source, rate, place.kind, _likeness(events, period))


def _is_new(one: Found, stronger: list[Found]) -> bool:
    """A source's rim, reflections and glow are no sources of their own."""
    for other in stronger:
        if one.seen and other.seen and _related(one, other):
            is_faint = one.kind in DIFFUSE or one.seen.strength < GLOW * other.seen.strength
            if is_faint or overlap(one.source.region, other.source.region):
                return False
    return True


def is_another(one: Found, known: Found) -> bool:
    """Whether a later look has found something else than a source that is followed, whose rate may have changed."""
    ratio = max(one.source.period_s / known.source.period_s, known.source.period_s / one.source.period_s)
    if overlap(one.source.region, known.source.region) and (one.kind in DIFFUSE) == (known.kind in DIFFUSE):
        return ratio > APART and not known.source.keyed and bool(one.seen and one.seen.alone)
    if not _related(one, known) or not (one.seen and known.seen):
        return True
    return one.kind == known.kind == "lamp" and one.seen.strength >= GLOW * known.seen.strength


def _harmonic(first: float, second: float, error: float = 0.0) -> bool:
    ratio = max(first / second, second / first)
    slack = ratio * (SAME_PERIOD + error)
    return abs(ratio - round(ratio)) < slack < 1 / 4  # with more slack, most ratios would pass


def _related(one: Found, other: Found) -> bool:
    shares = [(source.period_std_s or 0) / source.period_s for source in (one.source, other.source)]
    return _harmonic(one.source.period_s, other.source.period_s, RATE_Z * hypot(*shares))


def overlap(a: Region, b: Region) -> bool:
    return all(a[n] < b[n] + b[n + 2] and b[n] < a[n] + a[n + 2] for n in (0, 1))


@compiled
def _add_between(signs: np.ndarray, borders: np.ndarray, net: np.ndarray) -> None:
    """NumPy's ways would first widen every sign."""
    for n in range(len(net)):
        total = 0
        for i in range(borders[n], borders[n + 1]):
            total += signs[np.uint64(i)]
        net[n] = total


def _likeness(events: Signed, period: float) -> float:
    """The correlation of ON less OFF with itself a period later, without what chance adds to its power."""
    times, width = events.times, period / BINS_PER_PERIOD
    borders = times.searchsorted(width * np.arange(int(times[-1] / width) + 2))
    net = np.zeros(len(borders) - 1)
    _add_between(events.signs, borders, net)
    net -= net.mean()
    now, later = net[:-BINS_PER_PERIOD], net[BINS_PER_PERIOD:]
    power = float(now @ now + later @ later) / 2
    return float(now @ later) / max(power - len(times) * len(now) / len(net), power / 10, 1e-300)


def _with_keyed(
    found: list[Found], region: Region, scene: Scene, events: EventBatch, info: SourceInfo, keying: Keying
) -> list[Found]:
    """A message has lines too, at its bit rate and wherever it repeats. They give way to the keyed light."""
    lamps = [one for one in found if one.source.region != scene.whole or not scene.camera]
    here = [one for one in lamps if overlap(one.source.region, region)]
    if any(one.source.keyed for one in here):
        return found
    turns = scene.turns_in(region) / scene.span
    periods = [one.source.period_s for one in here if one.likeness >= ALIKE or (one.seen and one.seen.is_changing)]
    if any(one.likeness > SAME and turns * one.source.period_s <= MOST_EDGES for one in here):
        return found
    if any(turns * period < LAMP_EDGES for period in periods):
        return found
    # Reading bits is slow, so the pixels must first switch together at some rate that they might be keyed at.
    if scene.camera and not any(scene.switches_as_one(region, 1 / (run * turns)) for run in (2, LONGEST_RUN) if turns):
        return found
    from neurofri_hw.fri.keyed.acquisition import FOLLOWED
    from neurofri_hw.scanning.keyed import clocked_light, unclocked_light  # the whole decoder is slow to import

    # Bytes that follow each other without a pause look alike from frame to frame, so only their bits can tell.
    keyed = clocked_light(scene.inside(scene.mask(region)), LONGEST_RUN * turns)
    if keyed is None and keying == "any" and not any(turns * period <= MOST_EDGES for period in periods):
        keyed = unclocked_light(events, info, region)
    most_edges = LAMP_EDGES if keyed and keyed.clocked else MOST_EDGES
    if keyed and any(keyed.edge_rate * period <= most_edges for period in periods):
        return found
    if keyed and keying == "clocked" and keyed.edge_rate * scene.span < LONG_MESSAGE:
        return found
    if keyed is None or turns < FOLLOWED * keyed.edge_rate:
        return found
    if scene.camera and not scene.switches_as_one(region, keyed.bit):
        return found
    strength = (scene.count_in(region) * min(1.0, PATCH / (region[2] * region[3]))) ** 0.5
    source = PeriodicSource(region, keyed.bit, strength, keyed=True)
    lines = [
        one.source for one in found if one.source.region == scene.whole and _harmonic(one.source.period_s, keyed.bit)
    ]
    lines += [one.source for one in here]
    return [
        *(one for one in found if one.source not in lines),
        Found(source, None, clocked=keyed.clocked, frame=keyed.frame),
    ]
