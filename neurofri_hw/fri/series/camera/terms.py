"""Which terms the events call for: stepwise selection by the score test and Wald's. And what to blame for a refusal."""

import numpy as np

from neurofri_hw.fri.inference.tests import RISKS, chi_squared_limit
from neurofri_hw.fri.problem import WHOLE
from neurofri_hw.fri.series.camera import model as m
from neurofri_hw.fri.series.camera.gauss_newton import Fits
from neurofri_hw.fri.series.camera.priors import FLICKERS, SHORT, Room, Terms
from neurofri_hw.fri.series.camera.signals import CameraWindow

# Beyond these, the room is taken to be dark: one or two pixels cannot show it, and the rest would be too slow.
FEWEST_PIXELS, MOST_SIGNALS, LONGEST_WINDOW = 4, 16, 33
# More than these is named as the cause of a refusal: as shares of the light, and in cycles of the top harmonic.
BRIGHT_AMBIENT, STRONG_FLICKER, LONG_LAG = 0.7, 0.08, 0.11
LIGHT = Terms.AMBIENT | Terms.FLICKER_100 | Terms.FLICKER_120
PATTERN = 3.0  # times the pixels' own variance. Pixels in a dark room share up to twice that, from the model's errors
LONGEST_WAIT = 256  # windows, between searches for a term that have found none
SIGNALS_FOR_WARM_START = 64  # each then starts from its fit of the last window, which saves two steps of five


def shared_variances(fits: Fits) -> np.ndarray:
    """What the pixels' errors have in common at each moment, beyond their own variance."""
    reports, coefficients = fits.reports, fits.coefficients
    spare = np.maximum(reports["bins"] - coefficients, reports["bins"] / 2)  # the fit takes up the rest
    in_time = reports["variance_in_time"] * reports["bins"] / np.maximum(spare, 1)
    return np.asarray(np.maximum(in_time - reports["variance"], 0))


def covariances(fits: Fits) -> np.ndarray:
    """Of each signal's nuisances, with the series and the period marginalised."""
    factors, variances = fits.factors[..., :-1], fits.reports["variance"] + shared_variances(fits)
    regular = factors + (factors == 0) * np.eye(factors.shape[1])
    inverses = np.linalg.inv(regular)[:, : fits.unknowns.shape[1] - fits.coefficients]
    return np.asarray(inverses @ inverses.mT * variances[:, None, None])


def significant_terms(window: CameraWindow, fits: Fits) -> Terms:
    """By Wald's test, on a fit or a step in which every term is free."""
    fits = Fits(*(array[fits.reports["variance"] > 0] for array in fits))
    if not len(fits.reports) or not np.isfinite(fits.factors).all():
        return Terms.NONE
    covariance, reports, terms = covariances(fits), fits.reports, Terms.NONE

    def stands_out(first: int, count: int = 1) -> bool:
        places = slice(first, first + count)
        sizes = fits.unknowns[:, places]
        chi_squared = np.vecdot(sizes, np.linalg.solve(covariance[:, places, places], sizes[..., None])[..., 0]).sum()
        return bool(chi_squared > chi_squared_limit(sizes.size, RISKS.false_alarm))

    if not window.problem.linear_light and stands_out(m.AMBIENT):
        terms |= Terms.AMBIENT
    for term, places in FLICKERS.items():
        if stands_out(places.start, m.FLICKER_TERMS):
            terms |= term | Terms.AMBIENT
    changing_lag = fits.unknowns[:, m.LAG] * fits.unknowns[:, m.DARKENING]  # a constant one passes for the signal
    if stands_out(m.LAG) and changing_lag.mean() > SHORT * window.shortest_cycle:
        terms |= Terms.LONG_LAG
    spot = (reports["spot_evidence"] / reports["variance"]).sum()
    if spot > chi_squared_limit(reports["pixels"].sum(), RISKS.false_alarm):
        terms |= Terms.SPOT | Terms.AMBIENT
    return terms


def _leaves_a_pattern(fits: Fits) -> bool:
    """Whether the fit failed, or the pixels' errors agree in time far more than chance has them do."""
    reports = fits.reports
    return not (shared_variances(fits) < PATTERN * reports["variance"] * np.isfinite(reports["noise"])).all()


class TermSelector:
    """It remembers the room from window to window, for as long as the events agree with it."""

    def __init__(self) -> None:
        self._room: Room | None = None
        self._dark: Fits | None = None
        self._fruitless = 0  # windows in a row that left a pattern which no term explains

    def fit(self, window: CameraWindow) -> tuple[Terms, Fits]:
        if self._room and (fits := self._in_the_known_room(window, self._room)):
            return self._room.terms, fits
        dark = window.fit(Terms.NONE, self._dark)
        self._dark = dark if len(dark.reports) >= SIGNALS_FOR_WARM_START else None
        pixels = window.usable_pixels
        if len(pixels) > MOST_SIGNALS or pixels.max() < FEWEST_PIXELS or not WHOLE < window.periods < LONGEST_WINDOW:
            return Terms.NONE, dark
        # One step from a dark room is the score test. It misses a term so strong that one step does not come near it.
        terms, fits = significant_terms(window, window.step_with_every_term(Terms.NONE, dark)), dark
        is_due = self._fruitless.bit_count() <= 1 or self._fruitless % LONGEST_WAIT == 0
        if terms or (is_due and _leaves_a_pattern(dark)):
            terms, fits = _stepwise(window, terms | LIGHT, dark)
        self._fruitless = self._fruitless + 1 if _leaves_a_pattern(fits) else 0
        return terms, fits

    def _in_the_known_room(self, window: CameraWindow, room: Room) -> Fits | None:
        """None if the room has changed."""
        if not window.usable_pixels.all():
            return None
        fits = window.fit(room.terms, room=room)
        if _leaves_a_pattern(fits):
            return None
        return fits if significant_terms(window, window.step_with_every_term(room.terms, fits)) in room.terms else None

    def remember(self, terms: Terms, fits: Fits, is_ok: bool) -> None:
        """A room that has changed shows in a pattern, so it is remembered only where one could be seen."""
        lasting, self._room = slice(m.LASTING), None
        if is_ok and terms and fits.reports["bins"].all() and not _leaves_a_pattern(fits):
            self._room = Room(terms, fits.unknowns[:, lasting], covariances(fits)[:, lasting, lasting])


def _stepwise(window: CameraWindow, terms: Terms, dark: Fits) -> tuple[Terms, Fits]:
    """Fit these terms, then those that are significant in that fit, and so on until a set comes again."""
    tried, fits = {Terms.NONE: dark}, None  # strong flicker leads a dark room's fit astray, so that is no start
    while terms not in tried:
        fits = tried[terms] = window.fit(terms, fits)
        terms = significant_terms(window, window.step_with_every_term(terms, fits))
    return terms, tried[terms]


def culprit(window: CameraWindow, terms: Terms, fits: Fits) -> str:
    """What in the room is strong enough to spoil a window, with the remedy."""
    if not terms or _leaves_a_pattern(fits):  # the terms may then stand in for something else
        return ""
    unknowns = fits.unknowns.mean(axis=0)
    for hertz, places in zip(m.MAINS_HZ, FLICKERS.values()):
        if np.linalg.norm(unknowns[places]) > STRONG_FLICKER:
            return f"the ambient light flickers at {hertz:g} Hz; shade the camera's view, or brighten the lamp"
    if unknowns[m.LAG] > LONG_LAG * window.shortest_cycle:
        lag = 1e3 * unknowns[m.LAG] * window.problem.period
        return f"the scene is too dim, so the pixels lag by {lag:.2g} ms; add light, or lengthen the period"
    if not window.problem.linear_light and unknowns[m.AMBIENT] > BRIGHT_AMBIENT:
        return f"ambient light makes {unknowns[m.AMBIENT]:.0%} of what the pixels see; shade them, or brighten the lamp"
    return ""
