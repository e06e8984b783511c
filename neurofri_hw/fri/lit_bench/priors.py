"""What is assumed of a bench before its events say more, and how far a fit may move."""

import numpy as np

from neurofri_hw.fri.lit_bench import model as m
from neurofri_hw.fri.problem import Problem
from neurofri_hw.fri.series.camera import pilots

SENSITIVITY_DOUBT, CALIBRATED_SENSITIVITY_DOUBT = 0.25, 0.05  # the rig's threshold is only nominal
LEAST_LAG, FIRST_LAG, LAG_DOUBT, MOST_LAG = 2e-4, 0.01, 0.1, 0.5  # in periods of the top harmonic
DARKENING, DARKENING_DOUBT = 1.0, 0.5  # the bandwidth follows the light, until a later stage limits it
ROOM, ROOM_DOUBT, MOST_ROOM = 0.2, 0.5, 0.97
# A linear lamp's mean cannot be told from the room's, so this only leaves room for a spot's contrast to vary.
LINEAR_ROOM, LINEAR_ROOM_DOUBT = 0.7, 0.02
STRETCH_DOUBT, MOST_STRETCH = 0.003, 0.03  # a ceramic resonator is good to 0.5 %
ROUNDING_DOUBT = 0.3  # of the squared phase by which the top harmonic lags
FLICKER_DOUBT = (0.3, 0.06)  # of each harmonic, as shares of the mean intensity
SPOT, LEAST_SPOT = 0.5, 0.03  # the spread of the logarithm of the lamp's gain among pixels
SERIES_DOUBT = 5.0
HELD = 1e-7


class Priors:
    def __init__(self, problem: Problem, pixels: int) -> None:
        assert problem.harmonics is not None
        self._harmonics, self._shared = problem.harmonics, m.SERIES + 2 * problem.harmonics
        self.spot = SPOT
        self.mains = (
            set(m.MAINS_HZ) if m.NODES_PER_FLICKER * problem.period * m.MAINS_HZ[0] < 2 * m.MOST_NODES else set()
        )
        size = self._shared + m.PER_PIXEL * pixels
        self.means, self._doubts = np.zeros(size), np.full(size, SERIES_DOUBT)
        self.least, self.most = np.full(size, -np.inf), np.full(size, np.inf)
        mismatch = pilots.CALIBRATED_MISMATCH if problem.calibrated else pilots.MISMATCH
        self._doubts[self._shared :] = self._doubts[m.IMBALANCE] = mismatch
        self._doubts[m.SENSITIVITY] = CALIBRATED_SENSITIVITY_DOUBT if problem.calibrated else SENSITIVITY_DOUBT
        top = 1 / problem.harmonics
        dead_time, doubt = pilots.dead_time_prior(problem)
        self._set(m.DEAD_TIME, dead_time, doubt, -2 * doubt, dead_time + 6 * doubt)
        self._set(m.LAG, max(m.known_lag(problem), FIRST_LAG * top), LAG_DOUBT * top, LEAST_LAG * top, MOST_LAG * top)
        usual = m.known_lag(problem) or 1 / (2 * np.pi * pilots.TYPICAL_CUTOFF * problem.period)
        self._usual_lag = float(np.clip(usual, LEAST_LAG * top, LAG_DOUBT * top))
        self._set(m.DARKENING, DARKENING, DARKENING_DOUBT, -0.5, 2.0)
        room = (LINEAR_ROOM, LINEAR_ROOM_DOUBT) if problem.linear_light else (ROOM, ROOM_DOUBT)
        self._set(m.ROOM, *room, -0.05, MOST_ROOM)
        self._set(m.STRETCH, 0.0, STRETCH_DOUBT, -MOST_STRETCH, MOST_STRETCH)
        self.lamp_gains = slice(self._shared + m.LAMP_GAIN, None, m.PER_PIXEL)

    def _set(self, which: int, mean: float, doubt: float, least: float, most: float) -> None:
        self.means[which], self._doubts[which], self.least[which], self.most[which] = mean, doubt, least, most

    def assume_good_light(self) -> None:
        self.means[m.LAG] = self._doubts[m.LAG] = self._usual_lag

    def doubts(self, unknowns: np.ndarray) -> np.ndarray:
        doubts = self._doubts.copy()
        doubts[m.ROUNDING] = ROUNDING_DOUBT * min(2 * np.pi * self._harmonics * unknowns[m.LAG], 1.0) ** 2 + HELD
        doubts[self.lamp_gains] = self.spot
        for hertz in m.MAINS_HZ:
            doubts[flicker_of(hertz)] = np.repeat(FLICKER_DOUBT, 2) if hertz in self.mains else HELD
        return doubts


def flicker_of(hertz: float) -> slice:
    first = m.FLICKER + m.FLICKER_TERMS * m.MAINS_HZ.index(hertz)
    return slice(first, first + m.FLICKER_TERMS)
