"""Where else a group's pulses might be: exhaustive searches on a grid, which give the fit its starts."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from neurofri_hw.fri.templates.group import Group, read

PLACES_PER_CELL = 3  # so that the grid loses under 2 % of a ringing pulse's energy
PAIRS_TRIED, CYCLES_TRIED = 3, 2  # the best on the grid, since it cannot rank those that are within that loss
FAR_WORSE = 4.0  # times the cost. With ten residuals or more, such a fit is beyond the odds of a rival


def in_other_cycles(group: Group, sign: int) -> Iterator[np.ndarray]:
    """The group's delays, with one moved to another lobe of a ringing pulse's autocorrelation."""
    template, (delays, dilations, _) = group.wave.template, group.pulses
    nearby = np.arange(-PLACES_PER_CELL, PLACES_PER_CELL + 1) * template.step / PLACES_PER_CELL
    for k in range(group.count):
        places = delays[k] + (template.rival_lags[:, None] + nearby) * np.exp(dilations[k])
        atoms, data = _dictionary(group, [k], places.ravel(), dilations[k])
        along = (data[:, None] @ atoms)[:, 0]
        gains = (along**2 * (sign * along >= 0)).sum(axis=0).reshape(places.shape)
        for lobe in np.argsort(-gains.max(axis=1))[:CYCLES_TRIED]:
            if (data**2).sum() - gains[lobe].max() < FAR_WORSE * group.solution.cost:
                yield np.where(np.arange(group.count) == k, places[lobe, gains[lobe].argmax()], delays)


def pairs_in_place_of(group: Group, replaced: ArrayLike, sign: int) -> Iterator[np.ndarray]:
    """The group's delays, with the best two on the grid in place of the `replaced` ones."""
    template, delays, replaced = group.wave.template, group.pulses.delays, np.asarray(replaced)
    spacing, reach = template.step / PLACES_PER_CELL, template.length / 2
    places = np.arange(delays[replaced].min() - reach, delays[replaced].max() + reach, spacing)
    gains = np.zeros((len(places), len(places)))
    apart = np.abs(places[:, None] - places) > template.resolution
    for atoms, data in zip(*_dictionary(group, replaced, places, 0.0)):
        overlap, along = atoms.T @ atoms * apart, data @ atoms
        first = (along[:, None] - overlap * along) / np.maximum(
            1 - overlap**2, 1e-6
        )  # its amplitude; the second's is the transpose
        allowed = apart & (sign * first >= 0) & (sign * first.T >= 0)
        gains += np.triu(allowed * (along[:, None] * first + along * first.T))
    same = 2 * PLACES_PER_CELL  # a quarter of a cycle: starts that are nearer end in one minimum
    for _ in range(PAIRS_TRIED if template.rings else 1):
        i, j = np.unravel_index(gains.argmax(), gains.shape)
        if gains[i, j] > 0:
            yield np.append(np.delete(delays, replaced), places[[i, j]])
        gains[max(i - same, 0) : i + same + 1, max(j - same, 0) : j + same + 1] = 0


def _dictionary(group: Group, freed: ArrayLike, places: np.ndarray, dilation: float) -> tuple[np.ndarray, np.ndarray]:
    """Pulses of unit norm at these places, and the data: weighted, and less what the fixed pulses could explain."""
    wave = group.wave
    roots = np.sqrt(wave.weights)[..., None]
    atoms = read(wave.template, wave.trace, places, np.full(len(places), dilation), derivatives=0)[:, :, 0]
    both = np.concatenate((atoms, wave.data[..., None]), axis=2) * roots
    fixed = np.linalg.qr(np.delete(group.solution.design.columns, np.asarray(freed), axis=2) * roots)[0]
    both -= fixed @ (fixed.mT @ both)
    atoms = both[..., :-1]
    return atoms / np.maximum(np.linalg.norm(atoms, axis=1, keepdims=True), 1e-300), both[..., -1]
