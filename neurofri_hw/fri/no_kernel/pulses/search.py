"""Finding the pulses of one stretch of a trace: a matched filter proposes them, and the fit decides."""

from bisect import bisect_left
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from neurofri_hw.fri.no_kernel.pulses.group import Group, Neighbourhood, cost_with_free_widths, fit_group
from neurofri_hw.fri.no_kernel.pulses.template import Template
from neurofri_hw.fri.problem import Problem

BASELINE_REACH = 0.25  # of the pulse's length: how far beyond a group its readings are taken
FAINTEST = 2.5  # thresholds of swing; a fainter pulse makes too few events to show its shape
PROPOSED = 4.0  # standard deviations of the matched filter's output
MOST_ROUNDS = 8
MOST_IN_A_GROUP = 32
# A real pulse differs from its template. So a further pulse has to explain more than this share of the RMS of those
# in its group, and more by the second share where it lies on top of one.
TEMPLATE_ERROR, TEMPLATE_ERROR_ON_TOP = 0.04, 0.16
GAIN = 2.0  # and has to lower the group's cost by this factor, where it lies on top of one
WIDTH_ERROR = 0.25  # what a pulse this much wider or narrower would explain is no evidence of a second one
EXACT = 1e-6  # of the pulses' RMS: no wrong model leaves so little
MAD_TO_SIGMA = 1.4826


class Found(NamedTuple):
    group: Group
    around: Neighbourhood
    rival: float = np.inf  # how much more the best fit costs that has a pulse a cycle away


class Search:
    def __init__(self, problem: Problem, template: Template, readings: np.ndarray, signals: int) -> None:
        self._problem, self._template, self._readings, self._signals = problem, template, readings, signals
        self._times = np.ascontiguousarray(readings["time"])
        self._threshold = float(readings["threshold"].min())
        self._explained = np.zeros(len(readings))  # by the pulses found so far
        self.found: list[Found] = []  # in the order of their delays
        self.crowded = False
        self.noise = 0.0  # the standard deviation of an amplitude, from the matched filter between the pulses

    def run(self) -> None:
        step, tried = self._template.step, set[int]()
        floor, strongest = FAINTEST * self._threshold / self._template.swing, None
        for _ in range(MOST_ROUNDS):
            places, heights = self._matched()
            strongest = heights.max(initial=0) if strongest is None else strongest
            # Where pulses fill the stretch, the noise is not known until the strongest are taken out.
            least = max(floor / 2, min(PROPOSED * self.noise, strongest / 2))
            nearby = ndimage.maximum_filter1d(heights, 2 * round(self._template.length / step / 2) + 1)
            tops = np.flatnonzero((heights >= nearby) & (heights > least))
            peaks = [peak for peak in tops[np.argsort(-heights[tops])].tolist() if peak not in tried]
            tried.update(near for peak in peaks for near in range(peak - 2, peak + 3))
            if not sum(self._try_adding(places[peak], floor) for peak in peaks):
                break
        for one in list(self.found):
            self._try_splitting(one, floor)

    def _matched(self) -> tuple[np.ndarray, np.ndarray]:
        """Each place, and the amplitude of the pulse that would best explain there what is left."""
        template, readings = self._template, self._readings
        places = np.arange(self._times[0], self._times[-1] + template.step, template.step)
        left, outputs = readings["level"] - self._explained, np.zeros((self._signals, len(places)))
        watching = np.zeros(outputs.shape)
        for channel in np.unique(readings["channel"]):
            mine = readings["channel"] == channel
            signal, times = readings["signal"][mine][0], self._times[mine]
            ends = (template.tap_offset, len(places) + template.tap_offset + len(template.taps) - 1)
            trace = np.interp(places[0] + template.step * np.arange(*ends), times, left[mine])
            watched = (places + template.last > times[0]) & (places + template.first < times[-1])
            outputs[signal] += np.correlate(trace, template.taps, "valid") * watched
            watching[signal] += watched
        outputs /= np.maximum(watching, 1)
        self.noise = MAD_TO_SIGMA * float(np.median(np.abs(outputs)))
        sign = self._problem.sign
        return places, np.maximum(sign * outputs if sign else np.abs(outputs), 0).max(axis=0)

    def _near(self, begin: float, end: float) -> slice:
        """The groups with a pulse that overlaps one between these delays."""
        length = self._template.length
        first = bisect_left(self.found, begin - length, key=lambda one: one.group.delays.max())
        return slice(first, bisect_left(self.found, end + length, key=lambda one: one.group.delays.min()))

    def _rows(self, delays: np.ndarray, beyond: float) -> slice:
        template = self._template
        return slice(
            *self._times.searchsorted((delays.min() + template.first - beyond, delays.max() + template.last + beyond))
        )

    def _account(self, group: Group, sign: float) -> None:
        rows = self._rows(group.delays, self._template.length)
        pulses = self._template.shape(self._times[rows, None] - group.delays)
        self._explained[rows] += sign * (pulses * group.amplitudes[self._readings["signal"][rows]]).sum(axis=1)

    def _around(self, delays: np.ndarray, without: list[Found]) -> Neighbourhood:
        for one in without:
            self._account(one.group, -1)
        rows = self._rows(delays, BASELINE_REACH * self._template.length)
        around = Neighbourhood(self._readings[rows], self._explained[rows], self._signals, self._problem.sensor.camera)
        for one in without:
            self._account(one.group, 1)
        return around

    def _replace(self, which: slice, new: list[Found]) -> None:
        for sign, groups in ((-1, self.found[which]), (1, new)):
            for one in groups:
                self._account(one.group, sign)
        self.found[which] = new

    def _try_adding(self, place: float, floor: float) -> bool:
        which = self._near(place, place)
        known = np.concatenate([np.empty(0), *(one.group.delays for one in self.found[which])])
        if len(known) >= MOST_IN_A_GROUP:
            self.crowded = True
            return False
        around = self._around(np.append(known, place), self.found[which])
        if around.events < 2 * len(known) + 4:
            return False
        more = self._best(around, np.append(known, place))
        fewer = fit_group(self._template, around, known) if len(known) else None
        if accepted := self._is_better(more, fewer, floor):
            self._replace(which, [self._pruned(more, floor)])
        return accepted

    def _try_splitting(self, one: Found, floor: float) -> None:
        """Two pulses that nearly coincide leave no peak of their own."""
        exact = self._problem.sensor.exact and not self._problem.measured_pulse
        while one.group.left > EXACT and (exact or one.group.left > TEMPLATE_ERROR + TEMPLATE_ERROR_ON_TOP / 2):
            delays, apart = one.group.delays, np.array([-1, 1]) * self._template.step
            if len(delays) >= MOST_IN_A_GROUP or one.around.events < 2 * len(delays) + 6:
                return
            starts = [np.append(np.delete(delays, k), delays[k] + apart) for k in range(len(delays))]
            start = min((fit_group(self._template, one.around, s, exact) for s in starts), key=lambda g: g.cost).delays
            more = self._best(one.around, start)
            if not self._is_better(more, one.group, floor):
                return
            place = next(n for n, other in enumerate(self.found) if other is one)
            one = self._pruned(more, floor)
            self._replace(slice(place, place + 1), [one])
            if len(one.group.delays) <= len(delays):  # one was only traded for another
                return

    def _best(self, around: Neighbourhood, start: np.ndarray) -> Found:
        """A ringing pulse has a minimum at every half cycle: each pulse is tried in the others while that helps."""
        template = self._template
        best, rival = fit_group(template, around, start, self._problem.sensor.exact), np.inf
        for _ in range(2 * len(start) if len(template.rival_lags) else 0):
            hops = [
                best.delays + lag * (np.arange(len(start)) == k)
                for k in range(len(start))
                for lag in template.rival_lags
            ]
            fits = [fit_group(template, around, hop) for hop in hops]
            fits = [fit for fit in fits if self._has_the_sign(fit) and _differ(fit, best, template.step)]
            other = min(fits, key=lambda fit: fit.cost, default=None)
            if other is None or (other.cost >= best.cost and self._has_the_sign(best)):
                rival = np.inf if other is None else other.cost - best.cost
                break
            best, rival = fit_group(template, around, other.delays, self._problem.sensor.exact), 0.0
        return Found(best, around, rival)

    def _has_the_sign(self, group: Group) -> bool:
        strongest = np.take_along_axis(group.amplitudes, np.abs(group.amplitudes).argmax(axis=0)[None], axis=0)
        return bool((self._problem.sign * strongest >= 0).all())

    def _is_better(self, candidate: Found, fewer: Group | None, floor: float) -> bool:
        """Whether a fit with one more pulse explains more than a faint wave or a template's error would."""
        more, template = candidate.group, self._template
        inside = (more.delays + template.last > self._times[0]) & (more.delays + template.first < self._times[-1])
        if not (self._has_the_sign(more) and inside.all()):
            return False
        if more.left < EXACT:
            return fewer is None or fewer.left >= EXACT
        if fewer is None:
            return bool(np.abs(more.amplitudes).max() > floor)
        new = int(np.argmax(np.abs(more.delays[:, None] - fewer.delays).min(axis=1)))
        on_top = float(self._template.overlap(np.delete(more.delays, new) - more.delays[new]).max())
        touched = self._template.overlap(fewer.delays - more.delays[new]) > 0
        allowed = (TEMPLATE_ERROR + TEMPLATE_ERROR_ON_TOP * on_top) ** 2 * fewer.energies[touched].max(initial=0)
        before = cost_with_free_widths(template, candidate.around, fewer, WIDTH_ERROR)
        gained = before - more.cost > allowed and before > more.cost * (1 + (GAIN - 1) * on_top)
        return bool(gained and np.abs(more.amplitudes[:, new]).max() > floor)

    def _pruned(self, one: Found, floor: float) -> Found:
        """An early guess may have become needless."""
        while len(one.group.delays) > 2:
            weakest = int(np.argmin(one.group.energies))
            fewer = fit_group(
                self._template, one.around, np.delete(one.group.delays, weakest), self._problem.sensor.exact
            )
            if self._is_better(one, fewer, floor):
                break
            one = self._best(one.around, fewer.delays)
        return one

    def drop(self, one: Found, pulse: int) -> None:
        """Count one pulse as clutter."""
        place = next(n for n, other in enumerate(self.found) if other is one)
        rest = np.sort(np.delete(one.group.delays, pulse))
        cuts = [0, *(1 + np.flatnonzero(np.diff(rest) > self._template.length)).tolist(), len(rest)]
        parts = [rest[first:last] for first, last in pairwise(cuts) if last > first]
        self._replace(slice(place, place + 1), [self._best(self._around(part, [one]), part) for part in parts])

    def measure_noise(self) -> None:
        self._matched()


def _differ(first: Group, second: Group, by: float) -> bool:
    return bool(np.abs(np.sort(first.delays) - np.sort(second.delays)).max() > by)
