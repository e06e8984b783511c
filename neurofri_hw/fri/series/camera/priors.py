"""What is assumed of a camera and its room before the events say more. Times are in periods."""

from enum import Flag, auto
from typing import NamedTuple

import numpy as np

from neurofri_hw.core.compiling import subroutine
from neurofri_hw.core.quads import LANES, load, store
from neurofri_hw.fri.linalg import fill_harmonics, gram, sum_of
from neurofri_hw.fri.problem import Problem
from neurofri_hw.fri.series.camera import model as m
from neurofri_hw.fri.series.camera.increments import Increments

# Standard deviations. Where there are two, the second holds after a calibration.
MISMATCH_STD = 0.15, 0.05  # of thresholds among pixels, as a share
DEAD_TIME_STD = (0.5, 20e-6), (0.05, 2e-6)  # a share of it, and seconds
SENSITIVITY_STD = 0.3  # as a share: thresholds that are computed from biases are only nominal
AMBIENT_STD, DARKENING_STD = 0.5, 0.5  # both may lie anywhere from 0 to 1
FLICKER_STD = 0.3, 0.3, 0.06, 0.06  # as shares of the mean intensity. A rectified sine's second harmonic is a fifth
MAINS_SKEW_STD = 0.002  # as a share: the mains mostly keep within a tenth of a hertz
SPOT_STD = 0.5  # of the logarithm of the lamp's gain among pixels
LONG_LAG_STD = 0.1  # in cycles of the top harmonic
ABSENT = 1e-9  # holds a term at its mean
TIMING_REACH = 6.0  # standard deviations: how far a fit may move a timing
FORGETTING_FACTOR = 0.8  # of the information on the room, from one window to the next

SHORT = 0.02  # in cycles of the top harmonic: a lag or a dead time below this is followed to first order within 1 %
TYPICAL_CUTOFF = 2000.0  # in hertz, of a pixel in good light
COARSEST = 0.3  # a nominal threshold above this is in some other unit than the natural logarithm
LINEAR_AMBIENT = 0.7  # a linear lamp's mean cannot be told from the room's, so this only lets a spot's contrast vary
MOST_AMBIENT, MOST_SENSITIVITY = 0.97, 5.0
SILENCE_SPREAD, LINEAR_SILENCE_SPREAD = 1.2, 2.5  # in thresholds; a bright linear light strays further unseen


class Terms(Flag):
    """What the model holds beyond a dark room."""

    NONE = 0
    AMBIENT = auto()
    SPOT = auto()
    FLICKER_100 = auto()
    FLICKER_120 = auto()
    LONG_LAG = auto()


FLICKERS = {
    term: slice(m.FLICKER + n * m.FLICKER_TERMS, m.FLICKER + (n + 1) * m.FLICKER_TERMS)
    for n, term in enumerate((Terms.FLICKER_100, Terms.FLICKER_120))
}


class Priors(NamedTuple):
    """A Gaussian for the nuisances, cut off at `least` and `most`."""

    means: np.ndarray  # a row for each signal, or one for all
    information: np.ndarray  # likewise
    least: np.ndarray
    most: np.ndarray
    mismatch: float
    spot: float
    silence: float  # in thresholds: how far the signal strays while a pixel is silent
    least_noise: float = 0.0  # in thresholds


class Room(NamedTuple):
    """What earlier windows have shown. The arrays hold the lasting nuisances, with a row for each signal."""

    terms: Terms
    means: np.ndarray
    covariances: np.ndarray

    def added_to(self, priors: Priors) -> Priors:
        """What is forgotten of the room is made up from the first priors."""
        lasting, signals = slice(m.LASTING), len(self.means)
        known = FORGETTING_FACTOR * np.linalg.inv(self.covariances)
        assumed = (1 - FORGETTING_FACTOR) * priors.information[:, lasting, lasting]
        pull = known @ self.means[..., None] + assumed @ priors.means[:, lasting, None]
        means, information = priors.means.repeat(signals, axis=0), priors.information.repeat(signals, axis=0)
        means[:, lasting] = np.linalg.solve(known + assumed, pull)[..., 0]
        information[:, lasting, lasting] = known + assumed
        return priors._replace(means=means, information=information)


def priors_of(problem: Problem, threshold: float, terms: Terms, slow: bool) -> tuple[m.Model, Priors]:
    """With `slow`, the lag's equation is integrated."""
    assert problem.harmonics is not None
    cycle, mismatch = 1 / problem.harmonics, MISMATCH_STD[problem.calibrated]
    rows = np.tile([0.0, ABSENT, -np.inf, np.inf], (m.LIT if terms else m.DARK, 1))  # mean, std, least, most
    rows[m.IMBALANCE, 1] = 2 * mismatch * threshold

    dead_time, std = (problem.refractory or 0) / problem.period, SHORT * cycle
    if problem.refractory is not None:
        share, seconds = DEAD_TIME_STD[problem.calibrated]
        std = min(std, share * dead_time + seconds / problem.period)
    rows[m.DEAD_TIME] = dead_time, std, -TIMING_REACH * std, dead_time + TIMING_REACH * std

    nominal = 1.0 if problem.linear_light else min(1.0, COARSEST / threshold)
    std = SENSITIVITY_STD * nominal if terms or problem.linear_light else ABSENT
    rows[m.SENSITIVITY] = nominal, std, nominal / MOST_SENSITIVITY, nominal * MOST_SENSITIVITY

    known_lag = problem.time_constant / problem.period
    usual_lag = known_lag or 1 / (2 * np.pi * TYPICAL_CUTOFF * problem.period)
    std = LONG_LAG_STD * cycle if Terms.LONG_LAG in terms else min(2 * usual_lag, SHORT * cycle)
    rows[m.LAG] = (max(known_lag, std / 2), std, SHORT * cycle / 2, 4 * std) if slow else (0.0, std, -std, 4 * std)

    if terms:
        rows[m.DARKENING] = 1.0, DARKENING_STD if slow else ABSENT, 0.0, 2.0
        rows[m.MAINS_SKEW, 1] = MAINS_SKEW_STD
        rows[m.AMBIENT] = 0.0, AMBIENT_STD if Terms.AMBIENT in terms else ABSENT, 0.0, MOST_AMBIENT
        if problem.linear_light:
            rows[m.AMBIENT, :2] = LINEAR_AMBIENT, ABSENT
    for term, places in FLICKERS.items():
        if term in terms:
            rows[places, 1] = FLICKER_STD
    model = m.Model(problem.linear_light, slow, known_lag, np.array(m.MAINS_HZ) * problem.period)
    means, stds, least, most = rows.T.copy()
    spot = SPOT_STD if Terms.SPOT in terms else ABSENT
    silence = LINEAR_SILENCE_SPREAD if problem.linear_light else SILENCE_SPREAD
    return model, Priors(means[None], np.diag(stds**-2)[None], least, most, mismatch, spot, silence)


@subroutine
def silence_prior(data: Increments, dead_time: float, spread: float, harmonics: int) -> np.ndarray:
    """While a pixel is silent the signal stays within a threshold of where it was. Nothing else holds the series there.

    Returns the information that one pixel's silences give on the series, if the signal strays by `spread` in each.
    """
    size, events = 2 * harmonics, data.witness
    per_period = 2 * (size + 1)  # twice the Nyquist rate
    wakes, lengths, points = np.empty(len(events) + 1), np.empty(len(events) + 1), np.empty(len(events) + 1, np.int64)
    for i in range(len(points)):
        wakes[i] = (events[i - 1] if i else data.span[0]) + dead_time
        lengths[i] = min((events[i] if i < len(events) else data.span[1]) - wakes[i], 1.0)
        points[i] = max(0, int(lengths[i] * per_period))
    total = sum_of(points)
    anchors, moments, filled = np.empty(total), np.empty(total), 0
    for i in range(len(points)):
        for point in range(points[i]):
            anchors[filled] = wakes[i] if i else events[0]
            moments[filled] = wakes[i] + (point + 1) / (points[i] + 1) * lengths[i]
            filled += 1
    at_anchors, at_moments = np.empty((size + 1, total)), np.empty((size + 1, total))
    fill_harmonics(anchors, harmonics, at_anchors)
    fill_harmonics(moments, harmonics, at_moments)
    changes, information = at_moments[1:], np.empty((size, size))
    spread *= np.sqrt(max(1.0, data.span[1] - data.span[0]))  # each period repeats the same silences
    for j in range(size):
        for i in range(0, total, LANES):
            store(changes[j], i, total, (load(changes[j], i, total) - load(at_anchors[j + 1], i, total)) * (1 / spread))
    gram(changes, information)
    for j in range(size):
        for k in range(j):
            information[j, k] = information[k, j]
    return information
