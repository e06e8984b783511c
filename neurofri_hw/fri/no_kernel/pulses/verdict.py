"""Pulses in a window: found stretch by stretch, told from the clutter, and judged."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from neurofri_hw.fri.estimate import Estimate, no_innovations
from neurofri_hw.fri.no_kernel.pulses.clutter import Moments, Sensitivity, sensitivity
from neurofri_hw.fri.no_kernel.pulses.readings import stretches
from neurofri_hw.fri.no_kernel.pulses.search import BASELINE_REACH, TEMPLATE_ERROR, Found, Search
from neurofri_hw.fri.no_kernel.pulses.template import Pulse, Template, template_of
from neurofri_hw.fri.problem import Observation, Problem
from neurofri_hw.fri.verdict import NEEDLESS, Doubts

NEEDED = 7.5  # standard deviations of its amplitude
MOST_LEFT = 0.35  # of its RMS: a wave that differs more from the template is not that pulse
CLUTTER = 0.4  # of the strongest pulse: another wave that is fainter than this is clutter, and a stronger one a misfit
RIVAL = 14.0  # another minimum within this much chi-squared (odds of 1000 to 1) makes the answer ambiguous
WIDEST_ERROR = 1.5  # in steps of the template, a tenth of a cycle
ROUNDING = 2e-15  # of a time, relative to the window
CAMERA_GAIN_DOUBT, CAMERA_DELAY_DOUBT = 0.05, 0.03  # from unequal thresholds and lags; the second is in steps


class _Judged(NamedTuple):
    search: Search
    found: Found
    sensitivity: Sensitivity


class _Pulse(NamedTuple):
    delay: float
    delay_std: float
    amplitudes: np.ndarray
    amplitude_std: np.ndarray
    ambiguous: bool


def margin(problem: Problem) -> float:
    if problem.repeats:
        return 0.0
    template = template_of(problem.model)
    return 2 * max(abs(template.first), abs(template.last)) + template.length


def fit(problem: Problem, observation: Observation, previous: np.ndarray | None = None) -> Estimate:
    """With `repeats` false, the delays cover the whole span watched, margins included."""
    assert isinstance(problem.model, Pulse)
    template = template_of(problem.model)
    reach = (1 + BASELINE_REACH) * template.length
    searches = [
        Search(problem, template, one, observation.signals)
        for one in stretches(problem, observation, template.step, reach)
    ]
    for search in searches:
        search.run()
    judged, pooled, foreign = _without_clutter(problem, template, observation, searches)
    pulses = _owned(
        problem, template, observation, [p for one in judged for p in _pulses(problem, template, one, pooled)]
    )
    strongest = max((float(np.nanmax(np.abs(pulse.amplitudes))) for pulse in pulses), default=0.0)
    residual = _residual(judged)
    doubts = Doubts(
        unexplained=_unexplained(
            problem, searches, foreign > max(CLUTTER * strongest, problem.least_amplitude), len(pulses)
        ),
        needless=NEEDLESS * (problem.repeats and len(pulses) < (problem.count or 0)),
        loose="the events barely constrain a delay; lower the threshold"
        * any(not pulse.delay_std < WIDEST_ERROR * template.step for pulse in pulses),
        rival="a pulse fits about as well a cycle away; give signal.sign, or a template that is more like it"
        * any(pulse.ambiguous for pulse in pulses),
    )
    if not len(observation.times) and doubts.needless:
        return Estimate("insufficient", "no events; check channels.regions or lower the threshold")
    if refusal := doubts.refusal(residual):
        return refusal
    if not pulses:
        return no_innovations(observation.signals, residual)
    delays, delay_std, amplitudes, amplitude_std, _ = map(np.array, zip(*pulses))
    return Estimate("ok", "", delays, delay_std, amplitudes.T, amplitude_std.T, residual)


def _without_clutter(
    problem: Problem, template: Template, observation: Observation, searches: list[Search]
) -> tuple[list[_Judged], Moments | None, float]:
    """Drop what is not needed or has another shape, until all that is left stands.

    Also gives the amplitude of the strongest wave in the window that stands out and yet is not the pulse.
    """
    known: dict[int, _Judged] = {}
    foreign, changed = 0.0, searches
    while True:
        for search in changed:
            search.measure_noise()
            for found in search.found:
                if id(found) not in known:
                    known[id(found)] = _Judged(search, found, sensitivity(template, found.around, found.group))
        judged = [known[id(found)] for search in searches for found in search.found]
        alike = [one.sensitivity.moments for one in judged if one.found.group.left <= MOST_LEFT]
        pooled = reduce(Moments.plus, alike) if alike else None
        changed, strongest = [], max((np.abs(one.found.group.amplitudes).max() for one in judged), default=0.0)
        for one in judged:
            group = one.found.group
            sizes = np.abs(group.amplitudes).max(axis=0)
            weakest = int(np.argmin(sizes))
            if group.left <= MOST_LEFT:
                stds = np.fmax(one.sensitivity.errors(pooled or one.sensitivity.moments)[1], one.search.noise)
                firmness = np.nanmax(np.abs(group.amplitudes) / np.maximum(stds, 1e-300), axis=0)
                weakest = int(np.argmin(firmness))
                # Clutter does not match the template so closely, however noisy the rest of the trace is.
                matches = group.left < TEMPLATE_ERROR and len(sizes) == 1
                counted = problem.repeats and problem.count is not None  # so a phantom would show
                # Nor is a pulse as large as the others a peak of the grain, whatever its own residual says.
                strong = len(sizes) == 1 and sizes[0] > max(CLUTTER * strongest, NEEDED * one.search.noise)
                if (
                    firmness[weakest] > NEEDED
                    or strong
                    or ((matches or counted) and sizes.min() > NEEDED * one.search.noise)
                ):
                    continue
            inside = -template.last < group.delays[weakest] < problem.period - template.first
            if len(sizes) == 1 and sizes[0] > NEEDED * one.search.noise and inside:
                foreign = max(foreign, float(sizes[0]) * _is_watched(template, observation, problem, group.delays[0]))
            one.search.drop(one.found, weakest)
            changed += [one.search] * (one.search not in changed)
        if not changed:
            return judged, pooled, foreign


def _is_watched(template: Template, observation: Observation, problem: Problem, delay: float) -> bool:
    (early, late), (begin, end) = template.core, observation.span
    return problem.repeats or (begin <= delay + early and delay + late <= end)


def _pulses(problem: Problem, template: Template, one: _Judged, pooled: Moments | None) -> list[_Pulse]:
    group, moments = one.found.group, pooled or one.sensitivity.moments
    delay_std, amplitude_std = one.sensitivity.errors(moments)
    # The cost of a pulse of unit amplitude turns an amplitude's variance into the cost's own unit.
    sizes, plain = (group.amplitudes**2).sum(axis=0), one.sensitivity.errors(moments, False)[1]
    unit = float((np.nanmin(plain, axis=0) ** 2 * group.energies / sizes).min())
    floor = ROUNDING * problem.period + CAMERA_DELAY_DOUBT * template.step * problem.sensor.camera
    amplitude_std = np.hypot(
        amplitude_std, group.amplitudes * (CAMERA_GAIN_DOUBT * problem.sensor.camera + problem.sensor.tolerance)
    )
    amplitudes = np.where(np.isnan(amplitude_std), np.nan, group.amplitudes)
    ambiguous = bool(one.found.rival < RIVAL * unit)
    return [
        _Pulse(*row, ambiguous) for row in zip(group.delays, np.hypot(delay_std, floor), amplitudes.T, amplitude_std.T)
    ]


def _owned(problem: Problem, template: Template, observation: Observation, pulses: list[_Pulse]) -> list[_Pulse]:
    """Those worth reporting, in order. A repeating signal was fitted past both ends, so one period of it is taken."""
    pulses = [pulse for pulse in pulses if np.nanmax(np.abs(pulse.amplitudes)) >= problem.least_amplitude]
    if not problem.repeats:
        near = margin(problem) / 8
        pulses = [pulse for pulse in pulses if -near < pulse.delay < problem.period + near]
        pulses = [pulse for pulse in pulses if _is_watched(template, observation, problem, pulse.delay)]
    elif pulses:
        on_border = any(abs(pulse.delay) < template.step / 2 for pulse in pulses)
        cut = -template.step * on_border
        pulses = [
            p._replace(delay=p.delay % problem.period % problem.period)
            for p in pulses
            if cut <= p.delay < cut + problem.period
        ]
    return sorted(pulses, key=lambda pulse: pulse.delay)


def _unexplained(problem: Problem, searches: list[Search], foreign: bool, found: int) -> str:
    if any(search.crowded for search in searches):
        return "too many pulses overlap; check signal.pulse"
    if foreign:
        return "a strong wave is not clearly the pulse; check signal.pulse, the threshold and signal.least_amplitude"
    if problem.repeats and problem.count is not None and found > problem.count:
        return f"the signal holds {found} pulses, not {problem.count}; raise signal.count or signal.least_amplitude"
    return ""


def _residual(judged: list[_Judged]) -> float | None:
    """The RMS error of an event's level near the pulses, in thresholds."""
    cost = sum(one.found.group.cost / one.found.around.threshold**2 for one in judged)
    weight = sum(float((s.roots[s.firm] ** 2).sum()) for one in judged for s in one.found.group.solutions)
    return float(np.sqrt(cost / weight)) if weight else None
