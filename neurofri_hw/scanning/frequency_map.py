"""A map of frequency over the sensor: at each pixel, the rate of the listed source that it carries most strongly."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from neurofri_hw.core.events import EventBatch, SourceInfo
from neurofri_hw.fri.periodic.search import Periodicity
from neurofri_hw.scanning.lights import Found
from neurofri_hw.scanning.scene import FEWEST_TURNS, Scene

POOLED_SIDE = 3  # pixels: the cells for a source that was found in all pixels together, and may be faint in each
BESIDE = 0.4  # of the rate: so far from a harmonic the background is taken. At a half, alternate cycles may have a line
ABOVE_BESIDE = 2.0  # the factor by which a line's amplitude must exceed that background
OWN_SHARE = 0.1  # of the line's amplitude nearby: a cell with less is only next to a source
SPECK = 4  # cells: `Scene.carried` spreads one chance pixel over a square of less than this side


def frequency_map(found: Sequence[Found], events: EventBatch, info: SourceInfo, shape: tuple[int, ...]) -> np.ndarray:
    """In hertz, or bits a second for a keyed light, and NaN where a pixel carries none. `shape` is the picture's."""
    hertz = np.full(shape, np.nan)
    if not found:
        return hertz
    scene = Scene(events, info)
    strengths = np.array([_strength(scene, one) for one in found])
    rates = np.array([1 / one.source.period_s for one in found])
    height, width = scene.shape
    hertz[:height, :width] = np.where(strengths.any(axis=0), rates[strengths.argmax(axis=0)], np.nan)
    return hertz


def _strength(scene: Scene, one: Found) -> np.ndarray:
    """As a share of the source's own peak, so that a faint one still shows where it shares pixels with a strong one."""
    own = scene.mask(one.source.region)
    if not scene.camera:
        return own * one.source.strength  # an input is a source's whole region, so the stronger source has it
    if one.seen is None:
        return np.where(own & (scene.turns >= FEWEST_TURNS), np.inf, 0)  # a message has lines at any rate
    strength = _line_strength(scene, one.seen, own)
    return np.asarray(strength / (strength.max() or 1))


def _line_strength(scene: Scene, seen: Periodicity, own: np.ndarray) -> np.ndarray:
    """The size of the source's leading harmonic where that stands out, in its `own` pixels or in patches elsewhere."""
    side = seen.side or POOLED_SIDE

    def at(harmonic: float) -> tuple[np.ndarray, np.ndarray]:
        rate = seen.rate._replace(hertz=seen.rate.hertz * harmonic / seen.leading)
        return scene.carried(*scene.lines(scene.events, seen._replace(rate=rate)), side)

    cells, strength = at(seen.leading)
    strength *= np.abs(cells) > OWN_SHARE * strength
    # Something that only passes by has power at every frequency, and so between the harmonics too.
    strength *= strength > ABOVE_BESIDE * np.maximum(at(seen.leading - BESIDE)[1], at(seen.leading + BESIDE)[1])
    patches, _ = ndimage.label(strength > 0)
    is_wide = np.bincount(patches.ravel())[patches] > (SPECK * side) ** 2
    return np.asarray(strength * (own | is_wide) * (scene.counts > 0))
