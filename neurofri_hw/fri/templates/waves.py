"""A trace cut into waves, each of which is fitted by itself. So the work grows in step with the trace."""

import numpy as np
from scipy import ndimage

from neurofri_hw.fri.templates.detection import FirstLook
from neurofri_hw.fri.templates.group import Pulses, Wave, read
from neurofri_hw.fri.templates.search import MOST_PULSES, Account, Search
from neurofri_hw.fri.templates.template import PADDING, Template
from neurofri_hw.fri.templates.trace import Trace

MOST_PEAKS = MOST_PULSES // 2  # in a wave, which leaves room for those that the search adds
BURST_LENGTHS = 1.75  # of the pulse. Clipping by any factor leaves it shorter than this
DISTURBED = 0.05  # thresholds: a wave is fitted again if its neighbours have changed its cells by more
POINTS_IN_A_CELL = 4  # of a drawn curve


def fit_waves(template: Template, trace: Trace, look: FirstLook) -> list[Account]:
    """By backfitting: each is fitted to what the others leave, going by their peaks until they are fitted too."""
    pulses = [look.peaks.select(part) for part in _in_waves(template, look.peaks.delays)]
    left, detrended = trace.levels - summed(template, trace, pulses), trace.levels - look.baseline
    power = ((detrended / template.peaks[:, None]) ** 2).sum(axis=0)
    envelope = np.sqrt(ndimage.gaussian_filter1d(power, template.blur))
    spans = [_cells_of(template, trace, one) for one in pulses]

    accounts: dict[int, Account] = {}
    left_then: dict[int, np.ndarray] = {}  # each wave's residual as its fit left it
    for number, cells in 2 * list(enumerate(spans)):
        if number in left_then:
            moved = np.abs(left[:, cells] - left_then[number]) / trace.thresholds[:, None]
            if number not in accounts or moved.max() < DISTURBED:
                continue
        _add(left, template, trace, pulses[number], 1)
        wave = Wave(template, trace.part(cells), left[:, cells], detrended[:, cells], look.levels.noise)
        accounts.pop(number, None)
        if account := Search(wave, look.levels).run(pulses[number].delays, _is_long(template, envelope, cells)):
            accounts[number], pulses[number] = account, account.best.pulses
            _add(left, template, trace, pulses[number], -1)
        left_then[number] = left[:, cells].copy()
    return [accounts[number] for number in sorted(accounts)]


def _cells_of(template: Template, trace: Trace, peaks: Pulses) -> slice:
    """Those under the pulses, and enough beyond them for the baseline to show."""
    (begins, ends), padding = peaks.extents(template), PADDING * template.length
    return trace.cells(begins.min() - padding, ends.max() + padding)


def _is_long(template: Template, envelope: np.ndarray, cells: slice) -> bool:
    """Whether the wave's full width at half of its height is that of a burst."""
    top, longest = cells.start + envelope[cells].argmax(), round(BURST_LENGTHS * template.cells)
    sides = envelope[top::-1][:longest], envelope[top:][:longest]
    return bool(sum(np.logical_and.accumulate(side > envelope[top] / 2).sum() for side in sides) > longest)


def _in_waves(template: Template, delays: np.ndarray) -> list[np.ndarray]:
    """Peaks whose cells reach each other's pulses go together, but a long chain is cut at its widest gaps."""
    gaps = np.diff(delays)
    pending = np.split(np.arange(len(delays)), 1 + np.flatnonzero(gaps > (1 + PADDING) * template.length))
    waves = []
    while pending and len(delays):
        if len(part := pending.pop()) <= MOST_PEAKS:
            waves.append(part)
        else:
            pending += np.split(part, [1 + gaps[part[:-1]].argmax()])
    return waves[::-1]


def summed(template: Template, trace: Trace, pulses: list[Pulses]) -> np.ndarray:
    """As the cells would read them."""
    rows = np.zeros(trace.levels.shape)
    for some in pulses:
        _add(rows, template, trace, some, 1)
    return rows


def drawn(template: Template, trace: Trace, baseline: np.ndarray, pulses: list[Pulses]) -> tuple[np.ndarray, ...]:
    """Times, and each signal's fit on its baseline. The cells alone are too coarse to show a peak's height."""
    times = (trace.times[:, None] + (np.arange(POINTS_IN_A_CELL) / POINTS_IN_A_CELL - 0.5) * template.step).ravel()
    return times, np.repeat(baseline, POINTS_IN_A_CELL, axis=1) + summed(template, trace.finer(times), pulses)


def _add(rows: np.ndarray, template: Template, trace: Trace, pulses: Pulses, factor: float) -> None:
    """Add them to the rows, which are signals x cells, times the factor."""
    begins, ends = pulses.extents(template)
    tails = np.inf if trace.periodic else 2 * template.length
    cells = trace.cells(begins.min() - tails, ends.max() + tails)
    unit = read(template, trace.part(cells), pulses.delays, pulses.dilations, derivatives=0)[:, :, 0]
    rows[:, cells] += factor * np.vecdot(unit, pulses.amplitudes[:, None])
