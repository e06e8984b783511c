"""What the fits of a window's waves come to: pulses with their errors, and the waves that are left unexplained."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from neurofri_hw.fri.inference.tests import RISKS, RIVAL_SIGMAS, detection_limit
from neurofri_hw.fri.templates.detection import BASELINE_LENGTHS, Levels, running_median
from neurofri_hw.fri.templates.group import Pulses
from neurofri_hw.fri.templates.search import Account
from neurofri_hw.fri.templates.template import Template
from neurofri_hw.fri.templates.trace import Trace
from neurofri_hw.fri.templates.waves import summed

WIDEST_WAVE = 10  # pulse lengths. What is slower than half of this is the baseline


class Finding(NamedTuple):
    """One pulse. The amplitudes have a value for each signal."""

    pulse: Pulses
    delay_std: float
    amplitude_std: np.ndarray
    match: float
    shape_error: float  # RMS, as a share of the pulse's, beyond what the noise explains

    @property
    def delay(self) -> float:
        return float(self.pulse.delays[0])

    @property
    def size(self) -> float:
        return float(np.abs(self.pulse.amplitudes).max())


def findings_of(account: Account, log_prior: np.ndarray) -> list[Finding]:
    """`log_prior` is over the hypotheses of the shape's error."""
    group = account.best
    variances, amplitude_variances = group.squared_errors(log_prior)
    for rival in account.rivals:
        chance = special.expit(rival.evidence - group.evidence)
        apart = np.abs(group.pulses.delays[:, None] - rival.pulses.delays).min(axis=1)
        variances = variances + max(chance, RIVAL_SIGMAS**-2 if chance > RISKS.rival else 0) * apart**2
    amplitude_std = np.sqrt(amplitude_variances)
    amplitude_std[group.wave.trace.silent.all(axis=1)] = np.nan  # such a signal may as well be dead
    columns = zip(np.sqrt(variances), amplitude_std.T, group.matches(), group.shape_errors())
    return [
        Finding(group.pulses.select(slice(k, k + 1)), *column) for k, column in enumerate(columns) if account.alike[k]
    ]


def unexplained(
    template: Template, trace: Trace, levels: Levels, pulses: list[Finding], least_amplitude: float
) -> list[tuple[float, float]]:
    """The spans where these pulses leave a wave as large as the least amplitude, or with none, above the noise.

    A wave may be like the pulse, which the matched filter shows, or of any other shape, which its height shows.
    """
    left = trace.levels - summed(template, trace, [one.pulse for one in pulses])
    # A median follows a step, so it is smoothed to leave the step to be seen.
    baseline = running_median(left, WIDEST_WAVE * template.cells)
    left -= ndimage.uniform_filter1d(baseline, BASELINE_LENGTHS * template.cells)
    least = np.maximum(least_amplitude or levels.noticeable, levels.visible)
    noise = detection_limit(levels.noise.samples, len(left)) * np.sqrt(levels.noise.autocovariance[:, 0])
    tall = np.abs(left) > np.maximum(least * template.peaks, noise + trace.thresholds)[:, None]
    alike = np.abs(template.matched(left)) > least[:, None]
    for one in pulses:  # what is left in the middle of a pulse is its own shape's error, which its match states
        tall[:, trace.cells(*one.pulse.extents(template, template.core)[:, 0])] = False
    early, late = template.core
    times = trace.times[tall.any(axis=0)], trace.times[alike.any(axis=0)]
    begins = np.sort(np.concatenate((times[0] - (late - early) / 2, times[1] + min(early, 0))))
    ends = np.sort(np.concatenate((times[0] + (late - early) / 2, times[1] + max(late, 0))))
    if not len(begins):
        return []
    apart = begins[1:] - ends[:-1] > template.length / 2
    return list(zip(begins[np.append(True, apart)].tolist(), ends[np.append(apart, True)].tolist()))
