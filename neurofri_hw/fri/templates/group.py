"""The fit of some pulses that lie near each other, on a baseline of their own.

A pulse's delay, width and amplitudes are those of least squares, which is what a matched filter gives. Whether it is
needed, and how far it may be off, follow from the model of the shape's error.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from neurofri_hw.fri.inference.noise import Noise, toeplitz
from neurofri_hw.fri.inference.projection import Design, Solution, minimise
from neurofri_hw.fri.inference.shape_error import Linearised, Posterior, WaveNoise
from neurofri_hw.fri.templates.template import Template
from neurofri_hw.fri.templates.trace import Trace

LONGEST_STEP = 1.5  # cells, which is under a fifth of a cycle
LONGEST_DILATION = 0.2  # of the logarithm of a width, in one step
USUAL_ERROR = 0.05  # of the shape, as a share of the wave's RMS. It only sets weights, until the residual is known
CLIPPING_POWER = 3  # a clipped pulse loses its level times this power of it, which leaves its flanks alone
SPARE_CELLS = 3  # cells with events, beyond the unknowns, from which their variance can be measured
LEVEL_ROUNDING = 1e-14  # of a level, in thresholds
BASELINE_PRIOR = 10.0  # its standard deviation, in the wave's largest level
HIDDEN_VARIANCE = 1 / 12  # in thresholds squared: that of rounding to a threshold
MOST_HIDDEN = 3.0  # times the variance that is seen, so that a trace with no noise gains none
SILENCE_VARIANCE = 1 / 3  # in thresholds squared: of a level that is anywhere within a threshold of the guess


class Pulses(NamedTuple):
    delays: np.ndarray
    dilations: np.ndarray  # the logarithm of each width, over the template's
    amplitudes: np.ndarray  # a row for each signal

    def select(self, which: np.ndarray | slice) -> "Pulses":
        return Pulses(self.delays[which], self.dilations[which], self.amplitudes[:, which])

    def extents(self, template: Template, ends: tuple[float, float] | None = None) -> np.ndarray:
        """When each begins and when it ends; or where these two times of the template fall."""
        from_anchor = np.array(ends or (template.first, template.last))[:, None] - template.anchor
        return np.asarray(self.delays + template.anchor + from_anchor * np.exp(self.dilations))


def read(template: Template, trace: Trace, delays: np.ndarray, dilations: np.ndarray, derivatives: int) -> np.ndarray:
    """Unit pulses as the cells would read them: signals x cells x (1 + derivatives) x pulses.

    The derivatives are by the delays and the dilations, and if there are four, by the phases and by clipping.
    """
    nudge, widths = template.step / 4, np.exp(dilations)
    columns = np.empty((len(trace.points), len(trace.times), 1 + derivatives, len(delays)))
    for signal, (times, bounds) in enumerate(trace.points):
        number = signal % len(template.shapes)
        shape, from_anchor = template.shapes[number], (times[:, None] - delays - template.anchor) / widths
        offsets = from_anchor + template.anchor
        parts = np.empty((len(times), 1 + derivatives, len(delays)))
        parts[:, 0] = shape(offsets)
        if derivatives:
            falling = (shape(offsets - nudge) - shape(offsets + nudge)) / (2 * nudge)
            parts[:, 1], parts[:, 2] = falling / widths, falling * from_anchor
        if derivatives > 2:
            parts[:, 3] = template.quadrature(number, offsets)
            parts[:, 4] = parts[:, 0] * np.abs(parts[:, 0] / template.peaks[number]) ** CLIPPING_POWER
        columns[signal] = np.add.reduceat(parts, bounds[:-1]) / (bounds[1:] - bounds[:-1])[:, None, None]
    return columns


class Wave:
    """Some cells of a trace, less the pulses that belong to other waves."""

    def __init__(self, template: Template, trace: Trace, data: np.ndarray, detrended: np.ndarray, noise: Noise) -> None:
        """`detrended` is the whole trace in these cells less its baseline, which gives the envelope."""
        self.template, self.trace, self.data = template, trace, data - data.mean(axis=1, keepdims=True)
        rows, silent = len(trace.times), trace.silent
        ramps = [np.broadcast_to(trace.times, data.shape), *([] if trace.counts is None else [trace.counts])]
        self._baseline = np.stack([np.ones(data.shape), *map(_centred, ramps)], axis=2)

        power = ndimage.gaussian_filter1d(detrended**2, template.blur, mode="nearest")
        power += (USUAL_ERROR * trace.thresholds[:, None]) ** 2  # so that no cell is taken to be exact
        self._largest = np.sqrt(np.maximum(detrended**2, power).max(axis=1))

        # The guesses of one silence share half of their error.
        run = np.where(silent, np.cumsum(~silent, axis=1), -1)
        together = silent[:, :, None] & (run[:, :, None] == run[:, None, :])
        guesses = together * (1 + np.eye(rows)) / 2 * SILENCE_VARIANCE * trace.thresholds[:, None, None] ** 2
        self._guess_variance = guesses.sum(axis=2)
        self.noise_variance = noise.autocovariance[:, :1]
        self.variance = self.noise_variance + USUAL_ERROR**2 * power.mean(axis=1, keepdims=True)  # of an event's level
        self.weights = 1 / (self.variance + self._guess_variance)
        # The encoder's hysteresis moves part of any noise to low frequencies, out of a ringing pulse's band, so the
        # silent cells show too little of it there.
        hidden = np.minimum(HIDDEN_VARIANCE * trace.thresholds[:, None] ** 2, MOST_HIDDEN * self.noise_variance)
        hidden *= template.rings
        stationary = noise.covariance(rows) + toeplitz(hidden * template.correlations[0], rows) + guesses
        # A measured template's own noise comes with every pulse, scaled like it, over the whole of its length.
        nearby = ndimage.maximum_filter1d(detrended**2, 2 * template.cells + 1)
        stationary += (template.roughness[:, None] ** 2 * nearby)[:, :, None] * np.eye(rows)
        self.noise = WaveNoise(stationary, detrended, np.sqrt(power), template.correlations)

    def fit(
        self, delays: np.ndarray, dilations: np.ndarray | None = None, variance: np.ndarray | None = None
    ) -> "Group":
        """From these starts. With no `dilations`, each pulse keeps the template's width.

        `variance` is that of an event's level in each signal, where it is known better than at first.
        """
        count, template = len(delays), self.template
        moved = np.tile(np.arange(count), 2)

        def design_at(place: np.ndarray) -> Design:
            columns = read(template, self.trace, place[:count], place[count:], derivatives=2)
            derivatives = columns[:, :, 1:].reshape(*self.data.shape, -1)
            return Design(np.concatenate((columns[:, :, 0], self._baseline), axis=2), derivatives, moved)

        widest = 0.0 if dilations is None else template.most_dilation
        earliest, latest = self.trace.times[[0, -1]] - template.core[::-1]
        bounds = np.repeat([earliest, -widest], count), np.repeat([latest, widest], count)
        start = np.append(delays, np.zeros(count) if dilations is None else dilations)
        longest = np.repeat([LONGEST_STEP * template.step, LONGEST_DILATION], count)
        weights = self.weights if variance is None else 1 / (variance + self._guess_variance)
        return Group(self, minimise(design_at, self.data, weights, start, bounds, longest), weights)

    @property
    def amplitude_prior(self) -> np.ndarray:
        """Its standard deviation in each signal: the amplitude of a pulse that is as high as the wave."""
        return np.asarray(self._largest / self.template.peaks)

    def linearised(self, pulses: Pulses, residual: np.ndarray) -> Linearised:
        template = self.template
        columns = read(template, self.trace, pulses.delays, pulses.dilations, derivatives=4)
        prior = self.amplitude_prior[:, None]
        baseline = self._baseline * BASELINE_PRIOR * self._largest[:, None, None]
        own = np.concatenate((columns[:, :, 0] * prior[:, None], baseline), axis=2)
        own_values = np.concatenate((pulses.amplitudes / prior, np.zeros_like(baseline[:, 0])), axis=1)
        shared = columns[:, :, 1:] * pulses.amplitudes[:, None, None]
        shared[:, :, 0] *= template.length  # a delay's prior
        none = np.zeros(len(pulses.delays))
        shared_values = np.concatenate((none, pulses.dilations, none, none))
        return Linearised(own, own_values, shared.reshape(*residual.shape, -1), shared_values, residual)


def _centred(rows: np.ndarray) -> np.ndarray:
    return np.asarray(
        (rows - rows.mean(axis=1, keepdims=True)) / np.maximum(np.ptp(rows, axis=1, keepdims=True), 1e-300)
    )


@dataclass(frozen=True, eq=False)
class Group:
    """One account of a wave."""

    wave: Wave
    solution: Solution
    weights: np.ndarray

    @property
    def count(self) -> int:
        return len(self.solution.nonlinear) // 2

    @cached_property
    def pulses(self) -> Pulses:
        place, count = self.solution.nonlinear, self.count
        return Pulses(place[:count], place[count:], self.solution.linear[:, :count])

    @cached_property
    def posterior(self) -> Posterior:
        return self.wave.noise.posterior(self.wave.linearised(self.pulses, self.solution.residual))

    @cached_property
    def evidence(self) -> float:
        """Its logarithm."""
        return self.posterior.log_evidence

    @property
    def likely_dilations(self) -> np.ndarray:
        """How far the posterior would move them."""
        return np.tensordot(self.posterior.probabilities(), self.posterior.shift, 2)[self.count : 2 * self.count]

    @property
    def event_variance(self) -> np.ndarray:
        """Of the residual in the cells with events, for each signal. It is infinite if too few are spare."""
        read = ~self.wave.trace.silent
        spare = read.sum(axis=1, keepdims=True) - self.solution.linear.shape[1] - len(self.solution.nonlinear)
        squares = (read * self.solution.residual**2).sum(axis=1, keepdims=True)
        least = (LEVEL_ROUNDING * self.wave.trace.thresholds[:, None]) ** 2
        return np.where(spare >= SPARE_CELLS, squares / np.maximum(spare, 1) + least, np.inf)

    def squared_errors(self, log_prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the delays and of the amplitudes, with this prior over the hypotheses of the shape's error."""
        template, count = self.wave.template, self.count
        probabilities = self.posterior.probabilities(log_prior)
        own, shared = self.posterior.squared_errors(probabilities)
        # The posterior trusts the measured spectrum in all its detail. The sandwich estimate does not, and is a floor.
        influence = self.solution.influence(self.weights, np.append(np.ones(count), self.pulses.dilations) != 0)
        sandwich = self.wave.noise.variances(influence[:, :count], probabilities)
        # Nothing says about which of its points a pulse was dilated.
        landmark = np.expm1(self.pulses.dilations) * template.anchor
        delays = np.maximum(shared[:count] * template.length**2, sandwich) + landmark**2
        return delays, own[:, :count] * self.wave.amplitude_prior[:, None] ** 2

    @cached_property
    def under(self) -> np.ndarray:
        """Whether each cell lies under each pulse: cells x pulses."""
        times, (begins, ends) = self.wave.trace.times[:, None], self.pulses.extents(self.wave.template)
        return np.asarray((times >= begins) & (times <= ends))

    @cached_property
    def _parts(self) -> np.ndarray:
        """What each pulse adds to each cell: signals x cells x pulses."""
        return np.asarray(self.solution.design.columns[:, :, : self.count] * self.pulses.amplitudes[:, None])

    def _sum_under(self, values: np.ndarray) -> np.ndarray:
        """Weighted, for each signal and pulse."""
        return np.asarray((self.weights[..., None] * self.under * values).sum(axis=1))

    def misfits(self) -> np.ndarray:
        """The residual's energy under each pulse."""
        return np.asarray(self._sum_under(self.solution.residual[..., None] ** 2).sum(axis=0))

    def shape_errors(self) -> np.ndarray:
        """The RMS of the residual under each pulse beyond the noise's, as a share of the pulse's."""
        noise = self._sum_under(self.wave.noise_variance[..., None]).sum(axis=0)
        own = self._sum_under(self._parts**2).sum(axis=0)
        return np.asarray(np.sqrt(np.maximum(self.misfits() - noise, 0) / np.maximum(own, 1e-300)))

    def matches(self) -> np.ndarray:
        """The share of the energy under each pulse, less its neighbours and the baseline, that the template explains.

        The template keeps its own width for this, so a wider pulse shows as a lower match.
        """
        wave, alone = self.wave, self.solution.residual[..., None] + self._parts
        unit = read(wave.template, wave.trace, self.pulses.delays, np.zeros(self.count), derivatives=0)[:, :, 0]
        explained = self._sum_under(unit * alone) ** 2 / np.maximum(self._sum_under(unit**2), 1e-300)
        return np.asarray(
            np.minimum(explained.sum(axis=0) / np.maximum(self._sum_under(alone**2).sum(axis=0), 1e-300), 1)
        )
