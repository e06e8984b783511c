"""Which pulses a wave holds. The search starts from the matched filter's peaks, and Bayes factors decide the rest."""

from collections.abc import Iterable, Iterator
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from neurofri_hw.fri.inference.tests import is_needed
from neurofri_hw.fri.templates.detection import Levels
from neurofri_hw.fri.templates.group import Group, Wave
from neurofri_hw.fri.templates.starts import in_other_cycles, pairs_in_place_of

MOST_PULSES = 8  # in a wave
# Errors of a pulse's shape, as shares of its RMS. At these it explains 94 %, 80 % and 40 % of its wave's energy.
CLEAN, POOR, MOST_ERROR = 0.25, 0.5, 1.2
SLIGHT_DILATION = 0.05  # up to this, a change of width is as good as linear
TWO_AS_ONE = 0.1  # the dilation of one pulse that is fitted to two which are a standard deviation apart
ENTANGLED = 0.1  # pulses that overlap more than this can be in the wrong cycles together
RAYLEIGH_DIP = 0.26  # of the lower peak
QUIETER = 4.0  # a residual with this many times less variance than its weights assumed is weighted again


class Account(NamedTuple):
    best: Group
    rivals: list[Group]  # with a pulse in another cycle, or split in two
    alike: np.ndarray  # whether each of its pulses is enough like the template to be reported


class Search:
    def __init__(self, wave: Wave, levels: Levels) -> None:
        self._wave, self._template, self._levels = wave, wave.template, levels

    def run(self, peaks: np.ndarray, long: bool) -> Account | None:
        """None if no pulse is there after all. `long` says that the wave lasts far longer than a pulse does.

        Enough pulses would fit anything. So none is added to a long wave, or one of many peaks, that these fit poorly.
        """
        if (start := self._sound_part(self._fitted(peaks))) is None:
            return None
        if (long or start.count > 2) and start.shape_errors().max() > POOR:
            alike = _reportable(start, POOR if long else MOST_ERROR)
            return Account(start, self._rivals(start, self._hops(start)) if alike.any() else [], alike)
        start, cycles = self._in_the_best_cycles(start)
        grown, splits = self._grown(start)
        best = self._pruned(grown, start.count)
        if best is not start:
            best, cycles = self._in_the_best_cycles(best)
        best = self._reweighted(best)
        return Account(best, cycles + (splits if best.count == grown.count else []), _reportable(best, MOST_ERROR))

    def _fitted(self, delays: np.ndarray) -> Group:
        """The widths are freed only where the wave calls for that, since they make close pulses harder to time."""
        rigid = self._wave.fit(delays)
        if np.abs(rigid.likely_dilations).max() < SLIGHT_DILATION and rigid.shape_errors().max() < CLEAN:
            return rigid
        free = self._wave.fit(rigid.pulses.delays, np.zeros(rigid.count))
        return self._likeliest((rigid, free)) or rigid

    def _is_sound(self, group: Group) -> bool:
        apart = np.diff(np.sort(group.pulses.delays)) > self._template.resolution
        return bool(apart.all() and (self._levels.standing(group.pulses.amplitudes) > 1).all())

    def _likeliest(self, groups: Iterable[Group]) -> Group | None:
        return max(filter(self._is_sound, groups), key=lambda group: group.evidence, default=None)

    def _sound_part(self, group: Group) -> Group | None:
        """A peak may have been only the side lobe of a pulse."""
        while not self._is_sound(group):
            if group.count == 1:
                return None
            weakest = self._levels.standing(group.pulses.amplitudes).argmin()
            group = self._fitted(np.delete(group.pulses.delays, weakest))
        return group

    def _grown(self, start: Group) -> tuple[Group, list[Group]]:
        """Forward selection. Also gives the fit with one pulse more, which was not needed."""
        best, latest, splits = start, start, list[Group]()
        while latest.count < MOST_PULSES and (more := self._likeliest(self._with_one_more(latest))):
            if latest is best:
                splits = [more]
            plain = self._humps(more) - self._humps(best) >= more.count - best.count
            if plain or (_is_clean(more) and is_needed(more.evidence, best.evidence, more.count - best.count)):
                best, splits = more, []
            elif more.evidence < latest.evidence:
                break
            # Where several pulses are missing, one alone may gain little. So the search goes on while there is a gain.
            latest = more
        return best, splits

    def _humps(self, group: Group) -> int:
        """How many of the pulses the eye tells apart, by Rayleigh's criterion: the trace itself dips between them.

        No error of a shape is taken to make such a dip. A ringing pulse dips in every cycle, so it has no such test.
        """
        template, (delays, _, amplitudes) = self._template, group.pulses
        if template.rings:
            return 0
        signal = int((np.abs(amplitudes) / self._levels.worth_fitting[:, None]).max(axis=1).argmax())
        shape, order = signal % len(template.shapes), np.argsort(delays)
        tops = self._wave.trace.times.searchsorted(delays[order] + template.peak_times[shape])
        upright = self._wave.data[signal] / template.shapes[shape](template.peak_times)[shape]
        humps = 1
        for (begin, end), pair in zip(pairwise(tops), pairwise(amplitudes[signal, order])):
            between = np.sign(pair[0]) * upright[max(begin - 1, 0) : end + 1]
            rims = np.minimum(np.maximum.accumulate(between), np.maximum.accumulate(between[::-1])[::-1])
            least = max(RAYLEIGH_DIP * np.abs(pair).min(), self._levels.significant[signal])
            humps += bool(pair[0] * pair[1] > 0 and (rims - between).max() > least)
        return humps

    def _with_one_more(self, group: Group) -> Iterator[Group]:
        """With a pulse where the residual is most like one, and with the pulse that fits worst split in two."""
        pulses, left = group.pulses, self._template.matched(group.solution.residual)
        if (standing := self._levels.standing(left)).max() > 1:
            yield self._fitted(np.append(pulses.delays, self._wave.trace.times[standing.argmax()]))
        significant = (np.abs(left) > self._levels.significant[:, None]).any(axis=0)
        suspects = (np.abs(pulses.dilations) > TWO_AS_ONE) | (significant[:, None] & group.under).any(axis=0)
        if suspects.any():
            worst = int(np.argmax(suspects * group.misfits()))
            if split := self._cheapest(map(self._wave.fit, pairs_in_place_of(group, [worst], self._levels.sign))):
                yield self._fitted(split.pulses.delays)

    def _cheapest(self, groups: Iterable[Group]) -> Group | None:
        return min(filter(self._is_sound, groups), key=lambda group: group.solution.cost, default=None)

    def _pruned(self, group: Group, peaks: int) -> Group:
        """Backward elimination: a pulse that was added early may have stood in for later ones."""
        while group.count > peaks + 1:
            fewer = self._likeliest(self._fitted(np.delete(group.pulses.delays, k)) for k in range(group.count))
            if fewer is None or is_needed(group.evidence, fewer.evidence, 1):
                break
            group = fewer
        return group

    def _in_the_best_cycles(self, group: Group) -> tuple[Group, list[Group]]:
        """A ringing pulse has a minimum at every half cycle. The others are tried for as long as that helps."""
        rivals: list[Group] = []
        for _ in range(group.count + 1):
            rivals = self._rivals(group, chain(self._hops(group), self._hops_in_pairs(group)))
            cheapest = self._cheapest(rivals)
            if cheapest is None or cheapest.solution.cost >= group.solution.cost:
                break
            rivals, group = [group], cheapest
        return group, rivals

    def _hops(self, group: Group) -> Iterator[Group]:
        dilations = group.pulses.dilations
        for start in in_other_cycles(group, self._levels.sign):
            yield self._wave.fit(start, dilations if dilations.any() else None)

    def _hops_in_pairs(self, group: Group) -> Iterator[Group]:
        """Of the two pulses that overlap most."""
        order = np.argsort(group.pulses.delays)
        overlaps = self._template.overlap_at(np.diff(group.pulses.delays[order]))
        if overlaps.max(initial=0) > ENTANGLED:
            yield from map(self._wave.fit, pairs_in_place_of(group, order[overlaps.argmax() :][:2], self._levels.sign))

    def _rivals(self, group: Group, others: Iterable[Group]) -> list[Group]:
        """Those of the others that end in another minimum. Only a ringing pulse has any."""
        if not self._template.rings:
            return []
        delays, step = np.sort(group.pulses.delays), self._template.step
        sound = filter(self._is_sound, others)
        return [one for one in sound if np.abs(np.sort(one.pulses.delays) - delays).max() > step]

    def _reweighted(self, group: Group) -> Group:
        """Where the events fit closely, the guesses in the silences count for less. So an exact signal stays exact."""
        assumed = self._wave.variance
        while ((variance := group.event_variance) * QUIETER < assumed).all():
            delays, dilations, _ = group.pulses
            group, assumed = self._wave.fit(delays, dilations if dilations.any() else None, variance), variance
        return group


def _reportable(group: Group, most_error: float) -> np.ndarray:
    """Whether each pulse is like the template, and is more than a part of a distorted one.

    A ringing pulse that is clipped or smeared shows several peaks that fit poorly, and any pulse may gain an
    undershoot. Such a wave counts once, at its highest peak.
    """
    template, delays, errors = group.wave.template, group.pulses.delays, group.shape_errors()
    amplitudes = group.pulses.amplitudes
    matched = np.abs(template.matched(group.wave.data)).max(axis=0)
    heights = ndimage.maximum_filter1d(matched, 3)[np.abs(group.wave.trace.times[:, None] - delays).argmin(axis=0)]
    near, lower = np.abs(delays[:, None] - delays) < template.length, heights[:, None] < heights
    lobe = template.rings & (np.maximum(errors[:, None], errors) > POOR)
    # The match counts a change of width as an error too.
    undershoot = (amplitudes.T @ amplitudes < 0) & (group.matches() < 1 / (1 + POOR**2))
    return np.asarray((errors < most_error) & ~(near & lower & (lobe | undershoot)).any(axis=1))


def _is_clean(group: Group) -> bool:
    """Whether its pulses are near the template. The evidence is that of a linearised model, and holds only there."""
    dilating = group.pulses.dilations**2 / 2  # the share of a bell's energy that it moves
    errors = np.average(group.shape_errors() ** 2 + dilating, weights=(group.pulses.amplitudes**2).sum(axis=0))
    return bool(errors < CLEAN**2)
