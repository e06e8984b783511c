"""From a camera's fits to the Fourier series, with the nuisances marginalised and the errors that pixels share."""

import numpy as np

from neurofri_hw.core.compiling import compiled
from neurofri_hw.fri.linalg import add_multiple, dot
from neurofri_hw.fri.sensors import MOST_NOISE
from neurofri_hw.fri.series.camera import model as m
from neurofri_hw.fri.series.camera.gauss_newton import Fits
from neurofri_hw.fri.series.camera.priors import Terms
from neurofri_hw.fri.series.camera.signals import CameraWindow
from neurofri_hw.fri.series.camera.terms import covariances, shared_variances
from neurofri_hw.fri.series.fit import SeriesFit

FEWEST_INLIERS, LEAST_SCALE = 0.55, 0.5  # of a sound fit: most increments agree with it, and it has not collapsed
SOUND_SIGNALS = 0.75  # the least share of the signals whose fits are sound
# Every pixel departs from the model in the same way, so beyond some number more of them do not help.
SHARED_ERROR = 1.5e-4  # in thresholds
# The series takes up most of an error as smooth as itself, such as a queue's delay, so more is there than shows.
# Empirically, on a saturated bus: up to so many times more, once what shows is so many times the pixels' own noise.
ABSORBED = 4.0
# A signal with few residuals of its own may look far quieter than it is, so it borrows from the others.
BORROWED_DOF, BORROWED_QUANTILE = 40, 0.7
THRESHOLD_SPREAD = 0.1, 0.02  # among pixels, which the mean threshold averages over; and after a calibration
ATTENUATION = 2.0  # noise in the times shrinks the series, by up to this times its square in thresholds
SCALE_FLOOR = 0.003  # what does not average out
SKEW_FLOOR = 1.5e-4  # of the period: the bias that one window's estimate of it keeps, however many pixels there are
# With a larger error than the first, the pixels are quiet at the window's ends, and it is so many times too small.
LOOSE_SKEW, LOOSE_BIAS = 1e-3, 2.5
NO_FIT = "the pixels' increments match no signal of this period"


@compiled
def _series_part(
    factors: np.ndarray, unknowns: np.ndarray, chosen: np.ndarray, stds: np.ndarray, scales: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """The factor and the target of each chosen series, with no constant term.

    Noise in the times that are regressed on shrinks the series, and its scale shows by how much.
    """
    series, targets = np.zeros((len(chosen), size, size)), np.zeros((len(chosen), size))
    skipped = unknowns.shape[1] - size
    for n, signal in enumerate(chosen):
        for j in range(1, size):
            row = factors[signal, j + skipped][j + skipped : size + skipped]
            add_multiple(series[n, j][j:], 1 / stds[n], row)
            targets[n, j] = dot(row, unknowns[signal][j + skipped :]) / (stds[n] * scales[n])
    return series, targets


def _pooled_variances(reports: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    own, dof = reports["variance"] / thresholds**2, reports["dof"]
    borrowed = min(BORROWED_DOF, dof.sum() - dof.max())
    pooled = (own * dof + borrowed * np.quantile(own, BORROWED_QUANTILE)) / (dof + borrowed) if borrowed else own
    return np.asarray(np.maximum(pooled, own) * thresholds**2)


def is_sound(fits: Fits) -> np.ndarray:
    noise, inliers, scale = (fits.reports[name] for name in ("noise", "inliers", "scale"))
    return np.asarray((noise < MOST_NOISE) & (inliers > FEWEST_INLIERS) & (scale > LEAST_SCALE))


def series_of(window: CameraWindow, terms: Terms, fits: Fits) -> SeriesFit:
    problem, signals = window.problem, len(fits.reports)
    growth = np.ones(signals) if terms else window.step_with_all_pixels(fits)
    reports = fits.reports
    present, enough = is_sound(fits), reports["dof"] > 0
    complaint = NO_FIT if present.sum() < SOUND_SIGNALS * enough.sum() else ""
    present &= np.diagonal(fits.factors, axis1=1, axis2=2)[:, -1 - fits.coefficients : -1].all(axis=1)
    if not present.any():
        return SeriesFit.of_nothing(signals, complaint)

    chosen = np.flatnonzero(present)
    reports, thresholds = reports[chosen], window.thresholds[chosen]
    variances = _pooled_variances(reports, thresholds)
    changing = variances / growth[chosen]
    unseen = (SHARED_ERROR * thresholds) ** 2 * reports["mass"]
    seen = shared_variances(fits)[chosen]
    absorbed = np.clip(seen / variances / ABSORBED, 1, ABSORBED)
    total, widened = (changing + np.maximum(unseen, shared) for shared in (seen, absorbed * seen))
    size = fits.coefficients + 1
    factor, target = _series_part(fits.factors, fits.unknowns, chosen, total**0.5, reports["scale"].copy(), size)

    of_the_mean = THRESHOLD_SPREAD[problem.calibrated] / np.sqrt(2 * reports["pixels"])
    scale_std = np.hypot(of_the_mean, SCALE_FLOOR + ATTENUATION * reports["noise"] ** 2)
    # An error that the increments share may all go one way.
    scale_std = np.hypot(scale_std, np.sqrt(absorbed * seen * reports["bins"] / reports["mass"]) / thresholds)
    if Terms.AMBIENT in terms and not problem.linear_light:
        lamps_share = 1 - fits.unknowns[chosen, m.AMBIENT]
        factor *= lamps_share[:, None, None]
        scale_std = np.hypot(scale_std, covariances(fits)[chosen, m.AMBIENT, m.AMBIENT] ** 0.5 / lamps_share)

    information = reports["skew_information"] / (variances + seen) + 1e-300
    skew_std = float(information.sum()) ** -0.5
    return SeriesFit(
        factor,
        target,
        present,
        equations=len(reports) * fits.coefficients,
        noise_dof=float(reports["dof"].sum()),
        noise=float(np.sqrt((reports["noise"] ** 2).mean())),
        complaint=complaint,
        gain_std=scale_std[:, None],
        changing_share=float(np.sqrt(np.mean(changing / widened))),
        widening=float(np.mean(widened / total)),
        skew=float(np.average(reports["skew"], weights=information)),
        skew_std=skew_std * LOOSE_BIAS if skew_std > LOOSE_SKEW else float(np.hypot(skew_std, SKEW_FLOOR)),
        is_deconvolved=Terms.LONG_LAG in terms,
    )


def prepare() -> None:
    """Load or compile the stage that only a window with a sound fit reaches."""
    none = np.empty(0)
    _series_part(np.empty((0, 0, 0)), np.empty((0, 0)), np.flatnonzero(none), none, none, 0)
