"""A camera's fit behind a kernel: the plain one of a dark room, or the bench's where the events call for that."""

import logging
from dataclasses import replace

import numpy as np

from neurofri_hw.fri.delays import filtered
from neurofri_hw.fri.delays.judge import CHECK_MODEL, Judge
from neurofri_hw.fri.estimate import Estimate, pair_delays
from neurofri_hw.fri.inference.tests import ENDED_EARLY
from neurofri_hw.fri.lit_bench import findings
from neurofri_hw.fri.lit_bench import model as m
from neurofri_hw.fri.lit_bench.fit import BenchFit
from neurofri_hw.fri.lit_bench.schedule import Schedule
from neurofri_hw.fri.lit_bench.windows import MOST_PIXELS, unit_of
from neurofri_hw.fri.problem import MOST_CLOCK_ERROR, Observation, Problem
from neurofri_hw.fri.series.camera.increments import FEWEST_INLIERS, MOST_NOISE, SHRINKING, THRESHOLD_SPREAD
from neurofri_hw.fri.series.camera.pilots import WarmStart
from neurofri_hw.fri.series.fit import SeriesFit

MOST_SIGNALS, FEWEST_PIXELS, MOST_PERIODS = 16, 4, 32  # beyond these, only the plain fit is used
MANY_HARMONICS, SCREENED_PIXELS = 16, 8
PROBATION = 8  # windows, after which a bench that shows nothing gives way to the plain fit
SHARED_ERROR = 1.5e-4  # in thresholds: no number of increments brings a coefficient of the series nearer than this
# Errors that the pixels share, in times what chance gives: enough to count, and too much for any bench. And how many
# times more of them the innovations may leave than a free series does.
STRUCTURED, MOST_STRUCTURE, WORSE = 2.0, 10.0, 3.0
NOISIER = 1.2  # and how many times its residual, where 1.01 is what the spare harmonics would give
COARSE = 0.1  # in thresholds: a larger residual is the read-out's rounding, much of which a free series takes up
GAIN_FLOOR, SCALE_HELD = 0.01, 1e-3
_log = logging.getLogger(__name__)


class CameraEstimator(filtered.SeriesEstimator):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.hasty, self.pixels, self.trials, self.widening = False, WarmStart(), Schedule(), 1.0
        self.fits: list[BenchFit] | None = None

    def prepare(self) -> None:
        prepare(self.problem)

    def fit(self, window: Observation) -> Estimate:
        found = self._fit(self.problem.at(window.period), window, self._previous)
        self._previous = found.delays if found.status == "ok" else self._previous
        return found

    def _fit(self, problem: Problem, seen: Observation, previous: np.ndarray | None) -> Estimate:
        whole = filtered.WHOLE < (seen.span[1] - seen.span[0]) / problem.period < MOST_PERIODS + 1
        found = _best(problem, seen, previous, self, whole)
        if len(found.delays) and (cause := findings.faintness(seen, len(found.delays))):
            return Estimate("insufficient", cause, residual=found.residual)
        if found.status == "misfit" and (cause := findings.saturation(problem, seen)):
            return replace(found, reason=cause)
        return found


def prepare(problem: Problem) -> None:
    filtered.prepare(problem)
    light = m.Light(0.0, 1.0, np.ones(2), np.ones(2), np.ones((2, 1)), np.ones((2, 1)))
    rises = m.Rises.blank(0, m.BY_LIGHT + 1)
    m.respond(light, np.ones(0), 1.0, 1.0, np.zeros((2, 0)), np.zeros(1, np.int64), rises)


def _best(
    problem: Problem, seen: Observation, previous: np.ndarray | None, memory: CameraEstimator, whole: bool
) -> Estimate:
    if memory.fits and not whole:  # part of a period cannot tell the bench from the signal
        return Estimate("insufficient", ENDED_EARLY)
    found = _on_the_bench(problem, seen, previous, memory.fits) if memory.fits and len(seen.times) else None
    if found and found.status == "ok" and memory.fits:
        if memory.fits[0].windows >= PROBATION and not any(findings.is_called_for(problem, one) for one in memory.fits):
            memory.fits = None  # it only helped one odd window
            memory.trials.trust(windows=PROBATION**2)
        return found
    memory.fits = None
    plain = filtered.fit(problem, seen, previous, memory.pixels)
    slides = _slides(problem, seen, previous, plain)
    if plain.status == "ok" and not slides:
        due = memory.trials.is_due(ok=True, noise=plain.residual or 0.0) and len(plain.delays) > 0 and not memory.hasty
    else:
        due = memory.trials.is_due(ok=False, noise=np.inf) and problem.usable_harmonics >= (problem.count or 1)
    found = None
    if due and whole and seen.signals <= MOST_SIGNALS and np.diff(seen.signal_bounds).min() >= FEWEST_PIXELS:
        found = _trial(problem, seen, plain, memory, slides)
    return found or (_widened(plain, memory.widening) if memory.widening > 1 and len(plain.delays) else plain)


def _widened(found: Estimate, factor: float) -> Estimate:
    delay_std, amplitude_std = factor * found.delay_std, factor * found.amplitude_std
    return replace(found, delay_std=delay_std, amplitude_std=amplitude_std, delay_noise=found.noise)


def _slides(problem: Problem, seen: Observation, before: np.ndarray | None, found: Estimate) -> bool:
    """Whether the delays have all moved alike since the last window, as they do on a clock that is off."""
    if seen.start is None or before is None or not 1 < len(before) == len(found.delays):
        return False
    slides, doubt = pair_delays(found.delays, before, problem.period)[1], float(np.median(found.delay_std))
    least = max(doubt, findings.SLIGHT_STRETCH * (seen.span[1] - seen.span[0]))
    return bool((slides > least).all() or (slides < -least).all())


def _is_plainly_dark(problem: Problem, seen: Observation, plain: Estimate) -> bool:
    """A pixel's cost grows as the square of the harmonics, and so does what it shows. With many, a few pixels tell."""
    if (problem.harmonics or 0) <= MANY_HARMONICS:
        return False
    fits = [BenchFit(problem, seen, signal, SCREENED_PIXELS, True) for signal in range(seen.signals)]
    found = _on_the_bench(problem, seen, plain.delays, fits) if all(one.pixels for one in fits) else None
    return bool(found) and not any(findings.is_called_for(problem, one) or one.structure > STRUCTURED for one in fits)


def _trial(
    problem: Problem, seen: Observation, plain: Estimate, memory: CameraEstimator, slides: bool
) -> Estimate | None:
    """The bench's verdict, if the events call for it."""
    if plain.status == "ok" and not slides and _is_plainly_dark(problem, seen, plain):
        memory.trials.trust(plain.residual or 0.0)
        memory.widening = 1.0
        return None
    for cautious in (True, False):  # a free series may wander off, but the rig's threshold may also be far off
        fits = [BenchFit(problem, seen, signal, MOST_PIXELS, cautious) for signal in range(seen.signals)]
        usable = all(one.pixels >= FEWEST_PIXELS for one in fits)
        found = _on_the_bench(problem, seen, plain.delays if len(plain.delays) else None, fits) if usable else None
        if found and found.status == "ok":
            break
    settled = found is not None or not usable
    structure = max(one.structure for one in fits) if found else 1.0
    memory.widening = np.sqrt(structure) if structure > STRUCTURED else 1.0
    # More unknowns may explain what was left over. They cannot settle what fewer left in doubt.
    rescued = found is not None and found.status == "ok" and (slides or plain.status == "misfit")
    if found and not rescued and not any(findings.is_called_for(problem, one) for one in fits):
        found = None
    if found and found.status == "ok":
        _log.debug("the bench is called for: %s", fits[0].unknowns[: m.FLICKER].round(5))
        memory.fits = fits
        memory.trials.after_a_lit_room()
    elif found is None and plain.status == "ok" and not slides:
        memory.trials.after_a_dark_room(plain.residual or 0.0, settled)
    else:
        memory.trials.after_a_refusal()
    return found


@np.errstate(all="ignore")  # a fit that diverges is caught by its result
def _on_the_bench(
    problem: Problem, seen: Observation, previous: np.ndarray | None, fits: list[BenchFit]
) -> Estimate | None:
    """None if no bench explains the events."""
    unlagged = replace(problem, cutoff=None)  # the bench's own lag stands for it
    start = None if previous is None else previous / problem.period
    if not all(one.take(problem, seen) for one in fits):
        return None
    try:
        for one in fits:
            one.settle()
        if not all(map(_is_sound, fits)):
            return None
        judge = Judge(unlagged, _series(seen, fits))
        rough = judge.best_delays(start) if problem.count else judge.estimate(start).delays / problem.period
        for one in (one for one in fits if not one.windows):
            one.drop_absent_terms()
        # A wrong count bends the bench, so what to blame is settled while the series is still free.
        called_for = any(findings.is_called_for(problem, one) for one in fits)
        cause = next(filter(None, (findings.cause(problem, one) for one in fits)), "")
        # The bench and the series can stand in for each other, so both are fitted again as innovations.
        for one in fits if len(rough) else ():
            one.settle(unlagged.gains, rough)
            if one.windows and seen.start is not None and one.sees_a_slide():
                one.settle(unlagged.gains, one.delays)
        if not all(_is_sound(one) and _fits_as_well_as_a_free_series(one) for one in fits):
            unexplained = f"{len(rough)} innovations leave a part of the signal unexplained; {CHECK_MODEL}"
            return _blamed(Estimate("misfit", unexplained, residual=fits[0].residual), cause) if called_for else None
        found = Judge(unlagged, _series(seen, fits)).estimate(rough if len(rough) else start)
    except np.linalg.LinAlgError:
        return None
    stretch = float(np.mean([one.unknowns[m.STRETCH] for one in fits]))
    if abs(stretch) > MOST_CLOCK_ERROR:
        return None
    if found.status != "ok":
        return _blamed(found, cause)
    for one in fits:
        one.remember()
    return _on_the_sensors_clock(problem, found, fits, stretch)


def _blamed(refusal: Estimate, cause: str) -> Estimate:
    return replace(refusal, reason=f"{cause} ({refusal.reason.partition(';')[0]})") if cause else refusal


def _inflation(structure: float) -> float:
    """Of the variances. The fit takes up part of any error that the pixels share, so more is there than shows."""
    return max(structure, 1.0, structure**2 / STRUCTURED)


def _is_sound(fit: BenchFit) -> bool:
    """Frames add much noise on the steep slopes, so the limit is on the gentle ones."""
    quiet = fit.noise < MOST_NOISE and fit.residual < 2 * MOST_NOISE
    return quiet and fit.inliers > FEWEST_INLIERS


def _fits_as_well_as_a_free_series(fit: BenchFit) -> bool:
    """If not, the count is wrong, or the fit has strayed to a bench that is not the true one."""
    shared = fit.left_over < min(WORSE * max(fit.structure, 1), MOST_STRUCTURE)
    return shared and (fit.free_residual > COARSE or fit.residual < NOISIER * fit.free_residual)


def _series(seen: Observation, fits: list[BenchFit]) -> SeriesFit:
    """Each free series, with the bench marginalised. Its doubtful scale moves no delay, so that is set apart."""
    factors, targets, gain_stds = [], [], []
    for one in fits:
        near, unit = one.unknowns[one.series], unit_of(seen) * np.exp(one.unknowns[m.SENSITIVITY])
        along = near / (near @ near)
        across = np.eye(len(near)) - np.outer(near, along)
        threshold = float(np.abs(one.model.window.data.steps).mean()) / (1 - np.clip(one.unknowns[m.ROOM], 0, 0.8))
        covariance = across @ one.free.covariance[one.series, one.series] @ across.T * _inflation(one.structure)
        covariance += SCALE_HELD**2 * np.outer(near, near) + (SHARED_ERROR * threshold) ** 2 * np.eye(len(near))
        factor = np.linalg.cholesky(np.linalg.inv(covariance)).T
        factors.append(np.pad(factor / unit, ((1, 0), (1, 0))))
        targets.append(np.append(0, factor @ (near + across @ (one.free.means[one.series] - near))))
        gain = np.zeros(one.series.stop)
        gain[one.series], gain[m.SENSITIVITY] = along, 1.0
        floor = THRESHOLD_SPREAD**2 / one.pixels + GAIN_FLOOR**2 + (SHRINKING * one.residual**2) ** 2
        gain_stds.append(np.sqrt(gain @ one.best.covariance @ gain * _inflation(one.structure) + floor))
    return SeriesFit(
        np.array(factors),
        np.array(targets),
        np.ones(len(fits), bool),
        equations=len(fits) * len(near),
        noise_dof=sum(one.dof for one in fits),
        noise=float(np.mean([one.residual for one in fits])),
        gain_std=np.array(gain_stds)[:, None],
    )


def _on_the_sensors_clock(problem: Problem, found: Estimate, fits: list[BenchFit], stretch: float) -> Estimate:
    """The fit's delays are in the light's own time, which agrees with the sensor's at the middle of the window."""
    middle = fits[0].model.middle * problem.period
    cycle, slip = problem.period / (1 + stretch), abs(stretch) * problem.period
    delays = (middle + (found.delays - middle) / (1 + stretch)) % cycle % problem.period
    # The window is not quite one of the light's cycles, so near its border an innovation comes twice in it, or never.
    border_doubt = slip * (np.minimum(delays, problem.period - delays) < slip + 2 * found.delay_std)
    order = np.argsort(delays)
    return replace(
        found,
        delays=delays[order],
        delay_std=np.hypot(found.delay_std, border_doubt)[order],
        delay_noise=np.hypot(found.noise, border_doubt)[order],
        amplitudes=found.amplitudes[:, order],
        amplitude_std=found.amplitude_std[:, order],
    )
