"""A period's pattern of events in each cell of pixels, learned from windows that are laid over each other.

    pattern[cell, polarity, h] = events[cell, polarity] * common[polarity, h] + own[cell, polarity, h]

A light has only the common part, and a rotor mostly the cells' own. Each part is shrunk by Wiener's rule, so one that
is only noise drops out. Arrays hold the events' Fourier coefficients h = 0, 1, 2, ..., so h = 0 counts them.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from neurofri_hw.fri.inference.tests import RISKS, chi_squared_limit
from neurofri_hw.fri.periodic.cells import CELLS_ALIKE
from neurofri_hw.fri.periodic.spectrum import power_of

MOST_MODELLED = 40  # that a model of a scanned source has
HARMONICS = np.arange(MOST_MODELLED + 1)
GRID = 256  # places in a period at which a pattern is evaluated: six or more in a cycle of any harmonic
# These are empirical, from simulated lights and rotors.
DIMMEST = 0.1  # of the mean rate: no moment is trusted to be emptier
LEAST_DISPERSION = 0.1  # a pixel that repeats exactly still counts as this much of a Poisson process
PRIOR_EVENTS = 20.0  # a dispersion starts out as if so many events had shown that of a Poisson process
# It keeps a sharp shape, whose harmonics go on past the last, from ringing.
_TAPER = np.cos(np.pi / 2 * HARMONICS / (MOST_MODELLED + 1))


def shifts(phases: np.ndarray | float, count: int) -> np.ndarray:
    """What moves so many harmonics back by these phases, which are in periods."""
    return np.asarray(np.exp(2j * np.pi * np.multiply.outer(phases, HARMONICS[:count])))


class ByCell(NamedTuple):
    """What every match needs of a pattern, worked out once."""

    filter: np.ndarray  # in single precision, as a window's coefficients are
    own_products: np.ndarray  # cells x harmonics: the filter's products with the pattern itself
    energies: np.ndarray  # cells x polarities: of the filter
    events: np.ndarray  # that each cell is expected to have


@dataclass(frozen=True, eq=False)
class Pattern:
    expected: np.ndarray  # cells x polarities x harmonics, up to the last that stands out of the noise
    filter: np.ndarray  # the same size, with 0 at h = 0: a window is correlated with this
    size: float  # the events that it moves about in a window. It hardly depends on the cells
    is_common: bool  # whether the cells mostly see one light

    @classmethod
    def learned(cls, aligned: np.ndarray) -> Self | None:
        """From windows x cells x polarities x harmonics. None if nothing in them repeats."""
        windows, mean = len(aligned), aligned.mean(axis=0)
        events = mean[..., :1].real
        totals = np.maximum(events.sum(axis=0), 1e-9)
        pooled = aligned.sum(axis=1)
        noise = np.maximum(pooled.var(axis=0), np.maximum(totals, 1)) / windows
        common = _common(pooled.mean(axis=0), noise) / totals
        # How many times a Poisson process's variance each harmonic has, and each cell beside the others.
        variances = (power_of(aligned).sum(axis=0) - windows * power_of(mean)).clip(0)
        chance = events * (windows - 1)
        by_harmonic = (variances.sum(axis=(0, 1)) + PRIOR_EVENTS) / (chance.sum() + PRIOR_EVENTS)
        by_harmonic = np.maximum(by_harmonic, LEAST_DISPERSION)
        relative = (variances / by_harmonic)[..., 1:].mean(axis=2).sum(axis=1)
        by_cell = ((relative + PRIOR_EVENTS) / (chance.sum(axis=(1, 2)) + PRIOR_EVENTS)).clip(1)[:, None, None]
        apart = mean - events * (pooled.mean(axis=0) / totals)
        own = _own(apart, events, by_cell * by_harmonic * events / windows) * (windows > 1)
        present = np.flatnonzero(common.any(axis=0) | own.any(axis=(0, 1)))
        if not len(present):
            return None
        kept = slice(present[-1] + 1)
        expected = (events * common + own)[..., kept]
        filter_ = (_log_rate(common) + own / np.maximum(events, 1e-9)) * _TAPER / (by_cell * by_harmonic)
        unshrunk = (events * common + apart * (own != 0))[..., kept]
        size = np.sqrt((expected * unshrunk.conj()).real.sum(axis=2).clip(0)).sum()
        is_common = power_of(events * common).sum() >= power_of(own).sum()
        expected[..., :1] = events
        return cls(expected, filter_[..., kept], float(size), bool(is_common))

    def shifted(self, phase: float) -> Self:
        """Earlier by this much."""
        turn = shifts(phase, self.filter.shape[2])
        return type(self)(self.expected * turn, self.filter * turn, self.size, self.is_common)

    @property
    def brightest(self) -> float:
        """The phase at which the fundamental is brightest: in all cells together, or else in that which swings most."""
        light = (self.expected[:, 1, 1] - self.expected[:, 0, 1]) / 1j  # the integral of ON less OFF
        return float(-np.angle(light.sum() if self.is_common else light[np.abs(light).argmax()]) / (2 * np.pi))

    @property
    def is_a_light(self) -> bool:
        """Whether ON and OFF events take turns in all cells together."""
        off, on = self.expected[:, :, 1].sum(axis=0)
        return self.is_common and abs(on - off) > abs(on + off)

    @cached_property
    def background(self) -> float:
        """The share of its events that come at a steady rate."""
        steady = np.fft.irfft(self.expected.sum(axis=0)).min(axis=1).sum() * 2 * (self.expected.shape[2] - 1)
        return float(np.clip(steady / max(self.expected[..., 0].real.sum(), 1), 0, 1))

    @cached_property
    def rise(self) -> float:
        """The length of its fronts in periods, as that of a sinusoid with the same mean square frequency."""
        return float(1 / (np.pi * np.sqrt(np.average(HARMONICS[: len(self.powers)] ** 2, weights=self.powers))))

    @cached_property
    def by_cell(self) -> "ByCell":
        filter_, expected = self.filter, self.expected
        return ByCell(
            np.ascontiguousarray(filter_, np.complex64),
            (expected * filter_.conj()).sum(axis=1),
            power_of(filter_).sum(axis=2),
            expected[..., 0].real.sum(axis=1),
        )

    @cached_property
    def powers(self) -> np.ndarray:
        """Of each harmonic. The count has none."""
        return np.append(0, power_of(self.expected[..., 1:]).sum(axis=(0, 1)))


def _common(mean: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Up to the last harmonic that stands out."""
    power = power_of(mean) * (HARMONICS > 0)
    present = np.flatnonzero((power > -np.log(RISKS.false_alarm) * noise).any(axis=0))
    return np.asarray(mean * power / (power + noise) * (present.max(initial=0) >= HARMONICS))


def _own(apart: np.ndarray, events: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Empirical Bayes: its power is taken to be the product of a term for the cell and a term for the harmonic."""
    scores = np.divide(power_of(apart), noise, out=np.zeros(noise.shape), where=noise > 0) * (HARMONICS > 0)
    dof = 2 * max(np.count_nonzero(events) / CELLS_ALIKE, 1)
    mean_scores = scores.sum(axis=(0, 1)) / max(np.count_nonzero(events), 1)
    present = mean_scores > chi_squared_limit(dof, RISKS.false_alarm) / dof
    if not present.any():
        return np.zeros_like(apart)
    by_harmonic = (mean_scores - 1) * present
    by_cell = ((scores - 1) @ by_harmonic / (by_harmonic @ by_harmonic)).clip(0)
    ratios = by_cell[..., None] * by_harmonic
    return np.asarray(apart * ratios / (1 + ratios))


def _log_rate(common: np.ndarray) -> np.ndarray:
    """The harmonics of the logarithm of the rate. Correlating events with that gives Poisson's likelihood."""
    rates = 1 + GRID * np.fft.irfft(common * _TAPER, GRID)
    logarithm = np.fft.rfft(np.log(np.maximum(rates, DIMMEST)))[:, HARMONICS] / GRID
    return np.asarray(logarithm * (HARMONICS > 0))
