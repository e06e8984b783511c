"""Every signal's fit in one window. It iterates on a subsample of the pixels, and then all of them take one step."""

import numpy as np

from neurofri_hw.core.compiling import compiled
from neurofri_hw.core.threads import in_parts
from neurofri_hw.fri.problem import Observation, Problem
from neurofri_hw.fri.series.camera import model as m
from neurofri_hw.fri.series.camera.all_pixels import Totals, gradient_of, tabulated, totals_of
from neurofri_hw.fri.series.camera.gauss_newton import REPORT, Fits, fit_signal
from neurofri_hw.fri.series.camera.increments import Pixels, gather, part_of, select
from neurofri_hw.fri.series.camera.noise import MEAN_SLOPE, Noise
from neurofri_hw.fri.series.camera.priors import Priors, Room, Terms, priors_of

SIGNALS_FOR_THREADS, EVENTS_FOR_THREADS = 64, 150_000
NOISE_JUMP = 2.0  # times the noise of the fit that it started from: a fit with more starts afresh
WORTH_KEEPING = 0.2  # the most noise, in thresholds, of a fit that the next window starts from
# A fit with fewer spare increments than the first has imploded if its noise is below the second share of the usual.
FEW_SPARE, IMPLODED = 40, 1 / 3
DAMPING = 1e-3  # of the mean information, on the step with all pixels
SAMPLED_THRESHOLDS = 64  # are quicker to average than all, and enough


@compiled
def _fit_signals(
    everything: Pixels,
    signal_bounds: np.ndarray,
    sampled: np.ndarray,
    lonely: np.ndarray,
    model: m.Model,
    priors: Priors,
    once: bool,
    wanted: np.ndarray,
    fits: Fits,
) -> None:
    for signal in range(len(lonely)):
        if not wanted[signal]:
            continue
        first, last, report = signal_bounds[signal], signal_bounds[signal + 1], fits.reports[signal]
        data = gather(part_of(everything, first, last), sampled[first:last], lonely[signal])
        while True:
            last_sigma = report.sigma
            fit_signal(data, model, priors, once, fits, signal)
            if (
                fits.log_gains.size
                or not last_sigma
                or (report.sigma < NOISE_JUMP * last_sigma and report.noise < np.inf)
            ):
                break
            report.sigma = 0.0
            for unknown in range(fits.unknowns.shape[1]):
                fits.unknowns[signal, unknown] = priors.means[0, unknown] if unknown < m.DARK else 0.0


class CameraWindow:
    """One window's pixels, to be fitted with any terms."""

    def __init__(self, problem: Problem, seen: Observation) -> None:
        assert problem.harmonics is not None
        self.problem, self.coefficients, self._bounds = problem, 2 * problem.harmonics, seen.signal_bounds
        self.thresholds = np.append(seen.thresholds[:, 1], np.nan)[self._bounds[:-1]]  # of each signal
        self._threshold = float(seen.thresholds[:SAMPLED_THRESHOLDS].mean()) if len(seen.times) else 1.0
        span = seen.span[0] / problem.period, seen.span[1] / problem.period
        self.shortest_cycle = 1 / problem.harmonics  # that of the top harmonic, in periods
        self.periods = span[1] - span[0]
        self._pixels = Pixels(
            seen.times, 1 / problem.period, seen.polarities, seen.channel_bounds, seen.thresholds, span
        )
        self._selection = select(self._pixels, self._bounds, problem.harmonics)
        self.usable_pixels = self._sums(self._selection.usable)
        self.usable_events = self._sums(self._selection.usable * np.diff(seen.channel_bounds))

    def _sums(self, of_pixels: np.ndarray) -> np.ndarray:
        """Over each signal."""
        return np.diff(np.append(0, of_pixels.cumsum())[self._bounds])

    def fit(self, terms: Terms, start: Fits | None = None, room: Room | None = None) -> Fits:
        model, priors = priors_of(self.problem, self._threshold, terms, Terms.LONG_LAG in terms)
        priors = room.added_to(priors) if room else priors
        fits = self._fitted(model, priors, start, once=False)
        self._refit_the_imploded(model, priors, fits)
        return fits

    def _refit_the_imploded(self, model: m.Model, priors: Priors, fits: Fits) -> None:
        """With few spare increments, robust weights can discard the spare ones and fit the rest exactly.

        The noise then falls towards zero, and with it the weight of the priors that hold the signal's scale. One
        signal cannot tell that from being quiet, but the others show what noise the sensor has.
        """
        reports = fits.reports
        is_fitted = reports["sigma"] > 0
        has_few = is_fitted & (reports["dof"] < FEW_SPARE)
        if not has_few.any():
            return
        noises = reports["sigma"] / self.thresholds
        usual = float(np.median(noises[is_fitted]))
        if (imploded := has_few & (noises < IMPLODED * usual)).any():
            reports["sigma"][imploded] = 0.0
            self._iterate(model, priors._replace(least_noise=usual), False, imploded, fits)

    def step_with_every_term(self, terms: Terms, start: Fits) -> Fits:
        """One Gauss-Newton step from a fit with these terms, with the others set free."""
        model, priors = priors_of(self.problem, self._threshold, ~Terms.NONE, Terms.LONG_LAG in terms)
        return self._fitted(model, priors, start, once=True)

    def _fitted(self, model: m.Model, priors: Priors, start: Fits | None, once: bool) -> Fits:
        is_lit = len(priors.least) == m.LIT
        _, sampled, lonely = self._selection
        signals, nuisances = len(lonely), len(priors.least)
        size, gains = nuisances + self.coefficients, self._sums(sampled).max() if is_lit else 0
        shapes = (signals, size), (signals, gains), (signals, size + 2)
        unknowns, log_gains, gauges = map(np.zeros, shapes)
        factors = np.empty((signals, size + 1, size + 2))  # each fit clears its own, on its own thread
        fits = Fits(unknowns, log_gains, factors, gauges, np.zeros(signals, REPORT))
        unknowns[:, :nuisances] = priors.means
        if start is not None:
            known = (start.reports["sigma"] > 0) & (is_lit | (start.reports["noise"] < WORTH_KEEPING))
            shared = start.unknowns.shape[1] - self.coefficients
            unknowns[known, :shared] = start.unknowns[known, :shared]
            unknowns[known, nuisances:] = start.unknowns[known, shared:]
            unknowns[:, :nuisances] = unknowns[:, :nuisances].clip(priors.least, priors.most)
            log_gains[:, : start.log_gains.shape[1]] = start.log_gains
            fits.reports["sigma"], fits.reports["jitter"] = start.reports["sigma"] * known, start.reports["jitter"]

        self._iterate(model, priors, once, np.ones(signals, bool), fits)
        return fits

    def _iterate(self, model: m.Model, priors: Priors, once: bool, wanted: np.ndarray, fits: Fits) -> None:
        _, sampled, lonely = self._selection

        def fit(part: slice) -> None:
            bounds, rows = self._bounds[part.start : part.stop + 1], Fits(*(array[part] for array in fits))
            _fit_signals(self._pixels, bounds, sampled, lonely[part], model, priors, once, wanted[part], rows)

        in_parts(fit, len(wanted), int(wanted.sum()) >= SIGNALS_FOR_THREADS)

    def step_with_all_pixels(self, fits: Fits) -> np.ndarray:
        """From a fit in a dark room, in place. Returns how many times more information each signal then has."""
        growth, reports = np.ones(len(fits.reports)), fits.reports
        for signal in np.flatnonzero((reports["pixels"] < self.usable_pixels) & np.isfinite(reports["noise"])).tolist():
            if reports["variance"][signal] > 0:
                growth[signal] = _newton_step(*self._totals(fits, signal), fits, signal)
        reports["pixels"] = self.usable_pixels
        return growth

    def _totals(self, fits: Fits, signal: int) -> tuple[Totals, np.ndarray]:
        """With the gradient."""
        model, priors = priors_of(self.problem, self._threshold, Terms.NONE, False)
        unknowns, report, (first, last) = fits.unknowns[signal], fits.reports[signal], self._bounds[signal : signal + 2]
        usable, lonely = self._selection.usable[first:last], self._selection.lonely[signal]
        table, noise = (
            tabulated(unknowns, model),
            Noise(float(report["sigma"]), float(report["jitter"]), priors.mismatch),
        )

        def sums(part: slice) -> Totals:
            pixels = part_of(self._pixels, first + part.start, first + part.stop)
            return totals_of(pixels, usable[part], unknowns, table, noise, lonely)

        parts = in_parts(sums, len(usable), self.usable_events[signal] > EVENTS_FOR_THREADS)
        totals = Totals(*(np.sum(column, axis=0, dtype=float) for column in zip(*parts)))
        return totals, gradient_of(totals, unknowns, table)


def _newton_step(totals: Totals, gradient: np.ndarray, fits: Fits, signal: int) -> float:
    """On all pixels' gradient, with the subsample's curvature. Returns the growth in information."""
    report, size = fits.reports[signal], len(gradient)
    factor = fits.factors[signal, :size, :size]
    if not totals.mass > 0 or not factor.diagonal().all():
        report["inliers"] = 0
        return 1.0
    growth = float(totals.mass / report["mass"])
    normal, series = factor.T @ factor, np.arange(m.DARK, size)
    # In a long silence the series is so loose that the tables' rounding would move it: there the subsample's stands.
    normal[series, series] += DAMPING * normal[series, series].mean()
    step = np.linalg.solve(normal, gradient) / (growth * MEAN_SLOPE)  # weights alone make too short a step
    fits.unknowns[signal] -= step
    report["scale"] = 1 + totals.excess / totals.nominal - step @ fits.gauges[signal, :size]
    return growth


def prepare() -> None:
    """Load or compile the stage that only a window with very many events reaches."""
    nothing = Pixels(np.empty(0), 1.0, np.empty(0, np.int8), np.zeros(1, np.int64), np.ones((0, 2)), (0.0, 1.0))
    unknowns = np.ones(m.DARK + 2)
    table = tabulated(unknowns, m.Model(False, False, 0.0, np.ones(2)))
    totals_of(part_of(nothing, 0, 0), np.empty(0, bool), unknowns, table, Noise(1.0, 1.0, 1.0), np.zeros(8, bool))
